"""Per-pixel formulas as tensor operations, on any device, with derivatives by autograd.

Each operation takes all the channels at once, and all the derivatives wherever a formula treats them alike.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ctv_torch.inputs.modes import wants_gradients
from ctv_torch.pixelwise import safe
from ctv_torch.pixelwise.channels import Channels, Combine, Components, Index, Jacobian, T, U
from ctv_torch.pixelwise.values import Condition, Operand, Raw, Target, Value

CHANNEL, DERIVATIVE = 1, 2
_ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "+": operator.add,
    "-": operator.sub,
    "*": operator.mul,
    "/": operator.truediv,
    "<": operator.lt,
    ">": operator.gt,
    ">=": operator.ge,
    "&": operator.and_,
}
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "negate": operator.neg,
    "not": operator.invert,
    "abs": safe.modulus,
    "sqrt": safe.root,
}


class Tensors(Target):
    """Values are tensors with the precision and the device of `like`, and constants are Python floats."""

    def __init__(self, like: Tensor) -> None:
        self._like = like.real
        self.epsilon = torch.finfo(self._like.dtype).eps

    def value(self, raw: Raw, tangent: Value | None = None) -> Value:
        return _TensorValue(self, raw) if tangent is None else Value(self, raw, tangent)

    def literal(self, number: float) -> float:
        return number

    def arithmetic(self, operator: str, left: Raw, right: Raw) -> Raw:
        return _ARITHMETIC[operator](left, right)

    def function(self, name: str, argument: Raw) -> Raw:
        return _FUNCTIONS[name](argument)

    def select(self, mask: Raw, yes: Raw, no: Raw) -> Tensor:
        constants = not (isinstance(yes, Tensor) or isinstance(no, Tensor))
        return torch.where(mask, self._like.new_full((), yes) if constants else yes, no)

    def times_sign(self, raw: Raw, other: Raw) -> Tensor:
        return self.select(other.signbit(), -raw, raw)

    def repeat(
        self, initial: Sequence[Value], body: Callable[[list[Value]], tuple[Sequence[Value], Condition]], most: int
    ) -> Sequence[Value]:
        """This waits for the device at each turn, so layers use no formula that repeats."""
        values = initial
        for _ in range(most):
            values, unsettled = body(list(values))
            if not unsettled.raw.any():
                break
        return values

    def channels(self, x: Tensor) -> Channels[Value]:
        """The channels of `(B, C, ...)`."""
        return _AllChannels(self, None, lambda _: self.value(x))

    def jacobian(self, a: Tensor) -> Jacobian:
        """The matrices of `(B, C, D, *space)`. A value that goes with them is `(B, 1, 1, *space)`."""
        return _AllChannels(self, None, lambda _: _AllDerivatives(self.value(a), a.shape[DERIVATIVE]))


def tensor_of(channels: Channels[Value] | Jacobian) -> Tensor:
    """The inverse of `Tensors.channels` and of `Tensors.jacobian`."""
    whole = channels[None]
    if isinstance(whole, Value):
        return whole.raw
    return whole.value.raw if isinstance(whole, _AllDerivatives) else torch.cat([x.raw for x in whole], DERIVATIVE)


class _TensorValue(Value):
    """A value without a tangent, which autograd may follow.

    Autograd multiplies the derivative of a case that isn't chosen by zero, so here every case must stay finite. NaN
    spreads through the comparisons, and values may be complex.
    """

    def plus_product(self, left: Value, right: Operand, factor: float = 1) -> Value:
        right = self.target.constant(right)
        if left.tangent or right.tangent:
            return super().plus_product(left, right, factor)
        if not isinstance(right.raw, Tensor):
            return self.target.value(self.raw.add(left.raw, alpha=factor * right.raw))
        return self.target.value(self.raw.addcmul(left.raw, right.raw, value=factor))

    def at_least(self, other: Operand) -> Value:
        return self.target.value(self.raw.clamp_min(self.target.constant(other).raw))

    def at_most(self, other: Operand) -> Value:
        return self.target.value(self.raw.clamp_max(self.target.constant(other).raw))

    def clipped(self, radius: Value) -> Value:
        if self.raw.is_complex():
            return self * self.squared().shrinkage(radius)
        if not wants_gradients(self.raw, radius.raw):  # This is faster, but its derivatives are wrong at a zero radius.
            return self.target.value(self.raw.clamp(-radius.raw, radius.raw))
        return self.target.value(
            torch.where(self.raw.abs() >= radius.raw, self.raw.detach().sign() * radius.raw, self.raw)
        )

    def conjugate(self) -> Value:
        return self.target.value(self.raw.conj()) if self.raw.is_complex() else self

    def squared(self) -> Value:
        return self.target.value(safe.squared(self.raw))

    def inverse_root(self) -> Value:
        """The floor is higher than in the kernels, since the derivative holds the result's cube."""
        return self.target.value(self.raw.clamp_min(self.target.epsilon**3).rsqrt())

    def shrinkage(self, radius: Value) -> Value:
        return self.target.value(safe.shrinkage(safe.root(self.raw), radius.raw))


class _AllChannels(Channels[T]):
    """Has the one index None, which stands for every channel."""

    def over(self, value: Callable[[Index], U]) -> Channels[U]:
        return _AllChannels(self.target, None, value)

    def next_of_three(self: "_AllChannels[Components]") -> Jacobian | None:
        whole = tensor_of(self)
        return Tensors(whole).jacobian(whole.roll(1, CHANNEL)) if whole.shape[CHANNEL] == 3 else None

    def fold(self, terms: Callable[[T], Sequence[Value]], combine: Combine = Value.__add__) -> Sequence[Value]:
        reduce = torch.sum if combine is Value.__add__ else torch.amax
        return [self.target.value(reduce(term.raw, CHANNEL, keepdim=True)) for term in terms(self[None])]


class _AllDerivatives(Components):
    """`count` components in one tensor, which has either all of them or one that they share."""

    def __init__(self, value: Value, count: int) -> None:
        self.value, self._count = value, count

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, number: int) -> Value:
        if self.value.raw.shape[DERIVATIVE] == 1:
            return self.value
        return self.value.target.value(self.value.raw.narrow(DERIVATIVE, number, 1))

    def map(self, function: Callable[..., Value], *others: Any) -> Components:
        return _AllDerivatives(function(self.value, *[self._whole(other) for other in others]), self._count)

    def filled(self, value: Value) -> Components:
        return _AllDerivatives(value, self._count)

    def sum(self) -> Value:
        whole = self.value.raw.expand(-1, -1, self._count, *self.value.raw.shape[DERIVATIVE + 1 :])
        return self.value.target.value(whole.sum(DERIVATIVE, keepdim=True))

    def max(self) -> Value:
        return self.value.target.value(self.value.raw.amax(DERIVATIVE, keepdim=True))

    def _whole(self, other: Any) -> Any:
        if isinstance(other, _AllDerivatives):
            return other.value
        if isinstance(other, Components):
            return self.value.target.value(torch.cat([x.raw for x in other], DERIVATIVE))
        return other
