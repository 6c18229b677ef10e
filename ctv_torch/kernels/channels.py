"""One value for each channel, for any number of channels.

A few channels are unrolled, so that their values stay in registers. For more, each sum or maximum becomes a loop
that computes its terms on the way, so one compiled function serves every count and needs no scratch memory.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Generic, TypeAlias, TypeVar

from llvmlite import ir

from ctv_torch.kernels.lanes import INDEX, Code, Lanes

T = TypeVar("T")
U = TypeVar("U")
Index: TypeAlias = int | ir.Value


class Channels(Generic[T]):
    """`channels[c]` is `value(c)`, computed when it is first needed. `count` is a constant or known at run time."""

    def __init__(self, code: Code, count: Index, value: Callable[[Index], T]) -> None:
        self.code, self.count, self._value = code, count, functools.cache(value)

    def __getitem__(self, channel: Index) -> T:
        return self._value(channel)

    def unrolled(self) -> list[T] | None:
        """All the values, if their number is a constant."""
        return [self[channel] for channel in range(self.count)] if isinstance(self.count, int) else None

    def over(self, value: Callable[[Index], U]) -> "Channels[U]":
        """Other values for the same channels."""
        return Channels(self.code, self.count, value)

    def map(self, function: Callable[[T], U]) -> "Channels[U]":
        """`function` of each value."""
        return self.over(lambda channel: function(self[channel]))

    def sum(self, term: Callable[[T], Lanes]) -> Lanes:
        """The sum of `term(value)`."""
        return self.fold(lambda value: [term(value)])[0]

    def max(self, term: Callable[[T], Lanes]) -> Lanes:
        """The largest `term(value)`."""
        return self.fold(lambda value: [term(value)], Lanes.at_least)[0]

    def fold(
        self, terms: Callable[[T], Sequence[Lanes]], combine: Callable[[Lanes, Lanes], Lanes] = Lanes.__add__
    ) -> Sequence[Lanes]:
        """Several sums in one pass. `terms` is called once for each channel, in order, so it may store too."""

        def add(totals: Sequence[Lanes], channel: Index) -> list[Lanes]:
            return [combine(total, term) for total, term in zip(totals, terms(self[channel]), strict=True)]

        def turn(done: ir.Value, totals: list[Lanes]) -> tuple[list[Lanes], ir.Value]:
            channel = builder.add(done, INDEX(1))
            return add(totals, channel), builder.icmp_signed("<", builder.add(done, INDEX(2)), self.count)

        builder, first = self.code.builder, terms(self[0])
        if isinstance(self.count, int):
            return functools.reduce(add, range(1, self.count), first)
        return self.code.repeat(first, turn)
