"""Each norm's value, and the projection onto its dual ball, at one pixel.

The formulas are arranged to need few roots and divisions, and their tangents are the projections' true derivatives.
"""

from collections.abc import Callable
from dataclasses import dataclass

from ctv_torch.pixelwise.channels import Components, Jacobian
from ctv_torch.pixelwise.gram import Gram
from ctv_torch.pixelwise.thresholds import Magnitudes, coupled_thresholds
from ctv_torch.pixelwise.values import Value


@dataclass(frozen=True, eq=False, repr=False)
class PixelNorm:
    """The formulas of one norm, and what a kernel may assume about them."""

    name: str
    value: Callable[[Jacobian], Value]
    project: Callable[[Jacobian, Value], Jacobian]
    #: For a sum of Euclidean lengths: replaces each entry by the sum over its group.
    group_sums: Callable[[Jacobian], Jacobian] | None = None
    #: Whether it is a sum over the channels, so that each can be solved as an image of its own.
    separable: bool = False
    #: A cheaper norm that is the same on one channel.
    on_one_channel: "PixelNorm | None" = None
    #: Whether the formulas are only for two derivatives.
    two_derivatives: bool = False
    #: Whether the projection is a long chain of dependent operations, so that two should be interleaved.
    long_chain: bool = False

    def __repr__(self) -> str:
        return f"PixelNorm({self.name!r})"


def _shorten(a: Jacobian, group_sums: Callable[[Jacobian], Jacobian], radius: Value) -> Jacobian:
    """Project each group onto the Euclidean ball."""
    squares = group_sums(a.map(lambda d: d.squared()))
    # The entries of a group share one sum, and a compiler computes its factor once.
    return a.over(lambda c: a[c] * squares[c].map(lambda square: square.shrinkage(radius)))


def semi_implicit(norm: PixelNorm, point: Jacobian, ascent: Jacobian, weight: Value) -> Jacobian:
    """Chambolle's `point · weight / (weight + |ascent|)`, in which 0/0 is 0. The norm must sum Euclidean lengths."""
    assert norm.group_sums is not None

    def factor(square: Value) -> Value:
        return (square.root() + weight).at_least(weight.target.epsilon**4).inverse() * weight

    squares = norm.group_sums(ascent.map(lambda d: d.squared()))
    return point.over(lambda c: point[c] * squares[c].map(factor))


def _over_derivatives(a: Jacobian) -> Jacobian:
    return a.map(lambda d: d.filled(d.sum()))


def _over_channels(a: Jacobian) -> Jacobian:
    sums = Components(a.fold(list))
    return a.over(lambda _: sums)


def _over_both(a: Jacobian) -> Jacobian:
    total = a.sum(lambda d: d.sum())
    return a.map(lambda d: d.filled(total))


def _peaks(a: Jacobian) -> Components:
    return Components(a.map(abs).fold(list, Value.at_least))


def _columns(a: Jacobian) -> list[Magnitudes]:
    def column(axis: int) -> Magnitudes:
        return Magnitudes(a.map(lambda d: [abs(d[axis])]))

    return [column(axis) for axis in range(len(a[0]))]


def _soft_threshold(a: Jacobian, threshold: Components | Value) -> Jacobian:
    def shrink(entry: Value, by: Value) -> Value:
        return (abs(entry) >= by).choose(entry - by.times_sign(entry))

    return a.map(lambda d: d.map(shrink, threshold))


def _project_l111(a: Jacobian, radius: Value) -> Jacobian:
    return a.map(lambda d: d.map(lambda entry: entry.clipped(radius)))


def _project_linf11(a: Jacobian, radius: Value) -> Jacobian:
    return _soft_threshold(a, Components(column.threshold(radius) for column in _columns(a)))


def _project_linf21(a: Jacobian, radius: Value) -> Jacobian:
    return _soft_threshold(a, coupled_thresholds(_columns(a), radius))


def _project_linfinf1(a: Jacobian, radius: Value) -> Jacobian:
    return _soft_threshold(a, Magnitudes(a.map(lambda d: list(abs(d)))).threshold(radius))


def _project_l2inf1_dcp(a: Jacobian, radius: Value) -> Jacobian:
    squares = a.map(lambda d: d.dot(d))
    inverses = squares.map(Value.inverse_root)
    lengths = a.over(lambda c: squares[c] * inverses[c])
    threshold = Magnitudes(lengths.map(lambda length: [length])).threshold(radius)
    return a.over(lambda c: a[c] * (lengths[c] >= threshold).choose(1 - threshold * inverses[c]))


_L111 = PixelNorm("l111", lambda a: a.sum(lambda d: abs(d).sum()), _project_l111, lambda a: a, separable=True)
_CHANNELWISE = PixelNorm(
    "l211_dcp",
    lambda a: a.sum(lambda d: d.squared().sum().root()),
    lambda a, radius: _shorten(a, _over_derivatives, radius),
    _over_derivatives,
    separable=True,
)
_NORMS = (
    _L111,
    _CHANNELWISE,
    PixelNorm(
        "l211",
        lambda a: Components(a.fold(lambda d: list(d.squared()))).map(Value.root).sum(),
        lambda a, radius: _shorten(a, _over_channels, radius),
        _over_channels,
        on_one_channel=_L111,
    ),
    PixelNorm(
        "l221",
        lambda a: a.sum(lambda d: d.squared().sum()).root(),
        lambda a, radius: _shorten(a, _over_both, radius),
        _over_both,
        on_one_channel=_CHANNELWISE,
    ),
    PixelNorm("linf11", lambda a: _peaks(a).sum(), _project_linf11, on_one_channel=_L111),
    PixelNorm(
        "linf21",
        lambda a: _peaks(a.map(lambda d: d * d)).sum().root(),
        _project_linf21,
        on_one_channel=_CHANNELWISE,
        long_chain=True,
    ),
    PixelNorm("linfinf1", lambda a: _peaks(a).max(), _project_linfinf1),
    PixelNorm(
        "l2inf1_dcp", lambda a: a.max(lambda d: d.dot(d)).root(), _project_l2inf1_dcp, on_one_channel=_CHANNELWISE
    ),
    PixelNorm(
        "s1",
        lambda a: Gram(a).nuclear(),
        lambda a, radius: Gram(a).project(radius, nuclear_ball=False),
        on_one_channel=_CHANNELWISE,
        two_derivatives=True,
        long_chain=True,
    ),
    PixelNorm(
        "sinf",
        lambda a: Gram(a).spectral(),
        lambda a, radius: Gram(a).project(radius, nuclear_ball=True),
        on_one_channel=_CHANNELWISE,
        two_derivatives=True,
        long_chain=True,
    ),
)
PIXEL_NORMS = {norm.name: norm for norm in _NORMS}
