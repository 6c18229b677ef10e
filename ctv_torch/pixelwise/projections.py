"""Each norm's value, and the projection onto its dual ball, at one pixel.

The formulas are arranged to need few roots and divisions, and their tangents are the projections' true derivatives.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ctv_torch.pixelwise.channels import Channels, Components, Jacobian
from ctv_torch.pixelwise.gram import Gram
from ctv_torch.pixelwise.jacobi import Singular
from ctv_torch.pixelwise.thresholds import Magnitudes, levels_on_sphere, levels_with_sum
from ctv_torch.pixelwise.values import Value

Projection = Callable[[Jacobian, Value], Jacobian]


@dataclass(frozen=True, eq=False, repr=False)
class PixelNorm:
    """The formulas of one norm, and what a kernel may assume about them."""

    name: str
    value: Callable[[Jacobian], Value]
    project: Projection
    #: For a sum of Euclidean lengths: replaces each entry by the sum over its group.
    group_sums: Callable[[Jacobian], Jacobian] | None = None
    #: Whether it is a sum over the channels, so that each can be solved as an image of its own.
    separable: bool = False
    #: A cheaper norm that is the same on one channel.
    on_one_channel: "PixelNorm | None" = None
    #: The numbers of derivatives that the formulas take, unless they take any.
    derivatives: tuple[int, ...] = ()
    #: Whether the projection is a long chain of dependent operations, so that two should be interleaved.
    long_chain: bool = False

    def takes(self, channels: int, derivatives: int) -> bool:
        """Whether it, or its form `on_one_channel`, takes such matrices."""
        return channels == 1 or len(self.derivatives) == 0 or derivatives in self.derivatives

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


def excess(norm: PixelNorm, a: Jacobian, level: Value) -> Sequence[Value]:
    """For a sum of Euclidean lengths on one channel: by how much those exceed `level` in sum, and how many reach it."""
    assert norm.group_sums is not None
    squares = norm.group_sums(a.map(lambda d: d.squared()))[0]
    lengths = Components(square.root() for square in dict.fromkeys(squares))  # A group's entries share one sum.
    return lengths.map(lambda x: (x - level).at_least(0)).sum(), lengths.map(lambda x: (x >= level).choose(1)).sum()


def _over_derivatives(a: Jacobian) -> Jacobian:
    return a.map(lambda d: d.filled(d.sum()))


def _over_channels(a: Jacobian) -> Jacobian:
    sums = Components(a.fold(list))
    return a.over(lambda _: sums)


def _over_both(a: Jacobian) -> Jacobian:
    total = a.sum(lambda d: d.sum())
    return a.map(lambda d: d.filled(total))


def _columns(a: Jacobian) -> Channels[Magnitudes]:
    """The magnitudes of each derivative, as a group."""

    def column(axis: int) -> Magnitudes:
        return Magnitudes(a.map(lambda d: [abs(d[axis])]))

    return Channels(a.target, len(a[0]), column)


def _rows(a: Jacobian) -> Channels[Magnitudes]:
    """The magnitudes of each channel, as a group."""
    return a.map(lambda d: Magnitudes.of(abs(d)))


def _soft_threshold(entry: Value, level: Value) -> Value:
    return (abs(entry) >= level).choose(entry - level.times_sign(entry))


def _grouped(by_channel: bool, inner: float, outer: float) -> tuple[Callable[[Jacobian], Value], Projection]:
    """The formulas of a norm with the exponent 1 or ∞ inside each group: a channel, or else a derivative."""
    groups_of = _rows if by_channel else _columns

    def value(a: Jacobian) -> Value:
        groups = groups_of(a)
        sizes = groups.map(
            lambda group: group.largest() if inner > 1 else group.values.sum(lambda x: Components(x).sum())
        )
        if outer == math.inf:
            return Magnitudes(sizes.map(lambda size: [size])).largest()
        return sizes.sum(lambda size: size) if outer == 1 else sizes.sum(lambda size: size.squared()).root()

    def project(a: Jacobian, radius: Value) -> Jacobian:
        groups, change = groups_of(a), _soft_threshold
        if inner > 1:
            levels = (
                groups.map(lambda x: x.threshold(radius))
                if outer == 1
                else levels_on_sphere(groups, radius, clamps=False)
            )
        else:
            levels = levels_on_sphere(groups, radius, clamps=True) if outer == 2 else levels_with_sum(groups, radius)
            outside = groups.sum(lambda x: x.top.squared() if outer == 2 else x.top) > (
                radius.squared() if outer == 2 else radius
            )

            def change(entry: Value, level: Value) -> Value:
                return (outside & (abs(entry) >= level)).choose(level.times_sign(entry), entry)

        shared = None if by_channel else Components(levels.unrolled() or ())
        return a.over(lambda c: a[c].map(change, levels[c] if shared is None else shared))

    return value, project


def _all_magnitudes(a: Jacobian) -> Magnitudes:
    return Magnitudes(a.map(lambda d: list(abs(d))))


def _project_l111(a: Jacobian, radius: Value) -> Jacobian:
    return a.map(lambda d: d.map(lambda entry: entry.clipped(radius)))


def _project_linfinf1(a: Jacobian, radius: Value) -> Jacobian:
    level = _all_magnitudes(a).threshold(radius)
    return a.map(lambda d: d.map(_soft_threshold, level))


def _longest(squares: Channels[Value]) -> Value:
    return Magnitudes(squares.map(lambda square: [square])).largest().root()


def _length_factors(squares: Channels[Value], radius: Value) -> Channels[Value]:
    """The factors that project groups with these squared lengths onto the ℓ1 ball of their lengths."""
    inverses = squares.map(Value.inverse_root)
    lengths = squares.over(lambda j: squares[j] * inverses[j])
    threshold = Magnitudes(lengths.map(lambda length: [length])).threshold(radius)
    return squares.over(lambda j: (lengths[j] >= threshold).choose(1 - threshold * inverses[j]))


def _row_squares(a: Jacobian) -> Channels[Value]:
    return a.map(lambda d: d.dot(d))


def _column_squares(a: Jacobian) -> Channels[Value]:
    sums = a.fold(lambda d: list(d.squared()))
    return Channels(a.target, len(sums), sums.__getitem__)


def _project_l2inf1(a: Jacobian, radius: Value) -> Jacobian:
    factors = Components(_length_factors(_column_squares(a), radius).unrolled() or ())
    return a.map(lambda d: d * factors)


def _project_l2inf1_dcp(a: Jacobian, radius: Value) -> Jacobian:
    factors = _length_factors(_row_squares(a), radius)
    return a.over(lambda c: a[c] * factors[c])


def _schatten(name: str, nuclear: bool) -> PixelNorm:
    def matrix(a: Jacobian) -> Gram | Singular:
        return Gram(a) if len(a[0]) == 2 else Singular(a)

    def value(a: Jacobian) -> Value:
        if len(a[0]) == 1:  # The one singular value of a column is its length.
            return a.sum(lambda d: d.squared().sum()).root()
        return matrix(a).nuclear() if nuclear else matrix(a).spectral()

    def project(a: Jacobian, radius: Value) -> Jacobian:
        return _shorten(a, _over_both, radius) if len(a[0]) == 1 else matrix(a).project(radius, not nuclear)

    return PixelNorm(name, value, project, on_one_channel=_CHANNELWISE, derivatives=(1, 2, 3), long_chain=True)


_L111 = PixelNorm("l111", lambda a: a.sum(lambda d: abs(d).sum()), _project_l111, lambda a: a, separable=True)
_CHANNELWISE = PixelNorm(
    "l211_dcp",
    lambda a: a.sum(lambda d: d.squared().sum().root()),
    lambda a, radius: _shorten(a, _over_derivatives, radius),
    _over_derivatives,
    separable=True,
)
_LINF11_DCP = PixelNorm("linf11_dcp", *_grouped(True, math.inf, 1), separable=True)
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
    _LINF11_DCP,
    PixelNorm("l121", *_grouped(False, 1, 2), on_one_channel=_CHANNELWISE, long_chain=True),
    PixelNorm("l121_dcp", *_grouped(True, 1, 2), on_one_channel=_L111, long_chain=True),
    PixelNorm("l1inf1", *_grouped(False, 1, math.inf), on_one_channel=_LINF11_DCP),
    PixelNorm("l1inf1_dcp", *_grouped(True, 1, math.inf), on_one_channel=_L111),
    PixelNorm("linf11", *_grouped(False, math.inf, 1), on_one_channel=_L111),
    PixelNorm("linf21", *_grouped(False, math.inf, 2), on_one_channel=_CHANNELWISE, long_chain=True),
    PixelNorm("linf21_dcp", *_grouped(True, math.inf, 2), on_one_channel=_LINF11_DCP, long_chain=True),
    PixelNorm("linfinf1", lambda a: _all_magnitudes(a).largest(), _project_linfinf1, on_one_channel=_LINF11_DCP),
    PixelNorm("l2inf1", lambda a: _longest(_column_squares(a)), _project_l2inf1, on_one_channel=_LINF11_DCP),
    PixelNorm("l2inf1_dcp", lambda a: _longest(_row_squares(a)), _project_l2inf1_dcp, on_one_channel=_CHANNELWISE),
    _schatten("s1", nuclear=True),
    _schatten("sinf", nuclear=False),
)
PIXEL_NORMS = {norm.name: norm for norm in _NORMS}
