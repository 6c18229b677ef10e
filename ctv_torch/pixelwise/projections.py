"""Each norm's value, and the projection onto its dual ball, at one pixel.

The formulas are arranged to need few roots and divisions, and their tangents are the projections' true derivatives.
"""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass

from ctv_torch.pixelwise.channels import Components, Jacobian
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


class _Gram:
    """`AᵀA` for two derivatives, and the singular values σ₁ ≥ σ₂. The notation is that of `norms.schatten`."""

    def __init__(self, a: Jacobian) -> None:
        self.a = a
        yy, xx, yx = a.fold(lambda d: (*(d * d), d[0] * d[1]))
        self.trace, self.diagonal, self.off_diagonal = yy + xx, yy - xx, yx + yx
        self.spread_squared = self.diagonal * self.diagonal + self.off_diagonal * self.off_diagonal
        # yy·xx − yx² would lose half of σ₂'s digits. Sums of squares lose none.
        if rows := a.unrolled():
            minors = [p[0] * q[1] - p[1] * q[0] for p, q in itertools.combinations(rows, 2)]
            self.determinant = functools.reduce(Value.__add__, [minor * minor for minor in minors])
        else:
            wide, base = yy > xx, yy.at_least(xx)
            slope = yx * base.at_least(a.target.epsilon**4).inverse()
            rest = a.map(lambda d: wide.choose(d[1] - slope * d[0], d[0] - slope * d[1]))
            self.determinant = base * rest.sum(lambda height: height * height)

    def nuclear(self) -> Value:
        return (self.trace + 2 * self.determinant.root()).root()

    def spectral(self) -> Value:
        return (0.5 * (self.trace + self.spread_squared.root())).root()

    def project(self, radius: Value, nuclear_ball: bool) -> Jacobian:
        inverse_spread, inverse_product = self.spread_squared.inverse_root(), self.determinant.inverse_root()
        spread, product = self.spread_squared * inverse_spread, self.determinant * inverse_product
        total_squared = self.trace + product + product
        inverse_total = total_squared.inverse_root()
        total = total_squared * inverse_total
        first = radius * (0.5 * (self.trace + spread)).inverse_root()
        full_rank = product > 8 * self.a.target.epsilon * self.trace
        if nuclear_ball:
            outside, both = total > radius, (spread < radius * total) & full_rank
            polar = (radius - total) * 0.25 * inverse_product
            mean = both.choose(1 + polar * total, 0.5 * first)
            skew = both.choose(-polar * inverse_total, 0.5 * first * inverse_spread)
        else:
            outside, both = first < 1, (product * first > radius * radius) & full_rank
            polar = 0.5 * radius * inverse_product
            mean = both.choose(polar * total, 0.5 * first + 0.5)
            skew = both.choose(-polar * inverse_total, (0.5 * first - 0.5) * inverse_spread)
        mean, skew = outside.choose(mean, 1), outside.choose(skew)
        same, other = Components([mean + skew * self.diagonal, mean - skew * self.diagonal]), skew * self.off_diagonal
        return self.a.map(lambda d: d * same + Components([d[1], d[0]]) * other)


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
        lambda a: _Gram(a).nuclear(),
        lambda a, radius: _Gram(a).project(radius, nuclear_ball=False),
        on_one_channel=_CHANNELWISE,
        two_derivatives=True,
        long_chain=True,
    ),
    PixelNorm(
        "sinf",
        lambda a: _Gram(a).spectral(),
        lambda a, radius: _Gram(a).project(radius, nuclear_ball=True),
        on_one_channel=_CHANNELWISE,
        two_derivatives=True,
        long_chain=True,
    ),
)
PIXEL_NORMS = {norm.name: norm for norm in _NORMS}
