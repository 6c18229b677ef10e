"""The formulas on complex values. Such a vector is twice as long: the pixels' real parts, then their imaginary parts.

The formulas take magnitudes with `abs` and `squared`, and signs with `times_sign`, so they need no second form.
"""

from llvmlite import ir

from ctv_torch.backends.cpu.lanes import Lanes
from ctv_torch.pixelwise.values import Value


class ComplexLanes(Lanes):
    """Real and complex values mix freely."""

    parts = 2

    def value(self, raw: ir.Value, tangent: Value | None = None) -> Value:
        return (_Complex if self.is_complex(raw) else _Real)(self, raw, tangent)

    def is_complex(self, raw: ir.Value) -> bool:
        """Whether a vector has both parts."""
        return raw.type.count > self.count

    def split(self, raw: ir.Value) -> list[ir.Value]:
        if not self.is_complex(raw):
            return [raw, self.literal(-0.0)]
        return [self.shuffle(raw, raw, range(first, first + self.count)) for first in (0, self.count)]

    def joined(self, *parts: ir.Value) -> ir.Value:
        return self.shuffle(parts[0], parts[-1], range(len(parts) * self.count))

    def arithmetic(self, operator: str, left: ir.Value, right: ir.Value) -> ir.Value:
        real = super().arithmetic
        if not (self.is_complex(left) or self.is_complex(right)):
            return real(operator, left, right)
        (a, b), (c, d) = self.split(left), self.split(right)
        if operator in "+-":
            return self.joined(real(operator, a, c), real(operator, b, d))
        assert operator == "*"
        if not self.is_complex(right):
            return self.joined(real("*", a, c), real("*", b, c))
        if not self.is_complex(left):
            return self.joined(real("*", a, c), real("*", a, d))
        return self.joined(real("-", real("*", a, c), real("*", b, d)), real("+", real("*", a, d), real("*", b, c)))

    def select(self, mask: ir.Value, yes: ir.Value, no: ir.Value) -> ir.Value:
        if not (self.is_complex(yes) or self.is_complex(no)):
            return super().select(mask, yes, no)
        pairs = zip(self.split(yes), self.split(no), strict=True)
        return self.joined(*[self.builder.select(mask, *pair) for pair in pairs])

    def window(self, left: ir.Value, right: ir.Value, start: int) -> ir.Value:
        if not (self.is_complex(left) or self.is_complex(right)):
            return super().window(left, right, start)
        pairs = zip(self.split(left), self.split(right), strict=True)
        return self.joined(*[Lanes.window(self, *pair, start) for pair in pairs])

    def units(self) -> list[Value]:
        return [self.constant(1), self.value(self.joined(self.literal(0), self.literal(1)))]


class _Real(Value):
    def times_sign(self, other: Value) -> Value:
        """The sign of a complex value is its phase, and that of zero is zero."""
        return (
            self * (other * other.squared().inverse_root())
            if isinstance(other, _Complex)
            else super().times_sign(other)
        )


class _Complex(Value):
    target: ComplexLanes

    def derivative(self) -> Value:
        return self.target.value(self.target.joined(*self.target.split(super().derivative().raw)))

    def real_parts(self) -> list[Value]:
        tangents = self.derivative().real_parts() if self.tangent else [None, None]
        return list(map(self.target.value, self.target.split(self.raw), tangents))

    def conjugate(self) -> Value:
        real, imaginary = self.target.split(self.raw)
        raw = self.target.joined(real, self.target.builder.fneg(imaginary))
        return self.target.value(raw, self.tangent and self.tangent.conjugate())

    def dot(self, other: Value) -> Value:
        first, *others = [a * b for a, b in zip(self.real_parts(), other.real_parts(), strict=False)]
        return sum(others, first)

    def squared(self) -> Value:
        return self.dot(self)

    def __abs__(self) -> Value:
        return self.squared().root()

    def clipped(self, radius: Value) -> Value:
        return self * self.squared().shrinkage(radius)
