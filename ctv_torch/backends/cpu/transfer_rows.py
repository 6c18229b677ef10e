"""Row functions that move pixels between a tensor with any strides and the workspace."""

from collections.abc import Sequence

from llvmlite import ir

from ctv_torch.backends.cpu import memory
from ctv_torch.backends.cpu.cells import Cell, Pixels, Row
from ctv_torch.backends.cpu.records import LARGEST_WEIGHT
from ctv_torch.backends.cpu.variant import Interleave, is_factor
from ctv_torch.pixelwise.channels import Channels, Index
from ctv_torch.pixelwise.values import Value


def load(row: Row, slots: tuple[str, ...], interleave: Interleave, clear: bool = False) -> None:
    """Copy the side tensor, times the plane's scale, into each of `slots`. `clear` zeroes all other slots."""
    scale, zero = _scale(row, slots[0]), row.lanes.constant(0)

    def fill(cell: Cell, channel: Index, value: Value) -> Sequence[Value]:
        for name in row.slots.own if clear else slots:
            cell.set(name, channel, value if name in slots else zero)
        return ()

    def body(pixels: Pixels) -> Sequence[Value]:
        values = _read(pixels, interleave, row.parts(slots[0]))
        if slots[0] in row.slots.shared:
            return fill(pixels.here, 0, (values[0] * scale).at_most(LARGEST_WEIGHT))
        for name in row.slots.shared * clear:
            pixels.here.set(name, 0, zero)
        return row.channels().fold(lambda c: fill(pixels.here, c, values[c] * scale))

    row.for_each_cell(body)


def store(row: Row, slots: tuple[str, ...], interleave: Interleave) -> None:
    """Copy the sum of `slots`, divided by the scale, from the owned pixels to the side tensor."""
    lanes, shared = row.lanes, slots[0] in row.slots.shared
    unscale = (lanes.constant(1) if shared else _scale(row, slots[0])).inverse()

    def vectors(pixels: Pixels, channel: Index) -> list[ir.Value]:
        first, *others = (pixels.here.get(name, channel) for name in slots)
        return [part.raw for part in (sum(others, first) * unscale).real_parts()]

    def copy(pixels: Pixels, channel: Index) -> Sequence[Value]:
        parts, stride = vectors(pixels, channel), row.read("stage", "column_stride")
        if interleave.step == 1:
            memory.write(lanes, _address(pixels, channel), pixels.owned, parts)
        else:
            for number, part in enumerate(parts):
                memory.scatter(lanes, _address(pixels, channel, number), pixels.owned, stride, part)
        return ()

    def body(pixels: Pixels) -> Sequence[Value]:
        if not interleave.packed:
            return copy(pixels, 0) if shared else row.channels().fold(lambda c: copy(pixels, c))
        parts = [part for channel in range(interleave.step) for part in vectors(pixels, channel)]
        memory.write(lanes, _address(pixels, 0), pixels.owned, parts)
        return ()

    row.for_each_cell(body)


def _scale(row: Row, slot: str) -> Value:
    if is_factor(slot):
        return row.lanes.constant(1)
    return row.number("plane", "weight_scale" if slot.startswith(("weight", "dual", "previous")) else "scale")


def _read(pixels: Pixels, interleave: Interleave, parts: int) -> Channels[Value]:
    """The side tensor's channels, whose values have this many parts."""
    row, lanes, mask = pixels.row, pixels.lanes, pixels.exists
    packed = memory.read(lanes, _address(pixels, 0), mask, interleave.step * parts) if interleave.packed else []

    def vectors(channel: Index) -> list[ir.Value]:
        if packed:
            return packed[channel * parts : (channel + 1) * parts]
        if interleave.step == 1:
            return memory.read(lanes, _address(pixels, channel), mask, parts)
        addresses = [_address(pixels, channel, part) for part in range(parts)]
        if interleave.step:
            return [memory.read_spaced(lanes, address, mask, interleave.step * parts) for address in addresses]
        return [memory.gather(lanes, address, mask, row.read("stage", "column_stride")) for address in addresses]

    return row.channels().map(lambda channel: lanes.value(lanes.joined(*vectors(channel))))


def _address(pixels: Pixels, channel: Index, part: int = 0) -> ir.Value:
    row = pixels.row
    address = row.offset(row.arguments["side"], channel, row.read("stage", "channel_stride"))
    address = row.offset(address, pixels.start, row.read("stage", "column_stride"))
    return row.offset(address, part * pixels.lanes.itemsize)
