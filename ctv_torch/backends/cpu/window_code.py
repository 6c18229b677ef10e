"""The operations on one window that `window_kernels` are written in. The top of `windows` says what a window is."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from llvmlite import ir

from ctv_torch.backends.cpu.lanes import Lanes
from ctv_torch.backends.cpu.routines import Integer, Operand, Routine
from ctv_torch.backends.cpu.windows import JOB, OPERAND, OPERANDS, Sizes
from ctv_torch.pixelwise.values import Value

#: The rows of a matrix product that are summed at once. With two registers each, they fill most of AVX2's sixteen.
_ROWS_AT_ONCE = 6
Shift = tuple[Operand, Operand]


class Planes(NamedTuple):
    """Consecutive planes of scratch memory. Each has a value for every place of the window, row by row."""

    address: Integer
    size: int


class Matrix(NamedTuple):
    """A matrix of `rows`, whose strides count values."""

    address: Integer
    rows: int
    row_stride: int
    column_stride: int = 1


@contextlib.contextmanager
def each_window(code: Routine, sizes: Sizes) -> Iterator["Window"]:
    """The block is a kernel's work on one window. Every thread claims scratch memory, and then rows of windows."""
    (address,) = code.arguments
    job = code.integers(address, JOB)
    scratch = code.address(job["scratch"], (address + 8).claim() * (sizes.planes * sizes.pitch))
    with code.tasks(address, job["tasks"]) as task:
        top = (task % job["sample_tasks"] * 2 + job["first_row"]) * sizes.side - job["offset"]
        with code.loop(job["offset"] * -1, job["width"], sizes.side) as left:
            yield Window(code, sizes, job, scratch, task // job["sample_tasks"], (top, left))


class Window:
    """The window of a `sample` whose first place is `corner`. Some of its places may lie outside the image."""

    def __init__(
        self,
        code: Routine,
        sizes: Sizes,
        job: dict[str, Integer],
        scratch: Integer,
        sample: Integer,
        corner: tuple[Integer, Integer],
    ) -> None:
        self.code, self.sizes, self.job, self.places = code, sizes, job, sizes.side**2
        self._scratch, self._sample, self._corner, self._taken = scratch, sample, corner, 0

    def new(self, size: int) -> Planes:
        """Planes that nothing else uses."""
        self._taken += size
        assert self._taken <= self.sizes.planes
        return self.part(Planes(self._scratch, 0), self._taken - size, size)

    def part(self, planes: Planes, first: Operand, size: int = 1) -> Planes:
        """Some of the planes."""
        return Planes(self.code.address(planes.address, first * self.sizes.pitch), size)

    def gather(
        self, name: str, size: int, into: Planes | None = None, shift: Shift = (0, 0), margin: int = 0
    ) -> Planes:
        """Copy an array, which has `margin` more rows and columns than the image. What lies outside it is zero."""
        planes, side = into or self.new(size), self.sizes.side
        (top, bottom), (left, right) = self._inside(shift, margin)
        with self.code.builder.if_then((bottom - top).at_least(0) * (right - left) < side**2, likely=False):
            self.assign(planes, lambda: self.code.lanes.constant(0))
        for lanes, here, there in self._runs(name, planes, shift, margin):
            self.code.store(here, 0, self.code.load(lanes, there, 0))
        return planes

    def scatter(self, name: str, planes: Planes, shift: Shift = (0, 0), margin: int = 0, adds: bool = False) -> None:
        """The inverse of `gather`, which may add to the array instead."""
        for lanes, here, there in self._runs(name, planes, shift, margin):
            (self.code.add_to if adds else self.code.store)(there, 0, self.code.load(lanes, here, 0))

    def taps(self, planes: Planes, dilation: Operand = 1, start: int = 0) -> Iterator[tuple[Planes, Shift]]:
        """The body of a `for` over this runs for each ninth of `planes`, with that tap's shift in a 3×3 filter."""
        size = planes.size // 9
        with self.code.loop(0, 9) as tap:
            yield self.part(planes, tap * size, size), ((tap // 3 + start) * dilation, (tap % 3 + start) * dilation)

    def assign(self, into: Planes, formula: Callable[..., Value], *sources: Planes | str) -> Planes:
        """Set each value to a formula of the sources: as many planes, a single one, or a parameter for each plane."""
        code = self.code
        parameters = {x: self._operand(x)[0] for x in sources if isinstance(x, str)}
        with code.loop(0, into.size) as plane, code.loop(0, self.places, code.lanes.count) as place:
            values = [
                self._number(parameters[x], plane)
                if isinstance(x, str)
                else code.load(code.lanes, self.part(x, plane if x.size > 1 else 0).address, place)
                for x in sources
            ]
            code.store(self.part(into, plane).address, place, formula(*values))
        return into

    def fold(self, into: Planes, combine: Callable[[Value, Value], Value], start: float, planes: Planes) -> Planes:
        """Reduce `planes` to the one plane `into`, as `total = combine(total, value)`."""
        code = self.code
        with code.loop(0, self.places, code.lanes.count) as place:

            def turn(plane: Integer, totals: list[Value]) -> list[Value]:
                return [combine(totals[0], code.load(code.lanes, self.part(planes, plane).address, place))]

            code.store(into.address, place, self._repeat(planes.size, [code.lanes.constant(start)], turn)[0])
        return into

    def linear(self, name: str, source: Planes, into: Planes, adds: bool = False) -> Planes:
        """The product with a matrix of parameters, and its bias if it has one."""
        bias = self._operand(f"{name}_bias")[0] if f"{name}_bias" in OPERANDS else None
        return self.product(Matrix(self._operand(name)[0], into.size, source.size), source, into, adds, bias)

    def product(
        self, matrix: Matrix, source: Planes, into: Planes, adds: bool = False, bias: Integer | None = None
    ) -> Planes:
        """Multiply the vector that `source` has at each place by `matrix`. The result goes `into`, or adds to it."""
        code, lanes = self.code, self.code.lanes

        def rows(place: Integer, first: Operand, count: int) -> None:
            targets = [self.part(into, first + row).address for row in range(count)]
            sums = [lanes.constant(0) if bias is None else self._number(bias, first + row) for row in range(count)]
            entries = code.address(matrix.address, first * matrix.row_stride)

            def turn(column: Integer, totals: list[Value]) -> list[Value]:
                vector = code.load(lanes, self.part(source, column).address, place)
                start = code.address(entries, column * matrix.column_stride)
                return [x + self._number(start, row * matrix.row_stride) * vector for row, x in enumerate(totals)]

            for target, total in zip(targets, self._repeat(source.size, sums, turn), strict=True):
                (code.add_to if adds else code.store)(target, place, total)

        rest = matrix.rows % _ROWS_AT_ONCE
        with code.loop(0, self.places, lanes.count) as place:
            with code.loop(0, matrix.rows - rest, _ROWS_AT_ONCE) as first:
                rows(place, first, _ROWS_AT_ONCE)
            if rest:
                rows(place, matrix.rows - rest, rest)
        return into

    def _repeat(
        self, count: int, values: list[Value], turn: Callable[[Integer, list[Value]], list[Value]]
    ) -> Sequence[Value]:
        def body(raw: ir.Value, carried: list[Value]) -> tuple[list[Value], ir.Value]:
            number = Integer(self.code.builder, raw)
            return turn(number, carried), number + 1 < count

        return self.code.lanes.loop(values, body)

    def _number(self, array: Integer, place: Operand) -> Value:
        """One float, in every lane."""
        lanes = self.code.lanes
        return lanes.value(
            lanes.spread(lanes.builder.load(self.code.address(array, place).pointer(), typ=lanes.scalar))
        )

    def _operand(self, name: str) -> tuple[Integer, Integer, Integer]:
        """Its address for this sample, and its strides from plane to plane and from row to row."""
        members = self.code.integers(self.job["operands"] + OPERANDS.index(name) * OPERAND.itemsize, OPERAND)
        address = self.code.address(members["address"], self._sample * members["sample_stride"])
        return address, members["plane_stride"], members["row_stride"]

    def _inside(self, shift: Shift, margin: int) -> list[tuple[Integer, Integer]]:
        """The window's rows and columns that lie in the image, and after the shift in the array."""
        ranges = []
        for first, moved, size in zip(self._corner, shift, (self.job["height"], self.job["width"]), strict=True):
            start = first.at_most(first + moved) * -1
            stop = (size - first).at_most(size + margin - first - moved)
            ranges.append((start.at_least(0), stop.at_most(self.sizes.side)))
        return ranges

    def _runs(self, name: str, planes: Planes, shift: Shift, margin: int) -> Iterator[tuple[Lanes, Integer, Integer]]:
        """The body of a `for` over this gets an address in `planes` and the array's: of a row, or else of one value."""
        code, side = self.code, self.sizes.side
        array, plane_stride, row_stride = self._operand(name)
        (top, bottom), (left, right) = self._inside(shift, margin)

        def addresses(plane: Integer, row: Integer, column: Operand) -> tuple[Integer, Integer]:
            there = (self._corner[0] + shift[0] + row) * row_stride + self._corner[1] + shift[1] + column
            here = code.address(self.part(planes, plane).address, row * side + column)
            return here, code.address(array, there + plane * plane_stride)

        with code.loop(top, bottom) as row, code.builder.if_else(right - left >= side, likely=True) as (whole, partly):
            with whole, code.loop(0, planes.size) as plane:
                yield Lanes(code.builder, code.itemsize, side), *addresses(plane, row, 0)
            with partly, code.loop(0, planes.size) as plane, code.loop(left, right) as column:
                yield code.one_lane, *addresses(plane, row, column)
