"""A planar kernel's view of memory. It makes one pass over contiguous tensors, with no workspace in between.

Every buffer is `(planes, slots, rows, width)`, where the rows run through all but the last spatial axis. Threads claim
blocks of rows. No kernel loads a neighbour from a buffer that it stores to, so the blocks may run in any order.
"""

from collections.abc import Callable, Sequence

from llvmlite import ir

from ctv_torch.backends.cpu import memory, records
from ctv_torch.backends.cpu.complex_lanes import ComplexLanes
from ctv_torch.backends.cpu.lanes import INDEX, Lanes, LoopedChannels
from ctv_torch.backends.cpu.variant import PlanarVariant
from ctv_torch.pixelwise.channels import Channels, Components, Index, Jacobian
from ctv_torch.pixelwise.values import Condition, Value

_POINTER = ir.PointerType()


class Planar:
    """A kernel that is being written, at one vector of pixels. Its argument is a `records.PLANAR_JOB`."""

    def __init__(self, module: ir.Module, name: str, variant: PlanarVariant) -> None:
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), [_POINTER]), name)
        function.attributes.add("nounwind")
        self.variant, self._builder = variant, ir.IRBuilder(function.append_basic_block())
        self.lanes = (ComplexLanes if variant.complex else Lanes)(self._builder, variant.itemsize, variant.lanes)
        self._address = function.args[0]
        self._job = {
            name: self.lanes.member(self._address, records.PLANAR_JOB, name) for name in records.PLANAR_JOB.names or ()
        }
        self._channel_count: Index = variant.channels or self._job["channels"]
        self.parameter = self.lanes.number(self._job["parameter"])

    def for_each_vector(self, body: Callable[["Planar"], Sequence[Value] | None]) -> None:
        """Finish the kernel with the loops over its tasks. What `body` returns goes into each task's two sums."""
        builder, lanes, job = self._builder, self.lanes, self._job
        claim, work, done = (builder.append_basic_block() for _ in range(3))
        builder.branch(claim)
        builder.position_at_end(claim)
        task = builder.atomic_rmw("add", builder.bitcast(self._address, INDEX.as_pointer()), INDEX(1), "monotonic")
        builder.cbranch(builder.icmp_signed("<", task, job["tasks"]), work, done)
        builder.position_at_end(work)
        self._plane = builder.udiv(task, job["blocks"])
        self._sample = builder.udiv(self._plane, job["groups"])
        numbers = lanes.offset(self._pointer("numbers"), self._plane, records.PLANAR_NUMBERS.itemsize)
        #: The plane's `records.PLANAR_NUMBERS`.
        self.numbers = {x: lanes.number(lanes.member(numbers, records.PLANAR_NUMBERS, x)) for x in ("weight", "step")}
        first = builder.mul(builder.urem(task, job["blocks"]), job["block_rows"])
        stop = lanes.call("llvm.smin.i64", INDEX, builder.add(first, job["block_rows"]), job["rows"])

        def row(turn: ir.Value, totals: list[Value]) -> tuple[Sequence[Value], ir.Value]:
            self._row = builder.add(first, turn)
            self._locate_row()
            return lanes.loop(totals, vector), builder.icmp_signed("<", builder.add(self._row, INDEX(1)), stop)

        def vector(turn: ir.Value, totals: list[Value]) -> tuple[Sequence[Value], ir.Value]:
            self._column = builder.mul(turn, INDEX(lanes.count))
            self._pixel = builder.add(builder.mul(self._row, job["width"]), self._column)
            self._remaining = builder.sub(job["width"], self._column)
            self._inside = lanes.before(self._remaining)
            for place, term in enumerate(body(self) or ()):
                totals = [*totals[:place], totals[place] + self._inside.choose(term), *totals[place + 1 :]]
            return totals, builder.icmp_signed(">", self._remaining, INDEX(lanes.count))

        for place, total in enumerate(lanes.loop([lanes.constant(0)] * 2, row)):
            builder.store(lanes.total(total), lanes.offset(lanes.offset(self._pointer("sums"), task, 16), 8 * place))
        builder.branch(claim)
        builder.position_at_end(done)
        builder.ret_void()

    def channels(self) -> Channels[Index]:
        """The channels' numbers."""
        return (Channels if self.variant.channels else LoopedChannels)(self.lanes, self._channel_count, lambda c: c)

    def weight(self) -> Value:
        """The plane's weight, or its sample's map of them. The samples' maps are `map_stride` bytes apart."""
        lanes = self.lanes
        if not self.variant.weight_map:
            return self.numbers["weight"]
        first = lanes.offset(self._pointer("weight"), self._sample, self._job["map_stride"])
        return lanes.value(memory.read(lanes, lanes.offset(first, self._pixel, lanes.itemsize), self._inside, 1)[0])

    def jacobian(self, buffer: str) -> Jacobian:
        """Load `(planes, C, D, pixels)`."""
        return self._matrix(lambda c, entry: self._load(self._entry(buffer, c, entry), self._inside))

    def gradient(self, buffer: str) -> Jacobian:
        """The gradient of an image `(planes, C, pixels)`."""

        def difference(c: Index, axis: int) -> Value:
            here, exists = self._slot(buffer, c, self._channel_count), self._has_next(axis)
            change = self._load(self._moved(here, axis, 1), exists) - self._load(here, self._inside)
            return exists.choose(change) * self._inverse_spacing(axis)

        return self._matrix(difference)

    def adjoint(self, buffer: str) -> Channels[Value]:
        """The gradient's adjoint, of Jacobians."""

        def difference(c: Index, axis: int) -> Value:
            here = self._entry(buffer, c, axis)
            change = self._load(self._moved(here, axis, -1), self._has_previous(axis)) - self._load(
                here, self._has_next(axis)
            )
            return change * self._inverse_spacing(axis)

        return self._matrix(difference).map(lambda terms: terms.sum())

    def store_scalar(self, buffer: str, value: Value) -> None:
        """Store real numbers in `(planes, pixels)`."""
        self._store(self._slot(buffer, 0, 1, parts=1), [value.raw])

    def store(self, buffer: str, values: Channels[Value] | Jacobian) -> None:
        """Store an image or Jacobians."""

        def store_channel(c: Index) -> Sequence[Value]:
            row = values[c]
            if isinstance(row, Value):
                self._store(self._slot(buffer, c, self._channel_count), self.lanes.split(row.raw))
            else:
                for entry, value in enumerate(row):
                    self._store(self._entry(buffer, c, entry), self.lanes.split(value.raw))
            return ()

        self.channels().fold(store_channel)

    def _locate_row(self) -> None:
        """For each axis but the last: the pixels between neighbours, and whether there is one before and after."""
        builder, rest, stride = self._builder, self._row, self._job["width"]
        self._axes: dict[int, tuple[ir.Value, ir.Value, ir.Value]] = {}
        for axis in reversed(range(min(self.variant.entries, records.MOST_AXES) - 1)):
            size = self._job[f"size_{axis}"]
            place, rest = builder.urem(rest, size), builder.udiv(rest, size)
            after = builder.icmp_signed("<", builder.add(place, INDEX(1)), size)
            self._axes[axis], stride = (
                (stride, builder.icmp_signed(">", place, INDEX(0)), after),
                builder.mul(stride, size),
            )

    def _has_next(self, axis: int) -> Condition:
        if axis in self._axes:
            return self.lanes.before(self._builder.select(self._axes[axis][2], self._remaining, INDEX(0)))
        return self.lanes.before(self._builder.sub(self._remaining, INDEX(1)))

    def _has_previous(self, axis: int) -> Condition:
        if axis in self._axes:
            return self.lanes.before(self._builder.select(self._axes[axis][1], self._remaining, INDEX(0)))
        return self._inside & ~self.lanes.before(self._builder.sub(INDEX(1), self._column))

    def _moved(self, address: ir.Value, axis: int, direction: int) -> ir.Value:
        stride = self._axes[axis][0] if axis in self._axes else 1
        return self.lanes.offset(address, stride, direction * self.lanes.parts * self.lanes.itemsize)

    def _inverse_spacing(self, axis: int) -> Value:
        return self.lanes.number(self._job[f"inverse_spacing_{axis}"])

    def _matrix(self, entry: Callable[[Index, int], Value]) -> Jacobian:
        return self.channels().map(lambda c: Components(entry(c, k) for k in range(self.variant.entries)))

    def _pointer(self, buffer: str) -> ir.Value:
        return self._builder.inttoptr(self._job[buffer], _POINTER)

    def _slot(self, buffer: str, slot: Index, *slots: Index, parts: int = 0) -> ir.Value:
        """These pixels in one slot of their plane, which has the product of `slots`."""
        lanes, pixels = self.lanes, self._job["pixels"]
        size = (parts or lanes.parts) * lanes.itemsize
        plane = lanes.offset(self._pointer(buffer), self._plane, *slots, pixels, size)
        return lanes.offset(lanes.offset(plane, slot, pixels, size), self._pixel, size)

    def _entry(self, buffer: str, channel: Index, entry: int) -> ir.Value:
        lanes, count = self.lanes, self.variant.entries
        first = self._slot(buffer, entry, self._channel_count, count)
        return lanes.offset(first, channel, self._job["pixels"], count * lanes.parts * lanes.itemsize)

    def _load(self, address: ir.Value, mask: Condition) -> Value:
        return self.lanes.value(self.lanes.joined(*memory.read(self.lanes, address, mask, self.lanes.parts)))

    def _store(self, address: ir.Value, parts: Sequence[ir.Value]) -> None:
        memory.write(self.lanes, address, self._inside, parts)
