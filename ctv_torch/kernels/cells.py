"""A row function's view of memory: its arguments, its cells and their neighbours."""

from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir

from ctv_torch.kernels import records
from ctv_torch.kernels.channels import Channels, Index
from ctv_torch.kernels.lanes import INDEX, INT32, Code, Components, Lanes, Mask
from ctv_torch.kernels.variant import Fields, Variant, state_fields, tape_fields

_POINTER, _DOUBLE = ir.PointerType(), ir.DoubleType()
_RECORDS: dict[str, np.dtype] = {"job": records.JOB, "plane": records.PLANE, "stage": records.STAGE}
_TAPE_LEAD_BYTES = 2048
_COUNTS = ("width", "first", "last")


class Row:
    """A row function that is being written. Its signature is `records.ROW_ARGUMENTS`."""

    def __init__(self, module: ir.Module, name: str, variant: Variant, adjoint: bool) -> None:
        types = [INDEX if argument in _COUNTS else _POINTER for argument in records.ROW_ARGUMENTS]
        function = ir.Function(module, ir.FunctionType(ir.VoidType(), types), name)
        function.attributes.add("nounwind")
        self.arguments = dict(zip(records.ROW_ARGUMENTS, function.args, strict=True))
        self.builder = ir.IRBuilder(function.append_basic_block())
        self.code = Code(self.builder, variant.itemsize, variant.lanes)
        self.variant, self.fields = variant, state_fields(variant, adjoint)
        self.channel_count: Index = variant.channels or self.read("job", "channels")
        self.inverse_spacing = Components(self.number("job", name) for name in variant.components("inverse_spacing"))
        self.weight = self.number("plane", "weight")
        table = ir.ArrayType(ir.IntType(8 * variant.itemsize), 2 * variant.lanes)
        self.lane_flags = ir.GlobalVariable(module, table, "lane_flags")
        self.lane_flags.initializer = table([-1] * variant.lanes + [0] * variant.lanes)
        self.lane_flags.linkage, self.lane_flags.global_constant = "private", True

    def read(self, record: str, name: str) -> ir.Value:
        """A field of the job, plane or stage."""
        fields = _RECORDS[record].fields
        assert fields
        dtype, offset = fields[name][:2]
        return self.builder.load(
            self.offset(self.arguments[record], offset), typ=INDEX if dtype.kind == "i" else _DOUBLE
        )

    def number(self, record: str, name: str) -> Lanes:
        """A float field of the job, plane or stage, in every lane."""
        return Lanes(self.code, self.code.spread(self.builder.fptrunc(self.read(record, name), self.code.scalar)))

    def offset(self, pointer: ir.Value, *factors: Index) -> ir.Value:
        """`pointer` plus as many bytes as the product of `factors`."""
        product = INDEX(1)
        for factor in factors:
            product = self.builder.mul(product, INDEX(factor) if isinstance(factor, int) else factor)
        return self.builder.gep(pointer, [product], source_etype=ir.IntType(8))

    def channels(self) -> Channels[Index]:
        """The channels' numbers."""
        return Channels(self.code, self.channel_count, lambda channel: channel)

    def for_each_cell(self, body: Callable[["Pixels"], Sequence[Lanes]], sums: int = 0) -> None:
        """Finish the function with a loop over the row. What `body` returns for owned pixels goes into the sums."""
        builder, code, entry = self.builder, self.code, self.builder.block
        blank = builder.inttoptr(self.read("job", "blank_row"), _POINTER)

        def turn(number: ir.Value, totals: list[Lanes]) -> tuple[list[Lanes], ir.Value]:
            left = builder.phi(_POINTER)
            pixels = Pixels(self, number, left)
            terms = zip(totals, body(pixels), strict=True)
            totals = [total + pixels.owned.choose(term) for total, term in terms]
            left.add_incoming(blank, entry)  # Nothing flows into the first column.
            left.add_incoming(pixels.here.pointer, builder.block)
            return totals, builder.icmp_signed(
                "<", builder.add(pixels.start, INDEX(code.lanes)), self.arguments["width"]
            )

        for place, total in enumerate(code.repeat([code.constant(0)] * sums, turn)):
            pointer = self.offset(self.arguments["sums"], 8 * place)
            builder.store(builder.fadd(builder.load(pointer, typ=_DOUBLE), total.total()), pointer)
        builder.ret_void()


