"""The stage that finds the most similar patches. See `search`."""

from llvmlite import ir

from ctv_torch.backends.cpu.chunk_stages import Chunk
from ctv_torch.backends.cpu.lanes import Lanes
from ctv_torch.backends.cpu.routines import Integer, Routine
from ctv_torch.backends.cpu.search import FIRST_DISTANCE, LINES, OFFSET
from ctv_torch.pixelwise.values import Value


class _Unfused(Lanes):
    """It rounds each product, as tensor operations do, so that near ties fall the same way."""

    def arithmetic(self, operator: str, left: ir.Value, right: ir.Value) -> ir.Value:
        return self.builder.fmul(left, right) if operator == "*" else super().arithmetic(operator, left, right)


def compare(code: Routine, patch_size: int) -> None:
    """Keep each pixel's k least distances in order, and after those the numbers of their offsets.

    The tensor is the padded guide, with `planes` channels of `rows` × `columns` pixels. `table` has `entries` records
    `OFFSET`, `step` is k, and `parameter` is added to each distance.
    """
    chunk, lanes = Chunk(code), _Unfused(code.builder, code.itemsize, code.lanes.count)
    stage, lines, builder = chunk.stage, chunk.scratch(LINES), code.builder
    channels = lanes.number(builder.sitofp(stage["planes"].raw, ir.DoubleType()))
    corner = code.address(chunk.tensor, chunk.row * stage["columns"] + chunk.column)

    def quotient(top: Value, bottom: Value) -> Value:
        return lanes.value(lanes.arithmetic("/", top.raw, bottom.raw))

    def column_sums(x: Integer, offset: dict[str, Integer]) -> Value:
        """The mean squared difference over the channels, summed down a patch's column."""

        def channel(number: ir.Value, totals: list[Value]) -> tuple[list[Value], ir.Value]:
            first, squares = Integer(builder, number) * stage["rows"] * stage["columns"] + x, []
            for row, total in enumerate(totals):
                here, there = (
                    code.load(lanes, corner, first + stage["columns"] * row + offset[k]) for k in ("own", "other")
                )
                squares.append(total + (there - here).squared())
            return squares, Integer(builder, number) + 1 < stage["planes"]

        first, *others = (quotient(total, channels) for total in lanes.loop([lanes.constant(0)] * patch_size, channel))
        return sum(others, first)

    def insert(x: Integer, distance: Value, number: Value) -> None:
        def swap(turn: ir.Value, carried: list[Value]) -> tuple[list[Value], ir.Value]:
            rank = Integer(builder, turn)
            planes = [chunk.scratch(rank + FIRST_DISTANCE + stage["step"] * part) for part in range(2)]
            held = [code.load(lanes, plane, x) for plane in planes]
            nearer = carried[0] < held[0]
            for plane, new, old in zip(planes, carried, held, strict=True):
                code.store(plane, x, nearer.choose(new, old))
            return [nearer.choose(old, new) for new, old in zip(carried, held, strict=True)], rank + 1 < stage["step"]

        lanes.loop([distance, number], swap)

    with code.loop(0, stage["entries"]) as entry:
        address = stage["table"] + entry * OFFSET.itemsize
        offset = code.integers(address, OFFSET)
        factor, bonus, number = (lanes.number(lanes.member(address.pointer(), OFFSET, x)) for x in OFFSET.names[-3:])  # type: ignore[index]
        with builder.if_then((chunk.row + offset["down"]).within(0, chunk.job["size_2"])):
            with code.loop(0, chunk.count + (patch_size - 1), lanes.count) as x:
                code.store(lines, x, column_sums(x, offset))
            with code.loop(0, chunk.count, lanes.count) as x:
                first, *others = (code.load(lanes, lines, x + k) for k in range(patch_size))
                mean = quotient(sum(others, first), lanes.constant(patch_size**2))
                column = chunk.column + x + offset["right"]
                inside = lanes.before((chunk.job["width"] - column).raw) & ~lanes.before((column * -1).raw)
                insert(x, inside.choose((mean + chunk.parameter()) * factor + bonus, float("inf")), number)
