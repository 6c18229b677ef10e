"""The soft thresholds that project onto ℓ1 balls. `norms.balls` states the formulas, for long vectors."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence

from ctv_torch.pixelwise.channels import Channels, Components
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

    def head(self, radius: Value, nu: Value) -> Sequence[Value]:
        """The sum S and the number k of the largest values that maximise `S / (radius + k ν)`."""
        if not self.ranked:
            return self.sift(lambda total, count: nu * total * (radius + count * nu).inverse())
        total, count = self.top, self.target.constant(1)
        for before, value in enumerate(self.ranked[1:], start=1):
            joins = radius * value >= nu * (self.prefix[before - 1] - before * value)
            total, count = joins.choose(self.prefix[before], total), joins.choose(before + 1, count)
        return total, count


def coupled_thresholds(groups: Sequence[Magnitudes], radius: Value) -> Components:
    """A threshold for each group, such that the sums that are left form a vector no longer than `radius`."""
    target = groups[0].target
    fixed, tops = radius.fixed().at_least(target.epsilon**2), Components(group.top for group in groups)

    def heads(nu: Value) -> tuple[Components, Components]:
        return _totals_and_counts(group.head(fixed, nu) for group in groups)

    def newton(
        nu: Value, total: Components, count: Components, radius: Value, rough: bool = False
    ) -> tuple[Value, Value]:
        invert = Value.rough_inverse if rough else Value.inverse
        inverse = (count * nu + radius).map(invert)
        share = total * inverse
        square = share.dot(share)
        error = (square.rough_root() if rough else square * square.inverse_root()) - 1
        rate = square * invert((share * share).dot(count * inverse))
        return (nu + error * rate.fixed()).at_least(0), error

    def turn(state: list[Value]) -> tuple[list[Value], Condition]:
        total, count = heads(state[0])
        nu, error = newton(state[0], total, count, fixed)
        return [nu, *total, *count], (abs(error) > target.epsilon**0.5) & (nu + state[0] > 0)

    def thresholds(nu: Value, total: Components, count: Components, radius: Value) -> Components:
        levels = total * nu * (count * nu + radius).map(Value.inverse)
        return levels.map(lambda level, top: level.at_most(top).with_tangent(level.tangent), tops)

    # If all groups keep k values, ν has a closed form. Otherwise that is a lower bound.
    sums = [Components(totals) for totals in zip(*[group.prefix for group in groups], strict=True)] or [tops]
    bounds = [(total.dot(total).rough_root() - fixed) * (1 / count) for count, total in enumerate(sums, start=1)]
    nu = functools.reduce(Value.at_least, bounds).at_least(0)
    nu, _ = newton(nu, *heads(nu), fixed, rough=True)
    nu, *kept = target.repeat([nu] * (1 + 2 * len(groups)), turn, _MOST_NEWTON_STEPS)
    levels = thresholds(nu, Components(kept[: len(groups)]), Components(kept[len(groups) :]), fixed)
    # One more step from the root gives the tangents. Where none is wanted, the compiler drops it.
    total, count = _totals_and_counts(map(Magnitudes.total_and_count, groups, levels))
    moving = nu.with_tangent(newton(nu, total, count, radius)[0].tangent)
    return levels.map(lambda level, again: level.with_tangent(again.tangent), thresholds(moving, total, count, radius))


def _totals_and_counts(groups: Iterable[Sequence[Value]]) -> tuple[Components, Components]:
    totals, counts = zip(*groups, strict=True)
    return Components(totals), Components(counts)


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
