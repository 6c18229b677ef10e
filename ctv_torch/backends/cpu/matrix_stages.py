"""The stages that run a norm's formulas on the matrices in scratch memory.

The planes there are the weight, the step, one number for each pixel, and then two matrices of `planes` entries each. A
matrix has `entries` rows, which a loop runs over, and they are `rows` planes apart. Its columns are `columns` apart.
"""

from collections.abc import Callable, Sequence
from typing import cast

from ctv_torch.backends.cpu import planar_kernels
from ctv_torch.backends.cpu.chunk_stages import Chunk
from ctv_torch.backends.cpu.lanes import LoopedChannels
from ctv_torch.backends.cpu.neighbors import FIRST_MATRIX, NUMBER, STEP, WEIGHT
from ctv_torch.backends.cpu.planar import Planar
from ctv_torch.backends.cpu.routines import Integer, Routine
from ctv_torch.backends.cpu.variant import PlanarVariant
from ctv_torch.pixelwise.adjoints import dot
from ctv_torch.pixelwise.channels import Channels, Components, Index, Jacobian
from ctv_torch.pixelwise.values import Value


class _Matrices:
    """One vector of a chunk's pixels, with the members of a `Planar` that the norms' kernels use."""

    def __init__(self, chunk: Chunk, variant: PlanarVariant, x: Integer) -> None:
        self._chunk, self._code, self._x = chunk, chunk.code, x
        self.variant, self.lanes, self.parameter = variant, chunk.code.lanes, chunk.parameter()
        self.numbers = {"step": self._scalar(STEP)}

    def _scalar(self, plane: int) -> Value:
        return self._code.load(self.lanes, self._chunk.scratch(plane), self._x)

    def weight(self) -> Value:
        return self._scalar(WEIGHT)

    def store_scalar(self, buffer: str, value: Value) -> None:
        self._code.store(self._chunk.scratch(NUMBER), self._x, value)

    def jacobian(self, buffer: str) -> Jacobian:
        """The second matrix is "by_result", and all other names mean the first."""
        first = self._chunk.stage["planes"] + FIRST_MATRIX if buffer == "by_result" else FIRST_MATRIX
        return self._rows().map(
            lambda row: Components(self._code.load(self.lanes, plane, self._x) for plane in self._planes(first, row))
        )

    gradient = jacobian

    def store(self, buffer: str, values: Jacobian) -> None:
        """Overwrite the first matrix. Once its sums are known, no formula reads one row to compute another."""

        def store_row(row: Index) -> Sequence[Value]:
            for plane, value in zip(self._planes(FIRST_MATRIX, row), list(values[row]), strict=True):
                self._code.store(plane, self._x, value)
            return ()

        self._rows().fold(store_row)

    def _rows(self) -> Channels[Index]:
        if self.variant.channels:
            return Channels(self.lanes, self.variant.channels, lambda row: row)
        return LoopedChannels(self.lanes, self._chunk.stage["entries"].raw, lambda row: row)

    def _planes(self, first: Integer | int, row: Index) -> list[Integer]:
        stage = self._chunk.stage
        start = stage["rows"] * (row if isinstance(row, int) else Integer(self._code.builder, row)) + first
        return [self._chunk.scratch(start + stage["columns"] * column) for column in range(self.variant.entries)]


def project(code: Routine, variant: PlanarVariant) -> None:
    """Replace the first matrix by the prox of the conjugate at it."""
    _for_each_vector(code, variant, planar_kernels.project)


def reverse_project(code: Routine, variant: PlanarVariant) -> None:
    """Pull the second matrix back through `project`: to the first matrix, and to the weight as the pixel's number."""
    _for_each_vector(code, variant, planar_kernels.reverse_project)


def measure_gap(code: Routine, variant: PlanarVariant) -> None:
    """The pixel's number becomes the Fenchel–Young gap of the first matrix and the dual variable in the second."""

    def gap(p: Planar) -> None:
        (value,), dual = planar_kernels.measure(p), p.jacobian("by_result")
        conjugate = variant.function.conjugate(dual, p.weight(), p.parameter)
        p.store_scalar("result", value + conjugate - dot(dual, p.jacobian("point")))

    _for_each_vector(code, variant, gap)


def _for_each_vector(code: Routine, variant: PlanarVariant, kernel: Callable[[Planar], object]) -> None:
    chunk = Chunk(code)
    with code.loop(0, chunk.count, code.lanes.count) as x:
        kernel(cast(Planar, _Matrices(chunk, variant, x)))
