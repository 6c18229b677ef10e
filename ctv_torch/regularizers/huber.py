"""The Huber function of any norm, which is its Moreau envelope:

    weight · min_z [ norm(z) + ‖K u − z‖² / (2 · threshold) ]

Its conjugate is `threshold · ‖p‖² / (2 · weight)` on the norm's dual ball, and its prox projects a scaled point.
"""

from dataclasses import dataclass

from torch import Tensor

from ctv_torch.inputs.checks import check_number
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.pixelwise.channels import Jacobian
from ctv_torch.pixelwise.functions import WeightedNorm
from ctv_torch.pixelwise.projections import PixelNorm
from ctv_torch.pixelwise.values import Value
from ctv_torch.regularizers.base import Expansion, Regularizer
from ctv_torch.regularizers.penalty import Block, Penalty


@dataclass(frozen=True)
class Huber(Regularizer):
    """A norm that is quadratic for small slopes, which stay smooth in place of flat. Pass it as `regularizer`.

    It is `weight · min_z [norm(z) + ‖K u − z‖² / (2 · threshold)]` for Jacobians `(B, C, D, *space)`, where `norm` is
    the call's.

    Args:
        threshold: The slope at which it turns from quadratic to linear, in the units of `bounds` per unit of `spacing`.
            Zero gives TV. The default suits images from 0 to 1.
    """

    threshold: float = 0.01

    def __post_init__(self) -> None:
        check_number("threshold", self.threshold)

    @property
    def _smooth_slope(self) -> float:
        return self.threshold

    def _expand(self, weight: Tensor, norm: Norm, operator: Operator, first_field: int) -> Expansion:
        function = MoreauEnvelope if self.threshold else WeightedNorm
        return Expansion((Penalty(weight, norm, (Block(0, operator),), function, float(self.threshold)),))


class MoreauEnvelope(WeightedNorm):
    """The parameter is the threshold."""

    is_norm = False

    @staticmethod
    def value(norm: PixelNorm, a: Jacobian, weight: Value, parameter: Value) -> Value:
        rounded = norm.project(a, parameter)  # The best z is the rest.
        quadratic = _squared_length(rounded) * (2 * parameter).inverse()
        return weight * (norm.value(a.over(lambda c: a[c] - rounded[c])) + quadratic)

    @staticmethod
    def conjugate(dual: Jacobian, weight: Value, parameter: Value) -> Value:
        return parameter * _squared_length(dual) * (weight > 0).choose(2 * weight, 1).inverse()

    @staticmethod
    def conjugate_prox(norm: PixelNorm, point: Jacobian, step: Value, weight: Value, parameter: Value) -> Jacobian:
        damping = weight * (weight + step * parameter).inverse()
        return norm.project(point.map(lambda d: d * damping), weight)


def _squared_length(a: Jacobian) -> Value:
    return a.sum(lambda d: d.squared().sum())
