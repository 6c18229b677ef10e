"""Each norm's value and the projection onto its dual ball, at one vector of pixels.

These are the formulas of `ctv_torch.norms`, arranged to need few roots and divisions. Lanes can't branch, so every
case is computed and a mask chooses. The tangents are the projections' true derivatives. The mixed norms take any
number of derivatives, and the Schatten norms two.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

from ctv_torch.kernels.channels import Channels
from ctv_torch.kernels.lanes import Components, Lanes
from ctv_torch.kernels.thresholds import Magnitudes, coupled_thresholds

Jacobian = Channels[Components]


class PixelNorm(NamedTuple):
    """The kernels of one norm."""

    value: Callable[[Jacobian], Lanes]
    project: Callable[[Jacobian, Lanes], Jacobian]
    #: For a sum of Euclidean lengths: replaces each entry by the sum over its group.
    group_sums: Callable[[Jacobian], Jacobian] | None = None


def _sum_of_lengths(group_sums: Callable[[Jacobian], Jacobian], value: Callable[[Jacobian], Lanes]) -> PixelNorm:
    def project(a: Jacobian, radius: Lanes) -> Jacobian:
        squares = group_sums(a.map(lambda d: d * d))
        shrinkage = functools.cache(lambda square: square.over_root(radius).at_most(1))
        return a.over(lambda c: a[c] * squares[c].map(shrinkage))

    return PixelNorm(value, project, group_sums)


def _over_derivatives(a: Jacobian) -> Jacobian:
    return a.map(lambda d: d.filled(d.sum()))


def _over_channels(a: Jacobian) -> Jacobian:
    sums = Components(a.fold(list))
    return a.over(lambda _: sums)


def _over_both(a: Jacobian) -> Jacobian:
    total = a.sum(Components.sum)
    return a.map(lambda d: d.filled(total))


def _peaks(a: Jacobian) -> Components:
    return Components(a.map(abs).fold(list, Lanes.at_least))


def _columns(a: Jacobian) -> list[Magnitudes]:
    def column(axis: int) -> Magnitudes:
        return Magnitudes(a.map(lambda d: [abs(d[axis])]))

    return [column(axis) for axis in range(len(a[0]))]


def _soft_threshold(a: Jacobian, threshold: Components | Lanes) -> Jacobian:
    def shrink(entry: Lanes, by: Lanes) -> Lanes:
        return (abs(entry) >= by).choose(entry - by.times_sign(entry))

    return a.map(lambda d: d.map(shrink, threshold))


def _project_l111(a: Jacobian, radius: Lanes) -> Jacobian:
    return a.map(lambda d: d.map(lambda entry: entry.at_least(-radius).at_most(radius)))


def _project_linf11(a: Jacobian, radius: Lanes) -> Jacobian:
    return _soft_threshold(a, Components(column.threshold(radius) for column in _columns(a)))


def _project_linf21(a: Jacobian, radius: Lanes) -> Jacobian:
    return _soft_threshold(a, coupled_thresholds(_columns(a), radius))


def _project_linfinf1(a: Jacobian, radius: Lanes) -> Jacobian:
    return _soft_threshold(a, Magnitudes(a.map(lambda d: list(abs(d)))).threshold(radius))


def _project_l2inf1_dcp(a: Jacobian, radius: Lanes) -> Jacobian:
    squares = a.map(lambda d: d.dot(d))
    inverses = squares.map(Lanes.inverse_root)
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
            self.determinant = functools.reduce(Lanes.__add__, [minor * minor for minor in minors])
        else:
            wide, base = yy > xx, yy.at_least(xx)
            slope = yx * base.at_least(a.code.epsilon**4).inverse()
            rest = a.map(lambda d: wide.choose(d[1] - slope * d[0], d[0] - slope * d[1]))
            self.determinant = base * rest.sum(lambda height: height * height)

    def nuclear(self) -> Lanes:
        return (self.trace + 2 * self.determinant.root()).root()

    def spectral(self) -> Lanes:
        return (0.5 * (self.trace + self.spread_squared.root())).root()

    def project(self, radius: Lanes, nuclear_ball: bool) -> Jacobian:
        inverse_spread, inverse_product = self.spread_squared.inverse_root(), self.determinant.inverse_root()
        spread, product = self.spread_squared * inverse_spread, self.determinant * inverse_product
        total_squared = self.trace + product + product
        inverse_total = total_squared.inverse_root()
        total = total_squared * inverse_total
        first = radius * (0.5 * (self.trace + spread)).inverse_root()
        full_rank = product > 8 * self.a.code.epsilon * self.trace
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


PIXEL_NORMS = {
    "l111": PixelNorm(lambda a: a.sum(lambda d: abs(d).sum()), _project_l111, lambda a: a),
    "l211": _sum_of_lengths(_over_channels, lambda a: _over_channels(a.map(lambda d: d * d))[0].map(Lanes.root).sum()),
    "l211_dcp": _sum_of_lengths(_over_derivatives, lambda a: a.sum(lambda d: d.dot(d).root())),
    "l221": _sum_of_lengths(_over_both, lambda a: a.sum(lambda d: d.dot(d)).root()),
    "linf11": PixelNorm(lambda a: _peaks(a).sum(), _project_linf11),
    "linf21": PixelNorm(lambda a: _peaks(a.map(lambda d: d * d)).sum().root(), _project_linf21),
    "linfinf1": PixelNorm(lambda a: _peaks(a).max(), _project_linfinf1),
    "l2inf1_dcp": PixelNorm(lambda a: a.max(lambda d: d.dot(d)).root(), _project_l2inf1_dcp),
    "s1": PixelNorm(lambda a: _Gram(a).nuclear(), lambda a, radius: _Gram(a).project(radius, nuclear_ball=False)),
    "sinf": PixelNorm(lambda a: _Gram(a).spectral(), lambda a, radius: _Gram(a).project(radius, nuclear_ball=True)),
}
