"""Loops, integers and memory for functions that are written directly in LLVM, which compiles far sooner than Numba."""

import contextlib
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np
from llvmlite import ir

from ctv_torch.backends.cpu.host import is_x86
from ctv_torch.backends.cpu.lanes import INDEX, INT32, Lanes
from ctv_torch.pixelwise.values import Value

_FLUSH_TO_ZERO = 0x8040
Operand: TypeAlias = "Integer | int"


class Integer:
    """A number or an address that is known at run time. Comparisons give LLVM's truth values."""

    def __init__(self, builder: ir.IRBuilder, raw: ir.Value) -> None:
        self.builder, self.raw = builder, raw

    def __add__(self, other: Operand) -> "Integer":
        return Integer(self.builder, self.builder.add(self.raw, _raw(other)))

    def __sub__(self, other: Operand) -> "Integer":
        return Integer(self.builder, self.builder.sub(self.raw, _raw(other)))

    def __mul__(self, other: Operand) -> "Integer":
        return Integer(self.builder, self.builder.mul(self.raw, _raw(other)))

    def __floordiv__(self, other: Operand) -> "Integer":
        return Integer(self.builder, self.builder.sdiv(self.raw, _raw(other)))

    def __mod__(self, other: Operand) -> "Integer":
        return Integer(self.builder, self.builder.srem(self.raw, _raw(other)))

    def __lt__(self, other: Operand) -> ir.Value:
        return self.builder.icmp_signed("<", self.raw, _raw(other))

    def __ge__(self, other: Operand) -> ir.Value:
        return self.builder.icmp_signed(">=", self.raw, _raw(other))

    def at_most(self, other: Operand) -> "Integer":
        """The smaller of the two."""
        return Integer(self.builder, self.builder.select(self < other, self.raw, _raw(other)))

    def at_least(self, other: Operand) -> "Integer":
        """The larger of the two."""
        return Integer(self.builder, self.builder.select(self >= other, self.raw, _raw(other)))

    def within(self, start: Operand, stop: Operand) -> ir.Value:
        """Whether it is at least `start`, and less than `stop`."""
        return self.builder.and_(self >= start, self < stop)

    def pointer(self) -> ir.Value:
        """This address, as a pointer."""
        return self.builder.inttoptr(self.raw, ir.PointerType())

    def integer_there(self) -> "Integer":
        """Load the integer at this address."""
        return Integer(self.builder, self.builder.load(self.pointer(), typ=INDEX))

    def claim(self) -> "Integer":
        """Add one to the integer at this address, atomically, and return what it was."""
        counter = self.builder.inttoptr(self.raw, INDEX.as_pointer())
        return Integer(self.builder, self.builder.atomic_rmw("add", counter, INDEX(1), "monotonic"))


def _raw(number: Operand) -> ir.Value:
    return number.raw if isinstance(number, Integer) else INDEX(number)


