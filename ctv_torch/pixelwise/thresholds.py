"""The levels at which projections threshold or clamp. `norms.balls` states the formulas, for long vectors."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

from ctv_torch.pixelwise.channels import Channels, Index
from ctv_torch.pixelwise.values import Condition, Value

_MOST_NEWTON_STEPS = 40
#: Sifting drops at least one value in each turn, so this limit is never reached.
_MOST_SIFTS = 1 << 30


class Magnitudes:
    """Non-negative values, one or more for each channel. A few are sorted; of many, the small ones are sifted out."""

    def __init__(self, values: Channels[list[Value]]) -> None:
        self.values, self.target = values, values.target
        self.ranked = [value.fixed() for group in values.unrolled() or [] for value in group]
        for i, j in _sorting_network(len(self.ranked)):
            self.ranked[i], self.ranked[j] = (
                self.ranked[i].at_least(self.ranked[j]),
                self.ranked[i].at_most(self.ranked[j]),
            )
        self.prefix = list(itertools.accumulate(self.ranked))
        self.top = self.ranked[0] if self.ranked else values.max(lambda v: functools.reduce(Value.at_least, v)).fixed()

    @classmethod
    def of(cls, values: Iterable[Value]) -> "Magnitudes":
        """A few values, which aren't channels."""
        listed = list(values)
        return cls(Channels(listed[0].target, 1, lambda _: listed))

    def total_and_count(self, level: Value) -> Sequence[Value]:
        """The sum and the number of the values that reach `level`."""

        def terms(group: list[Value]) -> list[Value]:
            parts = [((value >= level).choose(value), (value >= level).choose(1)) for value in group]
            return [functools.reduce(Value.__add__, column) for column in zip(*parts, strict=True)]

        return self.values.fold(terms)

    def sift(self, threshold: Callable[[Value, Value], Value]) -> Sequence[Value]:
        """The sum and number of the largest values that all reach `threshold(sum, number)`, by Michelot's method."""

        def turn(state: list[Value]) -> tuple[list[Value], Condition]:
            _, earlier_count, level = state
            total, count = self.total_and_count(level)
            higher = threshold(total.fixed(), count).at_least(level).at_most(self.top)
            return [total.fixed(), count, higher], count < earlier_count

        level = threshold(self.top, self.target.constant(1)).at_most(self.top)
        return self.target.repeat([self.top, self.target.constant(float("inf")), level], turn, _MOST_SIFTS)[:2]

    def threshold(self, radius: Value) -> Value:
        """The soft threshold that leaves a sum of at most `radius`."""
        fixed = radius.fixed()
        if self.ranked:
            levels = [(total - fixed) * (1 / count) for count, total in enumerate(self.prefix, start=1)]
            level = functools.reduce(Value.at_least, levels)
        else:
            total, count = self.sift(lambda total, count: (total - fixed) * count.inverse())
            level = (total - fixed) * count.inverse()
        level = level.at_most(self.top)
        # At a tie the maximum above follows one of the equal values, but the threshold follows their mean.
        total, count = self.total_and_count(level)
        return level.with_tangent(((total - radius) * count.inverse()).tangent).at_least(0)

    def head(self, base: Value, rate: Value) -> Sequence[Value]:
        """The sum S and the number k of the largest values that maximise `S / (base + k · rate)`."""
        if not self.ranked:
            return self.sift(lambda total, count: rate * total * (base + count * rate).inverse())
        return self._ranked_head(lambda value, excess: base * value >= rate * excess)

    def head_above(self, removed: Value) -> Sequence[Value]:
        """The same for those that maximise `(S − removed) / k`."""
        if not self.ranked:
            return self.sift(lambda total, count: (total - removed) * count.inverse())
        return self._ranked_head(lambda value, excess: removed >= excess)

    def largest(self) -> Value:
        """`top`, whose tangent at a tie is the mean of the equal values'."""
        total, count = self.total_and_count(self.top)
        return self.top.with_tangent((total * count.inverse()).tangent)

    def _ranked_head(self, joins: Callable[[Value, Value], Condition]) -> Sequence[Value]:
        """`joins` takes a value, and how much those before it exceed it by in sum."""
        total, count = self.top, self.target.constant(1)
        for before, value in enumerate(self.ranked[1:], start=1):
            joined = joins(value, self.prefix[before - 1] - before * value)
            total, count = joined.choose(self.prefix[before], total), joined.choose(before + 1, count)
        return total, count


