"""Pulling a gradient back through the step of a dual variable, at one pixel.

The Jacobian of a prox is symmetric. So pushing a gradient forwards through the prox, as a tangent, is the same as
pulling it back, and no formula needs a backward pass of its own.
"""

from typing import NamedTuple

from ctv_torch.pixelwise.channels import Jacobian
from ctv_torch.pixelwise.functions import WeightedNorm
from ctv_torch.pixelwise.projections import PixelNorm
from ctv_torch.pixelwise.values import Value


class ProxAt(NamedTuple):
    """The arguments of one `function.conjugate_prox`."""

    function: type[WeightedNorm]
    norm: PixelNorm
    point: Jacobian
    step: Value
    weight: Value
    parameter: Value

    def by_point(self, gradient: Jacobian) -> Jacobian:
        """The gradient by the point, which is also the derivative in the direction of `gradient`."""
        point = self.point.over(lambda c: self.point[c].map(Value.with_tangent, gradient[c]))
        return self._tangent(point, self.step).map(lambda d: d.map((self.weight > 0).choose))

    def by_weight(self, gradient: Jacobian) -> Value:
        """The gradient by the weight. At weight zero, that is its limit from above."""
        return dot(self.along_weight(), gradient)

    def along_weight(self) -> Jacobian:
        """The derivative by the weight."""
        return self._tangent(self.point, self.step, self.weight.target.constant(1))

    def by_step(self, gradient: Jacobian) -> Value:
        """The gradient by the step, for a fixed point."""
        if self.function.is_norm:
            return self.weight.target.constant(-0.0)
        return dot(self._tangent(self.point, self.step.with_tangent(self.weight.target.constant(1))), gradient)

    def _tangent(self, point: Jacobian, step: Value, weight_tangent: Value | None = None) -> Jacobian:
        weight = self.weight.at_least(self.weight.target.epsilon**1.5).with_tangent(weight_tangent)
        dual = self.function.conjugate_prox(self.norm, point, step, weight, self.parameter)
        return dual.map(lambda d: d.map(lambda value: value.derivative()))


def through_semi_implicit(
    norm: PixelNorm, point: Jacobian, ascent: Jacobian, weight: Value, gradient: Jacobian
) -> tuple[Jacobian, Jacobian, Value]:
    """Pull back through `projections.semi_implicit`, to the point, the ascent and the weight."""
    assert norm.group_sums
    squares = norm.group_sums(ascent.map(lambda d: d.squared()))
    inverse_lengths = squares.map(lambda square: square.map(Value.inverse_root))
    lengths = point.over(lambda c: squares[c] * inverse_lengths[c])
    inverse = lengths.map(lambda length: (length + weight).map(lambda total: (total > 0).choose(total.inverse())))
    pairing = point.over(lambda c: gradient[c].map(lambda left, right: left.dot(right), point[c]) * inverse[c])
    group_pairing = norm.group_sums(pairing)
    by_point = point.over(lambda c: gradient[c] * (inverse[c] * weight))
    by_ascent = point.over(
        lambda c: by_point[c] - ascent[c] * inverse_lengths[c] * (inverse[c] * weight) * group_pairing[c]
    )
    return by_point, by_ascent, dot(pairing, point.over(lambda c: lengths[c] * inverse[c]))


def dot(a: Jacobian, b: Jacobian) -> Value:
    """The scalar product of two matrices."""
    return a.over(lambda c: a[c].dot(b[c])).sum(lambda term: term)
