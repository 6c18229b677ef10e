"""Row functions that move pixels between a tensor with any strides and the workspace.

`interleave` is the tensor's stride along a row if that is small, and else zero, which takes a slower gather.
"""

from collections.abc import Sequence

from llvmlite import ir

from ctv_torch.backends.cpu.cells import Cell, Pixels, Row
from ctv_torch.backends.cpu.lanes import INDEX, INT32
from ctv_torch.backends.cpu.records import LARGEST_WEIGHT
from ctv_torch.pixelwise.channels import Index
from ctv_torch.pixelwise.values import Condition, Value


def load(row: Row, slots: tuple[str, ...], interleave: int, clear: bool = False) -> None:
    """Copy the side tensor, times the plane's scale, into each of `slots`. `clear` zeroes all other slots."""
    shared = slots[0] in row.slots.shared
    scale, zero = _scale(row, slots[0]), row.lanes.constant(0)

    def fill(cell: Cell, channel: Index, value: Value) -> Sequence[Value]:
        for name in row.slots.own if clear else slots:
            cell.set(name, channel, value if name in slots else zero)
        return ()

    def body(pixels: Pixels) -> Sequence[Value]:
        if shared:
            return fill(pixels.here, 0, (_access(pixels, 0, pixels.exists, interleave) * scale).at_most(LARGEST_WEIGHT))
        for name in row.slots.shared * clear:
            pixels.here.set(name, 0, zero)
        return row.channels().fold(
            lambda c: fill(pixels.here, c, _access(pixels, c, pixels.exists, interleave) * scale)
        )

    row.for_each_cell(body)


def store(row: Row, slots: tuple[str, ...], interleave: int) -> None:
    """Copy the sum of `slots`, divided by the scale, from the owned pixels to the side tensor."""
    unscale = (row.lanes.constant(1) if slots[0] in row.slots.shared else _scale(row, slots[0])).inverse()

    def copy(pixels: Pixels, channel: Index) -> Sequence[Value]:
        first, *others = (pixels.here.get(name, channel) for name in slots)
        _access(pixels, channel, pixels.owned, interleave, sum(others, first) * unscale)
        return ()

    if slots[0] in row.slots.shared:
        row.for_each_cell(lambda pixels: copy(pixels, 0))
    else:
        row.for_each_cell(lambda pixels: row.channels().fold(lambda c: copy(pixels, c)))


def _scale(row: Row, slot: str) -> Value:
    if slot == "data_weight":
        return row.lanes.constant(1)
    return row.number("plane", "weight_scale" if slot.startswith(("weight", "dual", "previous")) else "scale")


def _access(pixels: Pixels, channel: Index, mask: Condition, interleave: int, value: Value | None = None) -> Value:
    """Read the masked lanes of one channel of the side tensor, or write `value` to them."""
    row, target, lanes = pixels.row, pixels.lanes, pixels.lanes.count
    stride = row.read("stage", "column_stride")
    address = row.offset(row.arguments["side"], channel, row.read("stage", "channel_stride"))
    address = row.offset(address, pixels.start, stride)
    count = lanes * max(interleave, 1)

    def spaced(vector: ir.Value) -> ir.Value:
        picks = [lanes if place % (count // lanes) else place * lanes // count for place in range(count)]
        return target.shuffle(vector, vector.type(None), picks)

    suffix = f"v{count}f{8 * target.itemsize}"
    if interleave:
        name = f"llvm.masked.{'store' if value else 'load'}.{suffix}.p0"
    else:
        name = f"llvm.masked.{'scatter' if value else 'gather'}.{suffix}.v{lanes}p0"
        offsets = row.builder.mul(ir.VectorType(INDEX, lanes)(list(range(lanes))), target.spread(stride))
        addresses = row.builder.add(target.spread(row.builder.ptrtoint(address, INDEX)), offsets)
        address = row.builder.inttoptr(addresses, ir.VectorType(ir.PointerType(), lanes))
    if value:
        target.call(name, ir.VoidType(), spaced(value.raw), address, INT32(target.itemsize), spaced(mask.raw))
        return value
    span = ir.VectorType(target.scalar, count)
    loaded = target.call(name, span, address, INT32(target.itemsize), spaced(mask.raw), span(None))
    return target.value(target.shuffle(loaded, loaded, range(0, count, count // lanes)))
