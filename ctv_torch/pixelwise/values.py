"""A number at each pixel, as a Python value whose arithmetic is carried out by a target.

Pixels can't branch, so a formula computes every case and lets a mask choose. A value may carry a tangent, which the
arithmetic carries along, so each formula also gives its own derivative.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

#: What a target holds a value or a mask in: a tensor, an LLVM vector, and so on.
Raw: TypeAlias = Any
Operand: TypeAlias = "Value | float"


class Target(ABC):
    """The primitives that every formula is made of."""

    #: The machine epsilon of the values.
    epsilon: float
    #: Whether `estimate` is available.
    has_estimates = False

    def value(self, raw: Raw, tangent: "Value | None" = None) -> "Value":
        """A value of this target."""
        return Value(self, raw, tangent)

    def constant(self, number: Operand) -> "Value":
        """`number` at every pixel, unless it is a value already."""
        return number if isinstance(number, Value) else self.value(self.literal(float(number)))

    @abstractmethod
    def literal(self, number: float) -> Raw:
        """`number` at every pixel."""

    @abstractmethod
    def arithmetic(self, operator: str, left: Raw, right: Raw) -> Raw:
        """One of `+ - * /`, a comparison `< > >=`, or `&` of two masks."""

    @abstractmethod
    def function(self, name: str, argument: Raw) -> Raw:
        """One of "negate", "abs" and "sqrt", or "not" of a mask."""

    @abstractmethod
    def select(self, mask: Raw, yes: Raw, no: Raw) -> Raw:
        """`yes` where `mask` holds, and `no` elsewhere."""

    @abstractmethod
    def times_sign(self, raw: Raw, other: Raw) -> Raw:
        """`raw`, negated where the sign bit of `other` is set."""

    @abstractmethod
    def repeat(
        self,
        initial: Sequence["Value"],
        body: Callable[[list["Value"]], tuple[Sequence["Value"], "Condition"]],
        most: int,
    ) -> Sequence["Value"]:
        """Run `values, unsettled = body(values)` until no pixel is unsettled: at least once, and at `most` times."""

    def estimate(self, name: str, raw: Raw) -> Raw:
        """The "inverse" or the "inverse_root" to at least 11 bits."""
        raise NotImplementedError


class Condition:
    """A truth value at each pixel."""

    def __init__(self, target: Target, raw: Raw) -> None:
        self.target, self.raw = target, raw

    def __and__(self, other: "Condition") -> "Condition":
        return Condition(self.target, self.target.arithmetic("&", self.raw, other.raw))

    def __invert__(self) -> "Condition":
        return Condition(self.target, self.target.function("not", self.raw))

    def choose(self, yes: Operand, no: Operand = 0) -> "Value":
        """`yes` where this is true, and `no` elsewhere. What is not chosen may be NaN."""
        yes, no = self.target.constant(yes), self.target.constant(no)
        tangent = self.choose(yes.derivative(), no.derivative()) if yes.tangent or no.tangent else None
        return self.target.value(self.target.select(self.raw, yes.raw, no.raw), tangent)


class Value:
    """A float at each pixel, and optionally its derivative in some direction."""

    def __init__(self, target: Target, raw: Raw, tangent: "Value | None" = None) -> None:
        self.target, self.raw, self.tangent = target, raw, tangent

    def with_tangent(self, tangent: "Value | None") -> "Value":
        """This value with another tangent."""
        return self.target.value(self.raw, tangent)

    def fixed(self) -> "Value":
        """This value without its tangent."""
        return self.with_tangent(None)

    def derivative(self) -> "Value":
        """The tangent, which is zero for a constant."""
        return self.tangent or self.target.constant(0)

    def __add__(self, other: Operand) -> "Value":
        other = self.target.constant(other)
        return self._arithmetic("+", other, _sum(self.tangent, other.tangent))

    def __sub__(self, other: Operand) -> "Value":
        other = self.target.constant(other)
        return self._arithmetic("-", other, _sum(self.tangent, other.tangent and -other.tangent))

    def __mul__(self, other: Operand) -> "Value":
        other = self.target.constant(other)
        tangent = _sum(self.tangent and self.tangent * other.fixed(), other.tangent and other.tangent * self.fixed())
        return self._arithmetic("*", other, tangent)

    def __radd__(self, other: float) -> "Value":
        return self + other

    def __rsub__(self, other: float) -> "Value":
        return self.target.constant(other) - self

    def __rmul__(self, other: float) -> "Value":
        return self * other

    def __neg__(self) -> "Value":
        return self._function("negate", self.tangent and -self.tangent)

    def __abs__(self) -> "Value":
        size = self._function("abs")
        return size.with_tangent(self.tangent and (size > 0).choose(self.tangent.times_sign(self)))

    def __gt__(self, other: Operand) -> Condition:
        return self._compare(">", other)

    def __ge__(self, other: Operand) -> Condition:
        return self._compare(">=", other)

    def __lt__(self, other: Operand) -> Condition:
        return self._compare("<", other)

    def plus_product(self, left: "Value", right: Operand, factor: float = 1) -> "Value":
        """`self + factor · left · right` for a factor of ±1, which is one operation on tensors."""
        return self + left * right if factor == 1 else self - left * right

    def at_least(self, other: Operand) -> "Value":
        """The larger of the two, or `other` if either is NaN."""
        return (self > other).choose(self, other)

    def at_most(self, other: Operand) -> "Value":
        """The smaller of the two, or `other` if either is NaN."""
        return (self < other).choose(self, other)

    def clipped(self, radius: "Value") -> "Value":
        """The nearest value whose magnitude is at most `radius`."""
        return self.at_least(-radius).at_most(radius)

    def times_sign(self, other: "Value") -> "Value":
        """This value, negated where the sign bit of `other` is set."""
        tangent = self.tangent and self.tangent.times_sign(other)
        return self.target.value(self.target.times_sign(self.raw, other.raw), tangent)

    def conjugate(self) -> "Value":
        """The complex conjugate, on targets that have complex values."""
        return self

    def real_parts(self) -> list["Value"]:
        """This value or, in a kernel for complex values, its real and imaginary parts."""
        return [self]

    def dot(self, other: "Value") -> "Value":
        """The product, of which a kernel for complex values takes `Re(conj(self) · other)`."""
        return self * other

    def squared(self) -> "Value":
        """The squared magnitude."""
        return self * self

    def root(self) -> "Value":
        """The square root."""
        return self._function("sqrt", self.tangent and 0.5 * self.tangent * self.fixed().inverse_root())

    def inverse(self) -> "Value":
        """`1 / self`."""
        result = self.target.constant(1)._arithmetic("/", self)
        return result.with_tangent(self.tangent and -(self.tangent * result * result))

    def inverse_root(self) -> "Value":
        """`1 / √self`, for a value that is first raised to a tiny positive floor."""
        return self.at_least(self.target.epsilon**4)._over_root(self.target.constant(1))

    def shrinkage(self, radius: "Value") -> "Value":
        """`min(1, radius / √self)`: the factor that shortens a vector of this squared length to `radius`."""
        return self._over_root(radius).at_most(1)

    def rough_inverse(self) -> "Value":
        """`1 / self` to at least 11 bits, without a tangent."""
        return self._estimate("inverse") if self.target.has_estimates else self.fixed().inverse()

    def rough_root(self) -> "Value":
        """The square root to at least 11 bits, without a tangent."""
        if not self.target.has_estimates:
            return self.fixed().root()
        return self.fixed() * self.at_least(self.target.epsilon**4)._estimate("inverse_root")

    def _over_root(self, top: "Value") -> "Value":
        """`top / √self`, which is not finite at zero."""
        value = self.fixed()
        if self.target.has_estimates:
            # An estimate and one Newton step are nearly as exact as a root and a division, and much faster.
            guess = value._estimate("inverse_root")
            twice = 3 - value * guess * guess
            result, inverse = (0.5 * top.fixed() * guess) * twice, (0.5 * guess) * twice
        else:
            result, inverse = top._arithmetic("/", value.root()), value.root().inverse()
        by_self = self.tangent and self.tangent * inverse * inverse * (-0.5 * result)
        return result.with_tangent(_sum(by_self, top.tangent and top.tangent * inverse))

    def _arithmetic(self, operator: str, other: "Value", tangent: "Value | None" = None) -> "Value":
        return self.target.value(self.target.arithmetic(operator, self.raw, other.raw), tangent)

    def _function(self, name: str, tangent: "Value | None" = None) -> "Value":
        return self.target.value(self.target.function(name, self.raw), tangent)

    def _compare(self, operator: str, other: Operand) -> Condition:
        return Condition(self.target, self.target.arithmetic(operator, self.raw, self.target.constant(other).raw))

    def _estimate(self, name: str) -> "Value":
        return self.target.value(self.target.estimate(name, self.raw))


def _sum(left: Value | None, right: Value | None) -> Value | None:
    return left + right if left and right else left or right
