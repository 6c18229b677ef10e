"""Per-pixel formulas as LLVM instructions on SIMD vectors, with one pixel in each lane.

Left to itself, LLVM vectorises few of the projections, and which ones changes between versions. Code that is written
this way is vectorised by construction, on any processor.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir

from ctv_torch.backends.cpu.host import has_avx2, has_avx512
from ctv_torch.pixelwise.channels import Channels, Combine, Index, T, U
from ctv_torch.pixelwise.values import Condition, Target, Value

INDEX, INT32 = ir.IntType(64), ir.IntType(32)
_FUSED = {"+": "fadd", "-": "fsub", "*": "fmul"}
_ESTIMATES = {"inverse": "rcp", "inverse_root": "rsqrt"}


class Lanes(Target):
    """A function that is being written, and the type of its vectors."""

    #: How many real numbers a value may have.
    parts = 1

    def __init__(self, builder: ir.IRBuilder, itemsize: int, count: int) -> None:
        self.builder, self.itemsize, self.count = builder, itemsize, count
        self.scalar = ir.FloatType() if itemsize == 4 else ir.DoubleType()
        self.vector = ir.VectorType(self.scalar, count)
        self.suffix = f"v{count}f{8 * itemsize}"
        self.epsilon, self.tiny = float(np.finfo(f"f{itemsize}").eps), float(np.finfo(f"f{itemsize}").tiny)
        self.has_estimates = itemsize == 4 and has_avx2()

    def literal(self, number: float) -> ir.Value:
        return ir.Constant(self.vector, [number] * self.count)

    def arithmetic(self, operator: str, left: ir.Value, right: ir.Value) -> ir.Value:
        if operator in _FUSED:
            return getattr(self.builder, _FUSED[operator])(left, right, flags=("contract",))
        if operator in ("/", "&"):
            return (self.builder.fdiv if operator == "/" else self.builder.and_)(left, right)
        return self.builder.fcmp_ordered(operator, left, right)

    def function(self, name: str, argument: ir.Value) -> ir.Value:
        if name in ("negate", "not"):
            return (self.builder.fneg if name == "negate" else self.builder.not_)(argument)
        return self.call(f"llvm.{'fabs' if name == 'abs' else name}.{self.suffix}", self.vector, argument)

    def select(self, mask: ir.Value, yes: ir.Value, no: ir.Value) -> ir.Value:
        return self.builder.select(mask, yes, no)

    def times_sign(self, raw: ir.Value, other: ir.Value) -> ir.Value:
        builder, bits = self.builder, 8 * self.itemsize
        integers = ir.VectorType(ir.IntType(bits), self.count)
        sign = builder.and_(builder.bitcast(other, integers), integers([1 << (bits - 1)] * self.count))
        return builder.bitcast(builder.xor(builder.bitcast(raw, integers), sign), self.vector)

    def estimate(self, name: str, raw: ir.Value) -> ir.Value:
        """Register by register."""
        parts, width = [], 16 if has_avx512() else 8
        for start in range(0, self.count, width):
            part = self.shuffle(raw, raw, range(start, start + width))
            if has_avx512():
                intrinsic = f"llvm.x86.avx512.{_ESTIMATES[name]}14.ps.512"
                parts.append(self.call(intrinsic, part.type, part, part, ir.IntType(16)(-1)))
            else:
                parts.append(self.call(f"llvm.x86.avx.{_ESTIMATES[name]}.ps.256", part.type, part))
        while len(parts) > 1:
            pairs = zip(parts[::2], parts[1::2], strict=True)
            parts = [self.shuffle(left, right, range(2 * left.type.count)) for left, right in pairs]
        return parts[0]

    def repeat(
        self, initial: Sequence[Value], body: Callable[[list[Value]], tuple[Sequence[Value], Condition]], most: int
    ) -> Sequence[Value]:
        def turn(number: ir.Value, values: list[Value]) -> tuple[Sequence[Value], ir.Value]:
            updated, unsettled = body(values)
            some = self.call(f"llvm.vector.reduce.or.v{self.count}i1", ir.IntType(1), unsettled.raw)
            return updated, self.builder.and_(some, self.builder.icmp_signed("<", number, INDEX(most - 1)))

        return self.loop(initial, turn)

    def loop(
        self, initial: Sequence[Value], body: Callable[[ir.Value, list[Value]], tuple[Sequence[Value], ir.Value]]
    ) -> Sequence[Value]:
        """Run `values, again = body(turn, values)` at least once, counting turns from 0, and return the values."""
        builder, before = self.builder, self.builder.block
        loop, after = builder.append_basic_block(), builder.append_basic_block()
        # Making a derivative can take instructions, which must come before the loop.
        entering = [value.tangent and value.derivative() for value in initial]
        builder.branch(loop)
        builder.position_at_end(loop)
        turn = builder.phi(INDEX)
        carried = [
            self.value(builder.phi(value.raw.type), value.tangent and self.value(builder.phi(value.raw.type)))
            for value in initial
        ]
        updated, again = body(turn, carried)
        turn.add_incoming(INDEX(0), before)
        turn.add_incoming(builder.add(turn, INDEX(1)), builder.block)
        for variable, first, tangent, last in zip(carried, initial, entering, updated, strict=True):
            variable.raw.add_incoming(first.raw, before)
            variable.raw.add_incoming(last.raw, builder.block)
            if variable.tangent and tangent:
                variable.tangent.raw.add_incoming(tangent.raw, before)
                variable.tangent.raw.add_incoming(last.derivative().raw, builder.block)
        builder.cbranch(again, loop, after)
        builder.position_at_end(after)
        return updated

    def split(self, raw: ir.Value) -> list[ir.Value]:
        """A vector for each of the `parts`."""
        return [raw]

    def joined(self, *parts: ir.Value) -> ir.Value:
        """The value with these parts."""
        return parts[0]

    def units(self) -> list[Value]:
        """The value that is one in each of the `parts`."""
        return [self.constant(1)]

    def window(self, left: ir.Value, right: ir.Value, start: int) -> ir.Value:
        """The lanes from `start` on, of `left` followed by `right`."""
        return self.shuffle(left, right, range(start, start + self.count))

    def before(self, limit: ir.Value) -> Condition:
        """The lanes whose number is less than `limit`. Loading this from a table spares the busy vector units."""
        builder, element = self.builder, ir.IntType(8 * self.itemsize)
        table = builder.module.globals.get("lane_flags")
        if table is None:
            table = ir.GlobalVariable(builder.module, ir.ArrayType(element, 2 * self.count), "lane_flags")
            table.initializer = table.value_type([-1] * self.count + [0] * self.count)
            table.linkage, table.global_constant = "private", True
        chosen = self.call(
            "llvm.smin.i64", INDEX, self.call("llvm.smax.i64", INDEX, limit, INDEX(0)), INDEX(self.count)
        )
        flags, address = (
            ir.VectorType(element, self.count),
            self.offset(table, builder.sub(INDEX(self.count), chosen), self.itemsize),
        )
        return Condition(self, builder.icmp_signed("<", builder.load(address, typ=flags, align=1), flags(None)))

    def all(self, condition: Condition) -> ir.Value:
        """Whether it holds in every lane."""
        return self.call(f"llvm.vector.reduce.and.v{self.count}i1", ir.IntType(1), condition.raw)

    def offset(self, pointer: ir.Value, *factors: Index) -> ir.Value:
        """`pointer` plus as many bytes as the product of `factors`."""
        product = INDEX(1)
        for factor in factors:
            product = self.builder.mul(product, INDEX(factor) if isinstance(factor, int) else factor)
        return self.builder.gep(pointer, [product], source_etype=ir.IntType(8))

    def member(self, record: ir.Value, dtype: np.dtype, name: str) -> ir.Value:
        """Load a member of one of the `records`."""
        assert dtype.fields
        kind, offset = dtype.fields[name][:2]
        return self.builder.load(self.offset(record, offset), typ=INDEX if kind.kind == "i" else ir.DoubleType())

    def power_of_two(self, value: Value) -> tuple[Value, Value]:
        """The largest that isn't above a positive `value`, and its inverse."""
        builder, integers = self.builder, ir.VectorType(ir.IntType(8 * self.itemsize), self.count)
        exponent, one = (builder.bitcast(self.literal(number), integers) for number in (math.inf, 1.0))
        bits = builder.and_(builder.bitcast(value.raw, integers), exponent)
        power, inverse = (builder.bitcast(x, self.vector) for x in (bits, builder.sub(builder.add(one, one), bits)))
        return self.value(power), self.value(inverse)

    def number(self, double: ir.Value) -> Value:
        """A double, in every lane."""
        return self.value(self.spread(self.builder.fptrunc(double, self.scalar)))

    def spread(self, scalar: ir.Value) -> ir.Value:
        """A vector with `scalar` in every lane."""
        empty = ir.Constant(ir.VectorType(scalar.type, self.count), None)
        first = self.builder.insert_element(empty, scalar, INT32(0))
        return self.shuffle(first, first, [0] * self.count)

    def shuffle(self, left: ir.Value, right: ir.Value, picks: Sequence[int]) -> ir.Value:
        """Pick lanes from `left` followed by `right`."""
        return self.builder.shuffle_vector(left, right, ir.Constant(ir.VectorType(INT32, len(picks)), list(picks)))

    def total(self, value: Value) -> ir.Value:
        """The sum of the lanes, as a double."""
        name = f"llvm.vector.reduce.fadd.{self.suffix}"
        total = self.call(name, self.scalar, self.scalar(0), value.raw, flags=("reassoc",))
        return self.builder.fpext(total, ir.DoubleType())

    def call(self, name: str, result: ir.Type, *arguments: ir.Value, flags: tuple[str, ...] = ()) -> ir.Value:
        """Call an LLVM intrinsic."""
        module = self.builder.module
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        function = module.globals.get(name) or ir.Function(module, signature, name)
        return self.builder.call(function, arguments, fastmath=flags)


class LoopedChannels(Channels[T]):
    """Channels whose `count` is known only at run time.

    Each sum or maximum becomes a loop that computes its terms on the way, so one compiled function serves every count
    above one, and needs no scratch memory.
    """

    target: Lanes

    def over(self, value: Callable[[Index], U]) -> Channels[U]:
        return LoopedChannels(self.target, self.count, value)

    def fold(self, terms: Callable[[T], Sequence[Value]], combine: Combine = Value.__add__) -> Sequence[Value]:
        builder = self.target.builder

        def turn(done: ir.Value, totals: list[Value]) -> tuple[list[Value], ir.Value]:
            more = terms(self[builder.add(done, INDEX(1))])
            again = builder.icmp_signed("<", builder.add(done, INDEX(2)), self.count)
            return [combine(total, term) for total, term in zip(totals, more, strict=True)], again

        return self.target.loop(terms(self[0]), turn)
