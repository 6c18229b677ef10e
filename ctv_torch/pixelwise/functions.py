"""The convex function that a regulariser applies to the matrix at each pixel."""

from ctv_torch.pixelwise.channels import Jacobian
from ctv_torch.pixelwise.projections import PixelNorm
from ctv_torch.pixelwise.values import Value


class WeightedNorm:
    """`weight · norm(a)`. A subclass builds another function on the norm, with one `parameter` in the image's units.

    Scaling the image, the weight and the parameter together must scale the function by the square. The function must
    treat the channels alone wherever the norm does.
    """

    #: Whether `conjugate_prox` is a projection, which doesn't depend on the step.
    is_norm = True

    @staticmethod
    def value(norm: PixelNorm, a: Jacobian, weight: Value, parameter: Value) -> Value:
        """The function."""
        return weight * norm.value(a)

    @staticmethod
    def conjugate(dual: Jacobian, weight: Value, parameter: Value) -> Value:
        """The convex conjugate, at a point where it is finite."""
        return weight.target.constant(0)

    @staticmethod
    def conjugate_prox(norm: PixelNorm, point: Jacobian, step: Value, weight: Value, parameter: Value) -> Jacobian:
        """The prox of `step` times the conjugate."""
        return norm.project(point, weight)
