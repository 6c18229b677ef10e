"""A row function's view of memory: its arguments, its cells and their neighbours."""

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir

from ctv_torch.backends.cpu import records
from ctv_torch.backends.cpu.complex_lanes import ComplexLanes
from ctv_torch.backends.cpu.host import has_avx512
from ctv_torch.backends.cpu.lanes import INDEX, INT32, Lanes, LoopedChannels
from ctv_torch.backends.cpu.variant import Slots, Variant, is_factor, jacobian_slots, own_bytes, state_slots, tape_slots
from ctv_torch.pixelwise.channels import Channels, Components, Index
from ctv_torch.pixelwise.values import Condition, Value

_POINTER, _DOUBLE = ir.PointerType(), ir.DoubleType()
_RECORDS: dict[str, np.dtype] = {"job": records.JOB, "plane": records.PLANE, "stage": records.STAGE}
_TAPE_LEAD_BYTES = 2048


class Row:
    """A row function that is being written. Its signature is `records.ROW_POINTERS`, then `records.ROW_COUNTS`."""

    def __init__(self, module: ir.Module, name: str, variant: Variant, adjoint: bool) -> None:
        types = [_POINTER] * len(records.ROW_POINTERS) + [INDEX] * len(records.ROW_COUNTS)
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), types), name)
        function.attributes.add("nounwind")
        self.arguments = dict(zip(records.ROW_POINTERS + records.ROW_COUNTS, function.args, strict=True))
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.lanes = (ComplexLanes if variant.complex else Lanes)(self.builder, variant.itemsize, variant.lanes)
        self.offset = self.lanes.offset
        #: The sizes of a slot that the channels share, and of one of their own.
        self.vector_bytes, self.own_bytes = variant.itemsize * variant.lanes, own_bytes(variant)
        self.variant, self.slots = variant, state_slots(variant, adjoint)
        self.channel_count: Index = variant.channels or self.read("job", "channels")
        self.inverse_spacing = [self.number("job", f"inverse_spacing_{axis}") for axis in range(variant.dims)]
        #: Each penalty's weight, unless that is a map, and the parameter of its function.
        self.weights, self.parameters = self.numbers("weight"), self.numbers("parameter")
        side = variant.channels * any(penalty.mixed for penalty in variant.penalties)
        #: The matrix that mixes the image's channels, if any.
        self.color = [[self.number("job", f"color_{i * side + j}") for j in range(side)] for i in range(side)]

    def read(self, record: str, name: str) -> ir.Value:
        """A member of the job, plane or stage."""
        return self.lanes.member(self.arguments[record], _RECORDS[record], name)

    def number(self, record: str, name: str) -> Value:
        """A float member of the job, plane or stage, in every lane."""
        return self.lanes.number(self.read(record, name))

    def numbers(self, name: str) -> list[Value]:
        """A float that the plane has for each penalty."""
        return [self.number("plane", f"{name}_{number}") for number in range(len(self.variant.penalties))]

    def parts(self, slot: str) -> int:
        """How many real numbers a slot has for each pixel."""
        return 1 if slot in self.slots.shared or is_factor(slot) else self.lanes.parts

    def channels(self) -> Channels[Index]:
        """The channels' numbers."""
        return (Channels if self.variant.channels else LoopedChannels)(self.lanes, self.channel_count, lambda c: c)

    def for_each_cell(self, body: Callable[["Pixels"], Sequence[Value]], sums: int = 0) -> None:
        """Add a loop over the row. What `body` returns for owned pixels goes into the sums."""
        builder, lanes, entry = self.builder, self.lanes, self.builder.block
        blank = builder.inttoptr(self.read("job", "blank_row"), _POINTER)

        def turn(number: ir.Value, totals: list[Value]) -> tuple[list[Value], ir.Value]:
            left = builder.phi(_POINTER)
            pixels = Pixels(self, number, left)
            terms = zip(totals, body(pixels), strict=True)
            totals = [total + pixels.owned.choose(term) for total, term in terms]
            left.add_incoming(blank, entry)  # Nothing flows into the first column.
            left.add_incoming(pixels.here.pointer, builder.block)
            return totals, builder.icmp_signed(
                "<", builder.add(pixels.start, INDEX(lanes.count)), self.arguments["width"]
            )

        for place, total in enumerate(lanes.loop([lanes.constant(0)] * sums, turn)):
            pointer = self.offset(self.arguments["sums"], 8 * place)
            builder.store(builder.fadd(builder.load(pointer, typ=_DOUBLE), lanes.total(total)), pointer)


