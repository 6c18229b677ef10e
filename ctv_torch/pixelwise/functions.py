"""The convex function that a regulariser applies to the matrix at each pixel."""

from ctv_torch.pixelwise.channels import Jacobian
from ctv_torch.pixelwise.projections import PixelNorm, semi_implicit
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


def function_named(name: str) -> type[WeightedNorm]:
    """The class with this name. PyTorch's operators take names in place of objects."""
    return next(kind for kind in [*WeightedNorm.__subclasses__(), WeightedNorm] if kind.__name__ == name)


def next_dual(
    function: type[WeightedNorm],
    norm: PixelNorm,
    point: Jacobian,
    step: Value,
    weight: Value,
    parameter: Value,
    ascent: Jacobian | None = None,
) -> Jacobian:
    """A kernel's new dual variable: the prox at `point` or, given the `ascent` in it, the semi-implicit form."""
    if ascent is None:
        dual = function.conjugate_prox(norm, point, step, weight, parameter)
    else:
        dual = semi_implicit(norm, point, ascent, weight)
    # Without this, rounding could leave a trace, and weight zero would not return the data exactly.
    return dual.map(lambda d: d.map((weight > 0).choose))
