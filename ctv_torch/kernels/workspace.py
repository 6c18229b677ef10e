"""The tiles of a batch in memory, and the stages that are run on them."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ctv_torch.kernels import library, records, threads, tiling
from ctv_torch.kernels.tiling import HALO, Tiling
from ctv_torch.kernels.variant import MOST_UNROLLED, Variant, state_fields, tape_fields

#: Below this many pixel-iterations, waking other threads costs more than it saves.
_LEAST_PARALLEL_WORK = 50_000
NO_STAGES = np.zeros(0, records.STAGE)


class Workspace:
    """One cell for each vector of pixels of some planes, and the means to sweep over them.

    A method that returns stages only describes work. `run` does it.
    """

    def __init__(
        self,
        variant: Variant,
        planes: np.ndarray,
        shape: tuple[int, int, int],
        spacing: tuple[float, ...],
        *,
        like: "Workspace | None" = None,
        adjoint: bool = False,
    ) -> None:
        """Each plane has `shape`: its coupled channels, height and width. The tiles are those of `like`, if given."""
        self.variant, self.planes, self.shape, self.adjoint = variant, planes, shape, adjoint
        channels, height, width = shape
        cell_bytes = state_fields(variant, adjoint).vectors(channels) * variant.vector_bytes
        self.tiling: Tiling = (
            like.tiling
            if like
            else tiling.plan(len(planes), height, width, variant.lanes, cell_bytes, torch.get_num_threads())
        )
        rows, columns, _ = self.tiling
        row_bytes = (self.tiling.cells + 1) * cell_bytes
        # The first row stays zero, as the row above each tile. The last cell is only ever read, and masked.
        self._buffer = aligned_bytes(row_bytes + len(planes) * self.tiling.tiles * rows.size * row_bytes + cell_bytes)
        self._buffer[:row_bytes] = 0
        self.memory = self._buffer[row_bytes:]
        self._job = np.zeros(1, records.JOB)
        self._set(
            memory=self.memory.ctypes.data,
            blank_row=self._buffer.ctypes.data,
            tile_bytes=rows.size * row_bytes,
            row_bytes=row_bytes,
            cell_bytes=cell_bytes,
            prefetch_bytes=self.tiling.cells * channels * variant.vector_bytes,
            depth=tiling.depth(row_bytes),
            lanes=variant.lanes,
            channels=channels,
        )
        self._set(height=height, bands=rows.tiles, band_stride=rows.stride, row_halo=rows.halo)
        self._set(width=width, strips=columns.tiles, strip_stride=columns.stride, column_halo=columns.halo)
        self._set(inverse_spacing_y=1 / spacing[0], inverse_spacing_x=1 / spacing[1])

    @property
    def tape_row_bytes(self) -> int:
        """The size of a tile's row on a tape."""
        return self.tiling.cells * tape_fields(self.variant).vectors(self.shape[0]) * self.variant.vector_bytes

    @property
    def tape_bytes(self) -> int:
        """The size of one iteration's tape."""
        # The padding keeps the tapes of successive iterations from competing for the same sets of the cache.
        return len(self.planes) * self.tiling.tiles * self.tiling.rows.size * self.tape_row_bytes + 67 * 64

    def stages(self, name: str, *options: object, steps: np.ndarray | None = None, reach: int = HALO) -> np.ndarray:
        """One stage of the row function `name`, or one for each row `(σ, β, α, γ)` of `steps`."""
        stages = np.zeros(1 if steps is None else len(steps), records.STAGE)
        stages["function"] = library.row_address(name, self._variant_for(name), self.adjoint, *options)
        stages["reach"] = reach
        if steps is not None:
            for name, column in zip(records.STEPS, steps.T, strict=True):
                stages[name] = column
        return stages

    def load(self, tensor: Tensor, *fields: str, clear: bool = False) -> np.ndarray:
        """The stage that copies `(B, C or 1, H, W)` into each of `fields`. `clear` zeroes all other fields."""
        return self._with_image(self.stages("load", fields, _interleave(tensor), clear), tensor)

    def store(self, tensor: Tensor, *fields: str) -> np.ndarray:
        """The stage that copies the sum of `fields` into `(B, C or 1, H, W)`."""
        return self._with_image(self.stages("store", fields, _interleave(tensor), reach=0), tensor)

    def with_tape(self, stages: np.ndarray, tape: np.ndarray, entries: np.ndarray | int) -> np.ndarray:
        """Let each stage use its entry of `tape`."""
        stages["side"] = tape.ctypes.data + entries * self.tape_bytes
        stages["row_stride"] = self.tape_row_bytes
        stages["tile_stride"] = self.tape_row_bytes * self.tiling.rows.size
        return stages

    def run(
        self,
        opening: Sequence[np.ndarray] = (),
        iterations: np.ndarray = NO_STAGES,
        closing: Sequence[np.ndarray] = (),
        *,
        planes: np.ndarray | None = None,
        taped: bool = False,
    ) -> np.ndarray:
        """Run the stages in turn on `planes`, by default all, and return their sums as `(planes, stages, SUMS)`.

        `opening` must fill the halos if it isn't empty, and `closing` may look one pixel into them. With `taped`, the
        iterations keep half of each halo exact, which is what reversing them needs of their tape.
        """
        planes = self.planes if planes is None else planes
        tiled = self.tiling.tiles > 1
        # Even an image in one piece is swept in parts, so that Ctrl-C is heard.
        longest = (HALO // 2 if taped else HALO) - 1 if tiled else 256
        parts, sums = max(-(-len(iterations) // longest), 1), []
        for part in range(parts):
            block = iterations[len(iterations) * part // parts : len(iterations) * (part + 1) // parts]
            first, last = opening if part == 0 else (), closing if part == parts - 1 else ()
            if tiled and len(block) and not first:
                self._launch("exchange", planes, 1)
            if not taped:
                block["reach"] = np.arange(len(block) + 1, 1, -1)
            table = np.frombuffer(b"".join(stages.tobytes() for stages in (*first, block, *last)), records.STAGE)
            totals = np.zeros((len(planes), self.tiling.tiles, len(table), records.SUMS))
            self._set(stages=table.ctypes.data, stage_count=len(table), sums=totals.ctypes.data)
            self._launch("sweep", planes, len(table))
            sums.append(totals.sum(1))
        return np.concatenate(sums, axis=1)

    def _launch(self, kernel: str, planes: np.ndarray, passes: int) -> None:
        tasks = len(planes) * self.tiling.tiles
        self._set(next_task=0, tasks=tasks, planes=planes.ctypes.data)
        work = len(planes) * self.shape[0] * self.shape[1] * self.shape[2] * passes
        count = min(torch.get_num_threads(), tasks) if work >= _LEAST_PARALLEL_WORK else 1
        threads.run(library.kernel_address(kernel), self._job.ctypes.data, count)

    def _set(self, **values: float) -> None:
        for name, value in values.items():
            self._job[name] = value

    def _variant_for(self, name: str) -> Variant:
        """The variant without what `name` ignores, so that fewer functions are compiled."""
        return (
            self.variant._replace(norm="", fidelity="", bounded=False, color=(), step_gradients=False)
            if name in ("load", "store")
            else self.variant
        )

    def _with_image(self, stage: np.ndarray, tensor: Tensor) -> np.ndarray:
        if not tensor.is_cpu or tensor.element_size() != self.variant.itemsize or tensor.shape[2:] != self.shape[1:]:
            raise ValueError(f"A tensor of {tensor.dtype} and shape {tuple(tensor.shape)} doesn't fit these kernels.")
        sample, channel, row, column = (
            0 if size == 1 else stride * tensor.element_size()
            for size, stride in zip(tensor.shape, tensor.stride(), strict=True)
        )
        stage["side"], stage["sample_stride"], stage["column_stride"] = tensor.data_ptr(), sample, column
        stage["group_stride"] = stage["channel_stride"] = channel
        stage["row_stride"] = stage["top_stride"] = row
        return stage


def aligned_bytes(size: int) -> np.ndarray:
    """Uninitialised memory that starts on a cache line. NumPy asks for huge pages, which are far cheaper to touch."""
    buffer = np.empty(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size]


def _interleave(tensor: Tensor) -> int:
    return tensor.stride(-1) if tensor.stride(-1) <= MOST_UNROLLED else 0
