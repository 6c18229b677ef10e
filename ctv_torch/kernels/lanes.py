"""SIMD vectors as Python values: arithmetic on them writes LLVM instructions.

Left to itself, LLVM vectorises few of the projections, and which ones changes between versions. Code written with
`Lanes` is vectorised by construction, on any processor. A value may carry a tangent, which the arithmetic carries
along, so the same code also gives its own derivative.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from llvmlite import ir

from ctv_torch.kernels.host import has_avx512

INDEX, INT32 = ir.IntType(64), ir.IntType(32)
_FUSE = ("contract",)


class Code:
    """A function that is being written, and the type of its vectors."""

    def __init__(self, builder: ir.IRBuilder, itemsize: int, lanes: int) -> None:
        self.builder, self.itemsize, self.lanes = builder, itemsize, lanes
        self.scalar = ir.FloatType() if itemsize == 4 else ir.DoubleType()
        self.vector = ir.VectorType(self.scalar, lanes)
        self.suffix = f"v{lanes}f{8 * itemsize}"
        self.epsilon = float(np.finfo(f"f{itemsize}").eps)
        self.has_estimates = itemsize == 4 and has_avx512()

    def constant(self, value: "Lanes | float") -> "Lanes":
        """`value` in every lane, unless it is a vector already."""
        return value if isinstance(value, Lanes) else Lanes(self, ir.Constant(self.vector, [float(value)] * self.lanes))

    def spread(self, scalar: ir.Value) -> ir.Value:
        """A vector with `scalar` in every lane."""
        empty = ir.Constant(ir.VectorType(scalar.type, self.lanes), None)
        first = self.builder.insert_element(empty, scalar, INT32(0))
        return self.shuffle(first, first, [0] * self.lanes)

    def shuffle(self, left: ir.Value, right: ir.Value, picks: Sequence[int]) -> ir.Value:
        """Pick lanes from `left` followed by `right`."""
        return self.builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(INT32, len(picks)), list(picks)))

    def call(self, name: str, result: ir.Type, *arguments: ir.Value, flags: tuple[str, ...] = ()) -> ir.Value:
        """Call an LLVM intrinsic."""
        module = self.builder.module
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self.builder.call(function, arguments, fastmath=flags)

    def repeat(
        self, initial: Sequence["Lanes"], body: Callable[[ir.Value, list["Lanes"]], tuple[Sequence["Lanes"], ir.Value]]
    ) -> Sequence["Lanes"]:
        """Run `values, again = body(turn, values)` at least once, counting turns from 0, and return the values."""
        builder, before = self.builder, self.builder.block
        loop, after = builder.append_basic_block(), builder.append_basic_block()
        builder.branch(loop)
        builder.position_at_end(loop)
        turn = builder.phi(INDEX)
        carried = [
            Lanes(self, builder.phi(self.vector), value.tangent and Lanes(self, builder.phi(self.vector)))
            for value in initial
        ]
        updated, again = body(turn, carried)
        turn.add_incoming(INDEX(0), before)
        turn.add_incoming(builder.add(turn, INDEX(1)), builder.block)
        for block, values in ((before, initial), (builder.block, updated)):
            for variable, value in zip(carried, values, strict=True):
                variable.ir.add_incoming(value.ir, block)
                if variable.tangent:
                    variable.tangent.ir.add_incoming(value.derivative().ir, block)
        builder.cbranch(again, loop, after)
        builder.position_at_end(after)
        return updated


class Mask:
    """One truth value per lane."""

    def __init__(self, code: Code, value: ir.Value) -> None:
        self.code, self.ir = code, value

    def __and__(self, other: "Mask") -> "Mask":
        return Mask(self.code, self.code.builder.and_(self.ir, other.ir))

    def __invert__(self) -> "Mask":
        return Mask(self.code, self.code.builder.not_(self.ir))

    def any(self) -> ir.Value:
        """Whether any lane is true."""
        return self.code.call(f"llvm.vector.reduce.or.v{self.code.lanes}i1", ir.IntType(1), self.ir)

    def choose(self, yes: "Lanes | float", no: "Lanes | float" = 0) -> "Lanes":
        """`yes` in the lanes that are true and `no` in the others. What is not chosen may be NaN."""
        yes, no = self.code.constant(yes), self.code.constant(no)
        tangent = self.choose(yes.derivative(), no.derivative()) if yes.tangent or no.tangent else None
        return Lanes(self.code, self.code.builder.select(self.ir, yes.ir, no.ir), tangent)


class Lanes:
    """One float per lane, and optionally its derivative in some direction."""

    def __init__(self, code: Code, value: ir.Value, tangent: "Lanes | None" = None) -> None:
        self.code, self.ir, self.tangent = code, value, tangent

    def moving(self, tangent: "Lanes | None") -> "Lanes":
        """This value with another tangent."""
        return Lanes(self.code, self.ir, tangent)

    def fixed(self) -> "Lanes":
        """This value as a constant."""
        return self.moving(None)

    def derivative(self) -> "Lanes":
        """The tangent, which is zero for a constant."""
        return self.tangent or self.code.constant(0)

    def __add__(self, other: "Lanes | float") -> "Lanes":
        other = self.code.constant(other)
        return Lanes(
            self.code, self.code.builder.fadd(self.ir, other.ir, flags=_FUSE), _sum(self.tangent, other.tangent)
        )

    def __neg__(self) -> "Lanes":
        return Lanes(self.code, self.code.builder.fneg(self.ir), self.tangent and -self.tangent)

    def __sub__(self, other: "Lanes | float") -> "Lanes":
        return self + -other

    def __rsub__(self, other: float) -> "Lanes":
        return -self + other

    def __mul__(self, other: "Lanes | float") -> "Lanes":
        other = self.code.constant(other)
        tangent = _sum(self.tangent and self.tangent * other.fixed(), other.tangent and other.tangent * self.fixed())
        return Lanes(self.code, self.code.builder.fmul(self.ir, other.ir, flags=_FUSE), tangent)

    __radd__, __rmul__ = __add__, __mul__

    def __gt__(self, other: "Lanes | float") -> Mask:
        return self._compare(">", other)

    def __ge__(self, other: "Lanes | float") -> Mask:
        return self._compare(">=", other)

    def __lt__(self, other: "Lanes | float") -> Mask:
        return self._compare("<", other)

    def at_least(self, other: "Lanes | float") -> "Lanes":
        """The larger of the two, or `other` if either is NaN."""
        return (self > other).choose(self, other)

    def at_most(self, other: "Lanes | float") -> "Lanes":
        """The smaller of the two, or `other` if either is NaN."""
        return (self < other).choose(self, other)

    def __abs__(self) -> "Lanes":
        size = self._intrinsic("fabs")
        return size.moving(self.tangent and (size > 0).choose(self.tangent.times_sign(self)))

    def times_sign(self, other: "Lanes") -> "Lanes":
        """This value, negated where the sign bit of `other` is set."""
        code, bits = self.code, 8 * self.code.itemsize
        integers = ir.VectorType(ir.IntType(bits), code.lanes)
        sign = code.builder.and_(code.builder.bitcast(other.ir, integers), integers([1 << (bits - 1)] * code.lanes))
        flipped = code.builder.xor(code.builder.bitcast(self.ir, integers), sign)
        return Lanes(code, code.builder.bitcast(flipped, code.vector), self.tangent and self.tangent.times_sign(other))

    def root(self) -> "Lanes":
        """The square root, as a constant."""
        return self._intrinsic("sqrt")

    def inverse(self) -> "Lanes":
        """`1 / self`."""
        result = Lanes(self.code, self.code.builder.fdiv(self.code.constant(1).ir, self.ir))
        return result.moving(self.tangent and -(self.tangent * result * result))

    def over_root(self, top: "Lanes | float") -> "Lanes":
        """`top / √self`, which is not finite at zero."""
        value, top = self.fixed(), self.code.constant(top)
        if self.code.has_estimates:
            # A 14-bit estimate and one Newton step are as exact as a root and a division, and much faster.
            guess = value._estimate("rsqrt14")
            twice = 3 - value * guess * guess
            result, inverse = (0.5 * top.fixed() * guess) * twice, (0.5 * guess) * twice
        else:
            result, inverse = (
                Lanes(self.code, self.code.builder.fdiv(x.ir, value.root().ir)) for x in (top, self.code.constant(1))
            )
        by_self = self.tangent and self.tangent * inverse * inverse * (-0.5 * result)
        return result.moving(_sum(by_self, top.tangent and top.tangent * inverse))

    def inverse_root(self) -> "Lanes":
        """`1 / √self`, for a value that is first raised to a tiny positive floor."""
        return self.at_least(self.code.epsilon**4).over_root(1)

    def rough_inverse(self) -> "Lanes":
        """`1 / self` to at least 14 bits, as a constant."""
        return self._estimate("rcp14") if self.code.has_estimates else self.fixed().inverse()

    def rough_root(self) -> "Lanes":
        """The square root to at least 14 bits, as a constant."""
        if not self.code.has_estimates:
            return self.root()
        return self.fixed() * self.at_least(self.code.epsilon**4)._estimate("rsqrt14")

    def total(self) -> ir.Value:
        """The sum of the lanes, as a double."""
        code = self.code
        total = code.call(
            f"llvm.vector.reduce.fadd.{code.suffix}", code.scalar, code.scalar(0), self.ir, flags=("reassoc",)
        )
        return code.builder.fpext(total, ir.DoubleType())

    def _compare(self, operator: str, other: "Lanes | float") -> Mask:
        return Mask(self.code, self.code.builder.fcmp_ordered(operator, self.ir, self.code.constant(other).ir))

    def _intrinsic(self, name: str) -> "Lanes":
        return Lanes(self.code, self.code.call(f"llvm.{name}.{self.code.suffix}", self.code.vector, self.ir))

    def _estimate(self, name: str) -> "Lanes":
        """An AVX-512 estimate, of one register or of each of two."""
        code, parts = self.code, []
        for start in range(0, code.lanes, 16):
            part = code.shuffle(self.ir, self.ir, range(start, start + 16))
            parts.append(code.call(f"llvm.x86.avx512.{name}.ps.512", part.type, part, part, ir.IntType(16)(-1)))
        return Lanes(code, code.shuffle(parts[0], parts[-1], range(code.lanes)))


class Components:
    """One value for each spatial axis, such as the derivatives of one channel."""

    def __init__(self, values: Iterable[Lanes]) -> None:
        self._values = tuple(values)

    def __iter__(self) -> Iterator[Lanes]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, axis: int) -> Lanes:
        return self._values[axis]

    def map(self, function: Callable[..., Lanes], *others: Any) -> "Components":
        """Apply `function` to each component, with the same component of each of `others` that has some."""
        columns = [other if isinstance(other, Components) else [other] * len(self) for other in others]
        return Components(function(*arguments) for arguments in zip(self, *columns, strict=True))

    def filled(self, value: Lanes) -> "Components":
        """`value` for each axis."""
        return Components(value for _ in self)

    def __add__(self, other: "Components | Lanes") -> "Components":
        return self.map(Lanes.__add__, other)

    def __sub__(self, other: "Components") -> "Components":
        return self.map(Lanes.__sub__, other)

    def __mul__(self, other: "Components | Lanes | float") -> "Components":
        return self.map(Lanes.__mul__, other)

    def __abs__(self) -> "Components":
        return self.map(abs)

    def sum(self) -> Lanes:
        """The sum of the components."""
        return functools.reduce(Lanes.__add__, self)

    def max(self) -> Lanes:
        """The largest component."""
        return functools.reduce(Lanes.at_least, self)

    def dot(self, other: "Components") -> Lanes:
        """The scalar product."""
        return (self * other).sum()


def _sum(left: Lanes | None, right: Lanes | None) -> Lanes | None:
    return left + right if left and right else left or right
