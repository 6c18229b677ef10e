"""What each planar kernel computes at a pixel. A name with `by_` holds the gradient by what it names.

Each pixel's matrix is scaled by a power of two that brings its largest entry near one, so that fourth powers stay in
range. That is exact.
"""

import functools
from collections.abc import Sequence

from ctv_torch.backends.cpu.planar import Planar
from ctv_torch.pixelwise.adjoints import ProxAt, dot
from ctv_torch.pixelwise.channels import Components, Jacobian
from ctv_torch.pixelwise.functions import next_dual
from ctv_torch.pixelwise.projections import excess
from ctv_torch.pixelwise.values import Value

#: A radius is at most the inverse of this in a pixel's own units, and every matrix lies inside a ball of that size.
_LEAST_SHARE = 2.0**-20


def project(p: Planar) -> None:
    """The prox of the conjugate at `point`."""
    _store_prox(p, p.jacobian("point"))


def reverse_project(p: Planar) -> Sequence[Value]:
    """Pull `by_result` back through `project`. The sum is the gradient by the weight."""
    return _pull_back(p, _prox(p, p.jacobian("point"))[0], p.jacobian("by_result"))[1:]


def ascend(p: Planar) -> None:
    """The prox of the conjugate at `point + step · ∇image`."""
    _store_prox(p, _ascended(p))


def reverse_ascend(p: Planar) -> Sequence[Value]:
    """Pull back through `ascend` and its result's adjoint. The sums are the gradients by the weight and the step."""
    (prox, unit), direct, through_adjoint = _prox(p, _ascended(p)), p.jacobian("by_result"), p.gradient("by_adjoint")
    gradient = direct.over(lambda c: direct[c] + through_adjoint[c])
    by_point, by_weight = _pull_back(p, prox, gradient)
    return by_weight, dot(by_point, p.gradient("image")) + prox.by_step(gradient) * unit


def adjoint(p: Planar) -> None:
    """`step · ∇ᵀpoint`."""
    p.store("result", p.adjoint("point").map(lambda value: value * p.numbers["step"]))


def measure(p: Planar) -> Sequence[Value]:
    """Sum the weighted function of the gradient of `image`."""
    a = p.gradient("image")
    unit, scale = _unit(p, a, p.parameter)
    value = _value(p, a.map(lambda d: d * scale), scale) * unit
    return [p.weight() * value + a.sum(lambda d: d.dot(d * 0))]  # A formula may drop NaN.


def reverse_measure(p: Planar) -> Sequence[Value]:
    """The gradient of `measure` by the image's gradient, from a tangent for each real number in the matrix.

    The sum is the gradient by the weight, times `step`.
    """
    gradient, weight = p.gradient("image"), p.weight()
    unit, scale = _unit(p, gradient, p.parameter)
    a = gradient.map(lambda d: d * scale)

    def derivative(channel: int, axis: int, direction: Value) -> Value:
        moving = Components(x.with_tangent(direction if k == axis else None) for k, x in enumerate(a[channel]))
        return direction * (_value(p, a.over(lambda c: moving if c == channel else a[c]), scale).derivative() * weight)

    def entry(channel: int, axis: int) -> Value:
        return functools.reduce(Value.__add__, [derivative(channel, axis, x) for x in p.lanes.units()])

    by_weight = _value(p, a, scale) * unit * p.numbers["step"]
    p.store("result", a.over(lambda c: Components(entry(c, axis) for axis in range(len(a[c])))))
    if p.variant.weight_map:
        p.store_scalar("by_weight", by_weight)
    return [by_weight]


def measure_excess(p: Planar) -> Sequence[Value]:
    """The `excess` of `point` times `step`, over the weight."""
    return excess(p.variant.norm, p.jacobian("point").map(lambda d: d * p.numbers["step"]), p.weight())


def add_radial(p: Planar) -> None:
    """Add to `result`, in place, `step` times the derivative of `project` by the weight."""
    old, direction = p.jacobian("result"), _prox(p, p.jacobian("point"))[0].along_weight()
    p.store("result", old.over(lambda c: old[c] + direction[c] * p.numbers["step"]))


def _ascended(p: Planar) -> Jacobian:
    start, gradient = p.jacobian("point"), p.gradient("image")
    return start.over(lambda c: start[c] + gradient[c] * p.numbers["step"])


def _unit(p: Planar, a: Jacobian, radius: Value) -> tuple[Value, Value]:
    """The pixel's unit, and its inverse."""
    peak = a.max(lambda d: Components(abs(part) for entry in d for part in entry.real_parts()).max())
    return p.lanes.power_of_two(peak.at_least(radius * _LEAST_SHARE).at_least(p.lanes.tiny**0.8))


def _prox(p: Planar, point: Jacobian) -> tuple[ProxAt, Value]:
    """The prox in the pixel's unit, and that unit."""
    unit, scale = _unit(p, point, weight := p.weight())
    numbers = p.numbers["step"], weight * scale, p.parameter * scale
    return ProxAt(p.variant.function, p.variant.norm, point.map(lambda d: d * scale), *numbers), unit


def _store_prox(p: Planar, point: Jacobian) -> None:
    prox, unit = _prox(p, point)
    result = next_dual(*prox)
    p.store("result", result.over(lambda c: result[c] * unit + point[c] * 0))  # A formula may drop NaN.


def _pull_back(p: Planar, prox: ProxAt, gradient: Jacobian) -> tuple[Jacobian, Value]:
    """Store the gradients by the point and by any weight map, and return those by the point and the weight."""
    by_point, by_weight = prox.by_point(gradient), prox.by_weight(gradient)
    p.store("result", by_point)
    if p.variant.weight_map:
        p.store_scalar("by_weight", by_weight)
    return by_point, by_weight


def _value(p: Planar, a: Jacobian, scale: Value) -> Value:
    return p.variant.function.value(p.variant.norm, a, p.lanes.constant(1), p.parameter * scale)