class Cell:
    """One cell in memory, indexed by a slot's name and a channel."""

    def __init__(self, row: Row, slots: Slots, pointer: ir.Value, alignment: int = 32) -> None:
        self.row, self.slots, self.pointer, self._alignment = row, slots, pointer, alignment

    def shifted(self, lanes: int) -> "Cell":
        """A view for loading, in which each slot starts `lanes` later. What then lies outside the slot is junk."""
        size = self.row.lanes.itemsize
        return Cell(self.row, self.slots, self.row.offset(self.pointer, lanes * size), size)

    def moved(self, cells: Index) -> "Cell":
        """The cell that lies `cells` further along the row."""
        row = self.row
        pointer = row.offset(self.pointer, cells, len(self.slots.shared) * row.vector_bytes)
        return Cell(row, self.slots, row.offset(pointer, cells, row.channel_count, len(self.slots.own) * row.own_bytes))

    def get(self, name: str, channel: Index = 0) -> Value:
        """Load a slot."""
        lanes, addresses = self.row.lanes, self._addresses(name, channel)
        return lanes.value(
            lanes.joined(*[lanes.builder.load(x, typ=lanes.vector, align=self._alignment) for x in addresses])
        )

    def set(self, name: str, channel: Index, value: Value) -> None:
        """Store a slot."""
        for part, address in zip(self.row.lanes.split(value.raw), self._addresses(name, channel), strict=False):
            self.row.builder.store(part, address, align=32)

    def get_components(self, name: str, channel: Index, penalty: int = 0) -> Components:
        """Load what has a component for each entry of a penalty."""
        return Components(self.get(slot, channel) for slot in jacobian_slots(self.row.variant, name, penalty))

    def set_components(self, name: str, channel: Index, value: Components, penalty: int = 0) -> None:
        """Store what has a component for each entry of a penalty."""
        for slot, component in zip(jacobian_slots(self.row.variant, name, penalty), value, strict=True):
            self.set(slot, channel, component)

    def address(self, name: str, channel: Index) -> ir.Value:
        """Where a slot is."""
        row, (shared, own) = self.row, self.slots
        if name in shared:
            return row.offset(self.pointer, shared.index(name) * row.vector_bytes)
        first = row.offset(self.pointer, channel, len(own) * row.own_bytes)
        return row.offset(first, len(shared) * row.vector_bytes + own.index(name) * row.own_bytes)

    def _addresses(self, name: str, channel: Index) -> list[ir.Value]:
        row = self.row
        return [row.offset(self.address(name, channel), part * row.vector_bytes) for part in range(row.parts(name))]


class Pixels:
    """One vector of pixels in the row, and their neighbours. The row runs along the last axis."""

    def __init__(self, row: Row, number: ir.Value, left: ir.Value) -> None:
        self.row, self.lanes, arguments = row, row.lanes, row.arguments
        self.number, self.start = number, row.builder.mul(number, INDEX(row.lanes.count))

        def cell(name: str) -> Cell:
            return Cell(row, row.slots, arguments[name]).moved(number)

        self.here, self._last_axis = cell("here"), row.variant.dims - 1
        self._earlier, self._later = [cell("above"), cell("behind")], [cell("below"), cell("beyond")]
        self._left = Cell(row, row.slots, left)
        self.tape = Cell(row, tape_slots(row.variant), arguments["side"]).moved(number)
        self.exists = self._before(arguments["width"])
        self.owned = ~self._before(arguments["first"]) & self._before(arguments["last"])

    def weight(self, penalty: int = 0) -> Value:
        """A penalty's weight at these pixels."""
        is_map = self.row.variant.penalties[penalty].weight_map
        return self.here.get(f"weight_{penalty}") if is_map else self.row.weights[penalty]

    def following(self, value: Callable[[Cell], Value], axis: int) -> Value:
        """`value(cell)` at the next pixel along an axis. A last row is its own neighbour; a last column has junk."""
        if axis < self._last_axis:
            return value(self._later[axis])
        return self._stored_window(value, self.here, self.here.moved(1), 1)

    def preceding(self, value: Callable[[Cell], Value], here: Value | None, axis: int) -> Value:
        """`value(cell)` at the pixel before along an axis, or that of zeros if there is none.

        `here` is its value at these pixels, unless that is stored already.
        """
        if axis < self._last_axis:
            return value(self._earlier[axis])
        if here is None:
            return self._stored_window(value, self._left, self.here, self.lanes.count - 1)
        return self._window(value(self._left), here, self.lanes.count - 1)

    def outside_margin(self, axis: int, margin: int) -> Condition:
        """The pixels that have at least `margin` others after them along an axis."""
        builder, arguments = self.row.builder, self.row.arguments
        if axis == self._last_axis:
            return self._before(builder.sub(arguments["width"], INDEX(margin)))
        remaining = arguments[("levels_after", "rows_after")[axis]]
        return self._before(
            builder.select(builder.icmp_signed(">=", remaining, INDEX(margin)), arguments["width"], INDEX(0))
        )

    def prefetch(self, channel: Index) -> None:
        """Start to fetch a share of the row that enters the sweep next."""
        row, size = self.row, self.row.own_bytes
        pointer = row.offset(row.arguments["upcoming"], self.number, row.channel_count, size)
        self._fetch(row.offset(pointer, channel, size), size)

    def prefetch_tape(self, channel: Index) -> None:
        """Start to fetch the tape a few cells on. A sweep reads too many tapes at once for the processor to follow."""
        first = self.tape.address(self.tape.slots.own[0], channel)
        self._fetch(self.row.offset(first, _TAPE_LEAD_BYTES), len(self.tape.slots.own) * self.row.own_bytes)

    def _fetch(self, pointer: ir.Value, size: int) -> None:
        for line in range(0, size, 64):
            address = self.row.offset(pointer, line)
            self.lanes.call("llvm.prefetch.p0", ir.VoidType(), address, INT32(0), INT32(2), INT32(1))

    def _window(self, left: Value, right: Value, start: int) -> Value:
        return self.lanes.value(self.lanes.window(left.raw, right.raw, start))

    def _stored_window(self, value: Callable[[Cell], Value], left: Cell, right: Cell, start: int) -> Value:
        """Without AVX-512, a shift across a register takes three instructions, but an unaligned load takes none."""
        lanes = self.lanes
        if has_avx512():
            return self._window(value(left), value(right), start)
        from_left = ir.VectorType(ir.IntType(1), lanes.count)(
            [lane + start < lanes.count for lane in range(lanes.count)]
        )
        return Condition(lanes, from_left).choose(value(left.shifted(start)), value(right.shifted(start - lanes.count)))

    def _before(self, limit: ir.Value) -> Condition:
        """The lanes whose column is less than `limit`."""
        return self.lanes.before(self.row.builder.sub(limit, self.start))