class Cell:
    """One cell in memory, indexed by a field's name and a channel."""

    def __init__(self, row: Row, fields: Fields, pointer: ir.Value) -> None:
        self.row, self.fields, self.pointer = row, fields, pointer

    def moved(self, cells: Index) -> "Cell":
        """The cell that lies `cells` further along the row."""
        row, size = self.row, self.row.variant.vector_bytes
        pointer = row.offset(self.pointer, cells, len(self.fields.shared) * size)
        return Cell(row, self.fields, row.offset(pointer, cells, row.channel_count, len(self.fields.own) * size))

    def get(self, name: str, channel: Index = 0) -> Lanes:
        """Load a field."""
        code = self.row.code
        return Lanes(code, code.builder.load(self.address(name, channel), typ=code.vector, align=32))

    def set(self, name: str, channel: Index, value: Lanes) -> None:
        """Store a field."""
        self.row.builder.store(value.ir, self.address(name, channel), align=32)

    def get_components(self, name: str, channel: Index) -> Components:
        """Load a field that has a component for each axis."""
        return Components(self.get(part, channel) for part in self.row.variant.components(name))

    def set_components(self, name: str, channel: Index, value: Components) -> None:
        """Store a field that has a component for each axis."""
        for part, component in zip(self.row.variant.components(name), value, strict=True):
            self.set(part, channel, component)

    def address(self, name: str, channel: Index) -> ir.Value:
        """Where a field is."""
        (shared, own), size = self.fields, self.row.variant.vector_bytes
        if name in shared:
            return self.row.offset(self.pointer, shared.index(name) * size)
        return self.row.offset(
            self.row.offset(self.pointer, channel, len(own) * size), (len(shared) + own.index(name)) * size
        )


class Pixels:
    """One vector of pixels in the row, with the cells that the gradient and the divergence need."""

    def __init__(self, row: Row, number: ir.Value, left: ir.Value) -> None:
        self.row, self.code, arguments = row, row.code, row.arguments
        self.number, self.start = number, row.builder.mul(number, INDEX(row.code.lanes))

        def cell(name: str) -> Cell:
            return Cell(row, row.fields, arguments[name]).moved(number)

        self.here, outer = cell("here"), row.variant.dims - 1
        # The neighbours along each axis but the last, which is the row's own.
        self._earlier = [cell(name) for name in ("above", "behind")[:outer]]
        self._later = [cell(name) for name in ("below", "beyond")[:outer]]
        self._left = Cell(row, row.fields, left)
        self.tape = Cell(row, tape_fields(row.variant), arguments["side"]).moved(number)
        self.exists = self._before(arguments["width"])
        self.has_right = self._before(row.builder.sub(arguments["width"], INDEX(1)))
        self.owned = ~self._before(arguments["first"]) & self._before(arguments["last"])

    def weight(self) -> Lanes:
        """The weight at these pixels."""
        return self.here.get("weight") if self.row.variant.weight_map else self.row.weight

    def differences(self, value: Callable[[Cell], Lanes]) -> Components:
        """The forward differences of `value(cell)`. A last row is its own neighbour, so its difference is zero."""
        here = value(self.here)
        following = self._window(here, value(self.here.moved(1)), 1)
        return Components([*(value(cell) - here for cell in self._later), self.has_right.choose(following - here)])

    def divergence(self, name: str, channel: Index, flux: Components) -> Components:
        """The backward differences of the field `name`, whose value here is `flux`."""
        *outer, last = self.row.variant.components(name)
        earlier = [cell.get(part, channel) for cell, part in zip(self._earlier, outer, strict=True)]
        preceding = self._window(self._left.get(last, channel), flux[-1], self.code.lanes - 1)
        return flux - Components([*earlier, preceding])

    def prefetch(self, channel: Index) -> None:
        """Start to fetch a share of the row that enters the sweep next."""
        row, size = self.row, self.row.variant.vector_bytes
        pointer = row.offset(row.arguments["upcoming"], self.number, row.channel_count, size)
        self._fetch(row.offset(pointer, channel, size), size)

    def prefetch_tape(self, channel: Index) -> None:
        """Start to fetch the tape a few cells on. A sweep reads too many tapes at once for the processor to follow."""
        first = self.tape.address(self.tape.fields.own[0], channel)
        self._fetch(self.row.offset(first, _TAPE_LEAD_BYTES), len(self.tape.fields.own) * self.row.variant.vector_bytes)

    def _fetch(self, pointer: ir.Value, size: int) -> None:
        for line in range(0, size, 64):
            address = self.row.offset(pointer, line)
            self.code.call("llvm.prefetch.p0", ir.VoidType(), address, INT32(0), INT32(2), INT32(1))

    def _window(self, left: Lanes, right: Lanes, start: int) -> Lanes:
        return Lanes(self.code, self.code.shuffle(left.ir, right.ir, range(start, start + self.code.lanes)))

    def _before(self, limit: ir.Value) -> Mask:
        """The lanes whose column is less than `limit`. Loading this from a table spares the busy vector units."""
        builder, lanes = self.row.builder, self.code.lanes
        remaining = self.code.call("llvm.smax.i64", INDEX, builder.sub(limit, self.start), INDEX(0))
        skipped = builder.sub(INDEX(lanes), self.code.call("llvm.smin.i64", INDEX, remaining, INDEX(lanes)))
        flags = ir.VectorType(self.row.lane_flags.value_type.element, lanes)
        window = builder.load(self.row.offset(self.row.lane_flags, skipped, self.code.itemsize), typ=flags, align=1)
        return Mask(self.code, builder.icmp_signed("<", window, flags(None)))
