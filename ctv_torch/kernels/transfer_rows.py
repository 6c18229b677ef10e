"""Row functions that move pixels between a tensor with any strides and the workspace.

`interleave` is the tensor's stride along a row if that is small, and else zero, which takes a slower gather.
"""

from collections.abc import Sequence

from llvmlite import ir

from ctv_torch.kernels.cells import Cell, Pixels, Row
from ctv_torch.kernels.channels import Index
from ctv_torch.kernels.lanes import INDEX, INT32, Lanes, Mask
from ctv_torch.kernels.records import LARGEST_WEIGHT


def load(row: Row, fields: tuple[str, ...], interleave: int, clear: bool = False) -> None:
    """Copy the side tensor, times the plane's scale, into each of `fields`. `clear` zeroes all other fields."""
    shared = fields[0] in row.fields.shared
    scale, zero = _scale(row, fields[0]), row.code.constant(0)

    def fill(cell: Cell, channel: Index, value: Lanes) -> Sequence[Lanes]:
        for name in row.fields.own if clear else fields:
            cell.set(name, channel, value if name in fields else zero)
        return ()

    def body(pixels: Pixels) -> Sequence[Lanes]:
        if shared:
            return fill(pixels.here, 0, (_access(pixels, 0, pixels.exists, interleave) * scale).at_most(LARGEST_WEIGHT))
        for name in row.fields.shared * clear:
            pixels.here.set(name, 0, zero)
        return row.channels().fold(
            lambda c: fill(pixels.here, c, _access(pixels, c, pixels.exists, interleave) * scale)
        )

    row.for_each_cell(body)


def store(row: Row, fields: tuple[str, ...], interleave: int) -> None:
    """Copy the sum of `fields`, divided by the scale, from the owned pixels to the side tensor."""
    unscale = (row.code.constant(1) if fields[0] in row.fields.shared else _scale(row, fields[0])).inverse()

    def copy(pixels: Pixels, channel: Index) -> Sequence[Lanes]:
        first, *others = (pixels.here.get(name, channel) for name in fields)
        _access(pixels, channel, pixels.owned, interleave, sum(others, first) * unscale)
        return ()

    if fields[0] in row.fields.shared:
        row.for_each_cell(lambda pixels: copy(pixels, 0))
    else:
        row.for_each_cell(lambda pixels: row.channels().fold(lambda c: copy(pixels, c)))


def _scale(row: Row, field: str) -> Lanes:
    if field == "trust":
        return row.code.constant(1)
    return row.number("plane", "weight_scale" if field.startswith(("weight", "dual")) else "scale")


def _access(pixels: Pixels, channel: Index, mask: Mask, interleave: int, value: Lanes | None = None) -> Lanes:
    """Read the masked lanes of one channel of the side tensor, or write `value` to them."""
    row, code, lanes = pixels.row, pixels.code, pixels.code.lanes
    stride = row.read("stage", "column_stride")
    address = row.offset(row.arguments["side"], channel, row.read("stage", "channel_stride"))
    address = row.offset(address, pixels.start, stride)
    count = lanes * max(interleave, 1)

    def spaced(vector: ir.Value) -> ir.Value:
        picks = [lanes if place % (count // lanes) else place * lanes // count for place in range(count)]
        return code.shuffle(vector, vector.type(None), picks)

    suffix = f"v{count}f{8 * code.itemsize}"
    if interleave:
        name = f"llvm.masked.{'store' if value else 'load'}.{suffix}.p0"
    else:
        name = f"llvm.masked.{'scatter' if value else 'gather'}.{suffix}.v{lanes}p0"
        offsets = row.builder.mul(ir.VectorType(INDEX, lanes)(list(range(lanes))), code.spread(stride))
        addresses = row.builder.add(code.spread(row.builder.ptrtoint(address, INDEX)), offsets)
        address = row.builder.inttoptr(addresses, ir.VectorType(ir.PointerType(), lanes))
    if value:
        code.call(name, ir.VoidType(), spaced(value.ir), address, INT32(code.itemsize), spaced(mask.ir))
        return value
    span = ir.VectorType(code.scalar, count)
    loaded = code.call(name, span, address, INT32(code.itemsize), spaced(mask.ir), span(None))
    return Lanes(code, code.shuffle(loaded, loaded, range(0, count, count // lanes)))
