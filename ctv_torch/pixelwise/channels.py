"""The matrix at a pixel: one value for each derivative, and one row of those for each channel."""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Generic, TypeAlias, TypeVar

from ctv_torch.pixelwise.values import Target, Value

T = TypeVar("T")
U = TypeVar("U")
#: A channel's number, or whatever a target has in its place: a loop's counter, or all the channels at once.
Index: TypeAlias = Any
Combine = Callable[[Value, Value], Value]


class Components:
    """One value for each derivative."""

    def __init__(self, values: Iterable[Value]) -> None:
        self._values = tuple(values)

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, number: int) -> Value:
        return self._values[number]

    def __iter__(self) -> Iterator[Value]:
        return iter([self[number] for number in range(len(self))])

    def map(self, function: Callable[..., Value], *others: Any) -> "Components":
        """Apply `function` to each component, with the same component of each of `others` that has some."""
        columns = [list(other) if isinstance(other, Components) else [other] * len(self) for other in others]
        return Components([function(*arguments) for arguments in zip(list(self), *columns, strict=True)])

    def filled(self, value: Value) -> "Components":
        """`value` for each derivative."""
        return Components([value] * len(self))

    def __add__(self, other: "Components | Value") -> "Components":
        return self.map(Value.__add__, other)

    def __sub__(self, other: "Components") -> "Components":
        return self.map(Value.__sub__, other)

    def __mul__(self, other: "Components | Value | float") -> "Components":
        return self.map(Value.__mul__, other)

    def __abs__(self) -> "Components":
        return self.map(abs)

    def squared(self) -> "Components":
        """Each component's squared magnitude."""
        return self.map(lambda value: value.squared())

    def sum(self) -> Value:
        """The sum of the components."""
        return functools.reduce(Value.__add__, self)

    def max(self) -> Value:
        """The largest component."""
        return functools.reduce(Value.at_least, self)

    def dot(self, other: "Components") -> Value:
        """The real scalar product. On tensors, the components must be real."""
        return self.map(lambda left, right: left.dot(right), other).sum()


class Channels(Generic[T]):
    """`channels[c]` is `value(c)`, computed when it is first needed.

    Here there are `count` channels, and a sum over them is written out, so that a kernel keeps their values in
    registers. A target that takes any number of channels overrides `over` and `fold`.
    """

    def __init__(self, target: Target, count: Index, value: Callable[[Index], T]) -> None:
        self.target, self.count, self._value = target, count, value
        self._known: dict[Index, T] = {}

    def __getitem__(self, channel: Index) -> T:
        if channel not in self._known:
            self._known[channel] = self._value(channel)
        return self._known[channel]

    def next_of_three(self: "Channels[Components]") -> "Channels[Components] | None":
        """The rows in rotated order, if there are three and they can't be `unrolled`."""
        return None

    def unrolled(self) -> list[T] | None:
        """All the values, if their number is a constant."""
        return [self[channel] for channel in range(self.count)] if isinstance(self.count, int) else None

    def over(self, value: Callable[[Index], U]) -> "Channels[U]":
        """Other values for the same channels."""
        return Channels(self.target, self.count, value)

    def map(self, function: Callable[[T], U]) -> "Channels[U]":
        """`function` of each value."""
        return self.over(lambda channel: function(self[channel]))

    def sum(self, term: Callable[[T], Value]) -> Value:
        """The sum of `term(value)`."""
        return self.fold(lambda value: [term(value)])[0]

    def max(self, term: Callable[[T], Value]) -> Value:
        """The largest `term(value)`."""
        return self.fold(lambda value: [term(value)], Value.at_least)[0]

    def fold(self, terms: Callable[[T], Sequence[Value]], combine: Combine = Value.__add__) -> Sequence[Value]:
        """Several sums in one pass. `terms` is called once for each channel, in order, so it may store too."""
        totals = terms(self[0])
        for channel in range(1, self.count):
            totals = [combine(total, term) for total, term in zip(totals, terms(self[channel]), strict=True)]
        return totals


Jacobian = Channels[Components]