class Routine:
    """A function of some integers that is being written. Its floats have `itemsize` bytes, and come in `lanes`."""

    def __init__(self, module: ir.Module, name: str, arguments: int, itemsize: int, lanes: int) -> None:
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [INDEX] * arguments), name)
        function.attributes.add("nounwind")
        self.builder, self.itemsize = ir.IRBuilder(function.append_basic_block()), itemsize
        self.arguments = [Integer(self.builder, argument) for argument in function.args]
        self.lanes, self.one_lane = Lanes(self.builder, itemsize, lanes), Lanes(self.builder, itemsize, 1)

    def integers(self, address: Integer, dtype: np.dtype) -> dict[str, Integer]:
        """Load the integer members of a record."""
        names = [name for name in dtype.names or () if dtype[name].kind == "i"]
        return {name: Integer(self.builder, self.lanes.member(address.pointer(), dtype, name)) for name in names}

    @contextlib.contextmanager
    def loop(self, start: Operand, stop: Operand, step: int = 1) -> Iterator[Integer]:
        """The block is the body of a loop over `range(start, stop, step)`."""
        builder, before = self.builder, self.builder.block
        test, body, after = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        counter = Integer(builder, builder.phi(INDEX))
        counter.raw.add_incoming(_raw(start), before)
        builder.cbranch(counter < stop, body, after)
        builder.position_at_end(body)
        yield counter
        counter.raw.add_incoming((counter + step).raw, builder.block)
        builder.branch(test)
        builder.position_at_end(after)

    @contextlib.contextmanager
    def tasks(self, counter: Integer, count: Integer) -> Iterator[Integer]:
        """The block runs for each task that this thread claims at the address `counter`, with denormals flushed."""
        builder = self.builder
        mode = swap_float_mode(builder, INDEX(-1))
        claim, work, done = (builder.append_basic_block() for _ in range(3))
        builder.branch(claim)
        builder.position_at_end(claim)
        task = counter.claim()
        builder.cbranch(task < count, work, done)
        builder.position_at_end(work)
        yield task
        builder.branch(claim)
        builder.position_at_end(done)
        swap_float_mode(builder, mode)

    def span(self, start: Operand, stop: Integer) -> Iterator[tuple[Lanes, Integer]]:
        """The body of a `for` over this is written twice: for whole vectors, and for the single values that remain."""
        rest = stop - (stop - start).at_least(0) % self.lanes.count
        with self.loop(start, rest, self.lanes.count) as place:
            yield self.lanes, place
        with self.loop(rest, stop) as place:
            yield self.one_lane, place

    def load(self, lanes: Lanes, array: Integer, place: Operand) -> Value:
        """The floats from `place` on in the array at an address."""
        return lanes.value(self.builder.load(self.address(array, place).pointer(), typ=lanes.vector, align=1))

    def store(self, array: Integer, place: Operand, value: Value) -> None:
        """The inverse of `load`."""
        self.builder.store(value.raw, self.address(array, place).pointer(), align=1)

    def add_to(self, array: Integer, place: Operand, value: Value) -> None:
        """Add to the floats from `place` on."""
        self.store(array, place, self.load(value.target, array, place) + value)  # type: ignore[arg-type]

    def gather(self, lanes: Lanes, array: Integer, places: list[Integer]) -> Value:
        """One float for each lane. Single loads are as fast as a gather instruction, which some processors lack."""
        vector = lanes.vector(ir.Undefined)
        for lane, place in enumerate(places):
            number = self.builder.load(self.address(array, place).pointer(), typ=lanes.scalar)
            vector = self.builder.insert_element(vector, number, INT32(lane))
        return lanes.value(vector)

    def scatter_add(self, array: Integer, places: list[Integer], source: Integer) -> None:
        """Add the floats at the address `source` to those at `places`, which may repeat."""
        for lane, place in enumerate(places):
            self.add_to(array, place, self.load(self.one_lane, source, lane))

    def prefetch(self, array: Integer, place: Operand) -> None:
        """Start to fetch a float into the second cache. It need not exist."""
        pointer = self.address(array, place).pointer()
        self.lanes.call("llvm.prefetch.p0", ir.VoidType(), pointer, INT32(0), INT32(2), INT32(1))

    def address(self, array: Integer, place: Operand) -> Integer:
        """Where a float of an array is."""
        return array + place * self.itemsize


def swap_float_mode(builder: ir.IRBuilder, mode: ir.Value) -> ir.Value:
    """Set this thread's floating-point mode and return the old one. A negative mode means: flush denormals to zero.

    Denormals appear where an iteration has converged, and many x86 processors take a hundred cycles over each.
    """
    if not is_x86():
        return mode
    slot, bytes_ = builder.alloca(INT32), ir.IntType(8).as_pointer()

    def transfer(name: str) -> None:
        signature = ir.FunctionType(ir.VoidType(), [bytes_])
        function = builder.module.globals.get(name) or ir.Function(builder.module, signature, name)
        builder.call(function, [builder.bitcast(slot, bytes_)])

    transfer("llvm.x86.sse.stmxcsr")
    old, flush = builder.load(slot), builder.icmp_signed("<", mode, mode.type(0))
    builder.store(builder.select(flush, builder.or_(old, INT32(_FLUSH_TO_ZERO)), builder.trunc(mode, INT32)), slot)
    transfer("llvm.x86.sse.ldmxcsr")
    return builder.zext(old, mode.type)