def levels_on_sphere(groups: Channels[Magnitudes], radius: Value, clamps: bool) -> Channels[Value]:
    """A level for each group, such that a vector with one number for each group is no longer than `radius`.

    That number is the sum that a soft threshold at the level leaves or, with `clamps`, the level itself. It is
    `radius · S / (radius + k ν)` or `radius · S / (ν + k · radius)`, and Newton's method finds ν.
    """
    target = groups.target
    fixed = radius.fixed().at_least(target.epsilon**2)

    def base_and_rate(nu: Value, radius: Value) -> tuple[Value, Value]:
        return (nu, radius) if clamps else (radius, nu)

    def heads(nu: Value) -> Channels[Sequence[Value]]:
        return groups.map(lambda group: group.head(*base_and_rate(nu, fixed)))

    def newton(nu: Value, radius: Value, heads: Channels[Sequence[Value]], rough: bool = False) -> tuple[Value, Value]:
        invert, (base, rate) = Value.rough_inverse if rough else Value.inverse, base_and_rate(nu, radius)

        def terms(head: Sequence[Value]) -> list[Value]:
            inverse = invert(base + head[1] * rate)
            square = (head[0] * inverse).squared()
            return [square, (square * (inverse if clamps else head[1] * inverse)).fixed()]

        square, slope = heads.fold(terms)
        error = (square.rough_root() if rough else square * square.inverse_root()) - 1
        return (nu + error * (square * invert(slope)).fixed()).at_least(0), error

    def turn(state: list[Value]) -> tuple[list[Value], Condition]:
        nu, error = newton(state[0], fixed, heads(state[0]))
        # The last step would square the error, were it not for the kinks at which a group's count changes.
        return [nu], (abs(error) > target.epsilon ** (2 / 3)) & (nu + state[0] > 0)

    def levels(nu: Value, radius: Value, heads: Channels[Sequence[Value]]) -> Channels[Value]:
        base, rate = base_and_rate(nu, radius)
        return heads.map(lambda head: head[0] * rate * (base + head[1] * rate).inverse())

    # If all groups keep k values, ν has a closed form. Otherwise that is a lower bound.
    lengths = groups.fold(lambda group: [total.squared() for total in group.prefix or [group.top]])
    bounds = [
        x.rough_root() - k * fixed if clamps else (x.rough_root() - fixed) * (1 / k) for k, x in enumerate(lengths, 1)
    ]
    nu = functools.reduce(Value.at_least, bounds).at_least(0)
    (nu,) = target.repeat([newton(nu, fixed, heads(nu), rough=True)[0]], turn, _MOST_NEWTON_STEPS)
    found = _capped(levels(nu, fixed, heads(nu)), groups)
    # One more step from the root gives the tangents. Where none is wanted, the compiler drops it.
    reached = groups.over(lambda j: groups[j].total_and_count(found[j]))
    moving = levels(nu.with_tangent(newton(nu, radius, reached)[0].tangent), radius, reached)
    return found.over(lambda j: found[j].with_tangent(moving[j].tangent))


def levels_with_sum(groups: Channels[Magnitudes], radius: Value) -> Channels[Value]:
    """A level for each group to be clamped to, such that they sum to `radius`, where the largest values sum to more.

    Clamping takes the same amount μ from each group that it doesn't empty. Newton's method finds μ exactly.
    """
    masses = groups.map(lambda group: group.values.sum(lambda values: functools.reduce(Value.__add__, values)).fixed())
    heaviest, indices = masses.max(lambda mass: mass), groups.over(lambda j: j)

    def newton(mu: Value, radius: Value, heads: Channels[Sequence[Value]]) -> Value:
        def terms(j: Index) -> list[Value]:
            share = (masses[j] >= mu).choose(heads[j][1].inverse())
            return [share * heads[j][0], share]

        total, share = indices.fold(terms)
        return (total - radius) * share.inverse()

    def heads(mu: Value) -> Channels[Sequence[Value]]:
        return groups.map(lambda group: group.head_above(mu))

    def turn(state: list[Value]) -> tuple[list[Value], Condition]:
        mu = newton(state[0], radius.fixed(), heads(state[0])).at_least(state[0]).at_most(heaviest)
        return [mu], mu > state[0] * (1 + 4 * mu.target.epsilon)

    def levels(mu: Value, heads: Channels[Sequence[Value]]) -> Channels[Value]:
        return indices.map(lambda j: (masses[j] >= mu).choose((heads[j][0] - mu) * heads[j][1].inverse()))

    (mu,) = groups.target.repeat([groups.target.constant(0)], turn, _MOST_NEWTON_STEPS)
    found = _capped(levels(mu, heads(mu)), groups)
    reached = indices.map(lambda j: groups[j].total_and_count(found[j]))
    moving = levels(mu.with_tangent(newton(mu, radius, reached).tangent), reached)
    return indices.map(lambda j: found[j].with_tangent(moving[j].tangent))


def _capped(levels: Channels[Value], groups: Channels[Magnitudes]) -> Channels[Value]:
    """Rounding must not lift a level above all of its group."""
    return levels.over(lambda j: levels[j].at_most(groups[j].top))


def _sorting_network(size: int) -> Iterator[tuple[int, int]]:
    """The pairs that Batcher's odd-even merge sort compares."""

    def merge(left: Sequence[int], right: Sequence[int]) -> Iterator[tuple[int, int]]:
        if len(left) == len(right) == 1:
            yield left[0], right[0]
        elif left and right:
            yield from merge(left[::2], right[::2])
            yield from merge(left[1::2], right[1::2])
            both = [*left, *right]
            yield from zip(both[1::2], both[2::2], strict=False)

    def sort(places: Sequence[int]) -> Iterator[tuple[int, int]]:
        if len(places) > 1:
            half = len(places) // 2
            yield from itertools.chain(sort(places[:half]), sort(places[half:]), merge(places[:half], places[half:]))

    return ((i, j) for i, j in sort(range(1 << max(size - 1, 0).bit_length())) if j < size)
