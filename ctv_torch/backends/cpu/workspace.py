"""The tiles of a batch in memory, and the stages that are run on them."""

import os
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.cpu import blocking, library, records, threads
from ctv_torch.backends.cpu.blocking import HALO, Tiling
from ctv_torch.backends.cpu.variant import (
    MOST_UNROLLED,
    Interleave,
    Slots,
    Variant,
    is_factor,
    layout_only,
    own_bytes,
    state_slots,
    tape_slots,
)

#: Below this many pixel-iterations, waking other threads costs more than it saves.
_LEAST_PARALLEL_WORK = 50_000
NO_STAGES = np.zeros(0, records.STAGE)


class Grid(NamedTuple):
    """What the planes of a batch share: their coupled channels, and each spatial axis's size and spacing."""

    channels: int
    space: tuple[int, ...]
    spacing: tuple[float, ...]
    #: The order in which the workspace holds the axes.
    axes: tuple[int, ...]
    #: The number of values in a plane.
    values: int
    #: The entries of the matrix that mixes the channels, row by row, if there is one.
    color: tuple[float, ...] = ()


class Workspace:
    """One cell for each vector of pixels of some planes, and the means to sweep over them.

    A method that returns stages only describes work. `run` does it.
    """

    def __init__(
        self,
        variant: Variant,
        planes: np.ndarray,
        grid: Grid,
        *,
        like: "Workspace | None" = None,
        adjoint: bool = False,
    ) -> None:
        """The tiles are those of `like`, if given."""
        self.variant, self.planes, self.grid, self.adjoint = variant, planes, grid, adjoint
        self._axes = grid.axes
        channels, space = grid.channels, tuple(grid.space[axis] for axis in self._axes)
        space = space if len(space) > 1 else (1, *space)  # A signal is an image of one row.
        cell_bytes = self._cell_bytes(state_slots(variant, adjoint))
        self.tiling: Tiling = (
            like.tiling
            if like
            else blocking.plan(len(planes), space, variant.lanes, cell_bytes, torch.get_num_threads())
        )
        levels, rows, columns, *_ = self.tiling
        # The extra line keeps neighbouring rows out of the same sets of the cache.
        self._row_bytes = row_bytes = self.tiling.cells * cell_bytes + 64
        tile_bytes = levels.size * rows * row_bytes
        # The first row stays zero, as what lies before each tile. The last cell is only ever read, and masked.
        self._buffer = aligned_bytes(row_bytes + len(planes) * self.tiling.tiles * tile_bytes + cell_bytes)
        self._buffer[:row_bytes] = 0
        self.memory = self._buffer[row_bytes:]
        #: What `load` had to copy, which must outlive its stages.
        self._copies: list[Tensor] = []
        self._job = np.zeros(1, records.JOB)
        self._set(
            memory=self.memory.ctypes.data,
            blank_row=self._buffer.ctypes.data,
            tile_bytes=tile_bytes,
            level_bytes=rows * row_bytes,
            row_bytes=row_bytes,
            cell_bytes=cell_bytes,
            prefetch_bytes=self.tiling.cells * channels * own_bytes(variant),
            lanes=variant.lanes,
            channels=channels,
        )
        self._set(height=space[0], bands=levels.tiles, band_stride=levels.stride, level_halo=levels.halo, rows=rows)
        self._set(width=space[-1], strips=columns.tiles, strip_stride=columns.stride, column_halo=columns.halo)
        for place, axis in enumerate(self._axes):
            self._job[f"inverse_spacing_{place}"] = 1 / grid.spacing[axis]
        self._set(**{f"color_{place}": entry for place, entry in enumerate(grid.color)})

    @property
    def tape_bytes(self) -> int:
        """The size of one iteration's tape."""
        # The padding keeps the tapes of successive iterations from competing for the same sets of the cache.
        return len(self.planes) * self.tiling.tiles * self._tape_strides()[0] + 67 * 64

    def stages(self, name: str, *options: object, steps: np.ndarray | None = None, reach: int = HALO) -> np.ndarray:
        """One stage of the row function `name`, or one for each row `(σ, β, α, γ)` of `steps`."""
        stages = np.zeros(1 if steps is None else len(steps), records.STAGE)
        variant = layout_only(self.variant) if name in ("load", "store") else self.variant
        stages["function"] = library.row_address(name, variant, self.adjoint, *options)
        stages["reach"] = reach
        if steps is not None:
            for name, column in zip(records.STEPS, steps.T, strict=True):
                stages[name] = column
        return stages

    def load(self, tensor: Tensor, *slots: str, clear: bool = False) -> np.ndarray:
        """The stage that copies `(B, C or 1, *space)` into each of `slots`. `clear` zeroes all other slots."""
        if tensor.is_conj() or tensor.is_neg():
            self._copies.append(tensor := tensor.resolve_conj().resolve_neg())
        return self._with_image(self.stages("load", slots, self._interleave(tensor, slots[0]), clear), tensor)

    def store(self, tensor: Tensor, *slots: str) -> np.ndarray:
        """The stage that copies the sum of `slots` into `(B, C or 1, *space)`."""
        return self._with_image(self.stages("store", slots, self._interleave(tensor, slots[0]), reach=0), tensor)

    def with_tape(self, stages: np.ndarray, tape: np.ndarray, entries: np.ndarray | int) -> np.ndarray:
        """Let each stage use its entry of `tape`."""
        stages["side"] = tape.ctypes.data + entries * self.tape_bytes
        stages["tile_stride"], stages["level_stride"], stages["row_stride"] = self._tape_strides()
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
        iterations keep half of each halo exact, which is what reversing them needs of their tape. Without it, only the
        last sweep's sums are kept, which include those of the last iteration and of `closing`.
        """
        planes = self.planes if planes is None else planes
        tiled = self.tiling.tiles > 1
        # Even an image in one piece is swept in parts, so that Ctrl-C is heard.
        longest = (HALO // 2 if taped else HALO) - 1 if tiled else 256
        parts = max(-(-len(iterations) // longest), 1)
        sums: list[np.ndarray] = []
        for part in range(parts):
            block = iterations[len(iterations) * part // parts : len(iterations) * (part + 1) // parts]
            first, last = opening if part == 0 else (), closing if part == parts - 1 else ()
            if len(block) and not first:
                self.exchange(planes)
            if not taped:
                block["reach"] = np.arange(len(block) + 1, 1, -1)
            table = np.frombuffer(b"".join(stages.tobytes() for stages in (*first, block, *last)), records.STAGE)
            sums = [*(sums if taped else ()), self._sweep(planes, table)]
        return np.concatenate(sums, axis=1)

    def exchange(self, planes: np.ndarray) -> None:
        """Renew the halos of these planes' tiles."""
        if self.tiling.tiles > 1:
            self._launch("exchange", planes, 1, len(planes) * self.grid.values)

    def _sweep(self, planes: np.ndarray, table: np.ndarray) -> np.ndarray:
        work = len(planes) * self.grid.values * len(table)
        blocks = blocking.blocks(self.tiling, len(planes), len(table), self._row_bytes, _threads_for(work))
        self._set(stages=table.ctypes.data, stage_count=len(table))
        self._set(depth=blocks.depth, block_height=blocks.height, block_rows=blocks.rows)
        kernel = "sweep_images" if self.tiling.rows == 1 else "sweep_volumes"
        sums = np.zeros((len(planes), len(table), records.SUMS))
        for level, row, count in blocks.diagonals:
            totals = np.zeros((len(planes), self.tiling.tiles * count, *sums.shape[1:]))
            self._set(first_level=level, first_row=row, blocks=count, sums=totals.ctypes.data)
            self._launch(kernel, planes, count, work // len(blocks.diagonals))
            sums += totals.sum(1)
        return sums

    def _launch(self, kernel: str, planes: np.ndarray, blocks: int, work: int) -> None:
        tasks = len(planes) * self.tiling.tiles * blocks
        self._set(next_task=0, tasks=tasks, planes=planes.ctypes.data)
        address, job = library.kernel_address(kernel), self._job.ctypes.data
        if min(_threads_for(work), tasks) == 1:
            threads.Kernel(address)(job)
        else:  # A team of another size than PyTorch's would make OpenMP end and start threads.
            threads.team(os.getpid())(address, job, torch.get_num_threads(), 0)

    def _tape_strides(self) -> tuple[int, int, int]:
        """The bytes of a tile, a level and a row on a tape."""
        row = self.tiling.cells * self._cell_bytes(tape_slots(self.variant))
        return self.tiling.levels.size * self.tiling.rows * row, self.tiling.rows * row, row

    def _cell_bytes(self, slots: Slots) -> int:
        variant = self.variant
        return len(slots.shared) * variant.lanes * variant.itemsize + self.grid.channels * len(slots.own) * own_bytes(
            variant
        )

    def _set(self, **values: float) -> None:
        for name, value in values.items():
            self._job[name] = value

    def _with_image(self, stage: np.ndarray, tensor: Tensor) -> np.ndarray:
        sample, channel, *strides = (
            0 if size == 1 else stride * tensor.element_size()
            for size, stride in zip(tensor.shape, tensor.stride(), strict=True)
        )
        level, *row, column = [0] * (len(strides) == 1) + [strides[axis] for axis in self._axes]
        stage["side"], stage["sample_stride"], stage["column_stride"] = tensor.data_ptr(), sample, column
        stage["group_stride"] = stage["channel_stride"] = channel
        stage["level_stride"] = stage["top_stride"] = level
        stage["row_stride"] = row[0] if row else 0
        return stage

    def _interleave(self, tensor: Tensor, slot: str) -> Interleave:
        """The kernels work on raw memory, so this also checks that `tensor` fits the slot."""
        variant, own = self.variant, slot in state_slots(self.variant, self.adjoint).own
        is_complex = variant.complex and own and not is_factor(slot)
        fits = tensor.is_complex() == is_complex and tensor.element_size() == variant.itemsize * (1 + is_complex)
        if not (fits and tensor.is_cpu and tensor.shape[2:] == self.grid.space) or tensor.is_conj() or tensor.is_neg():
            raise ValueError(f"A tensor of {tensor.dtype} and shape {tuple(tensor.shape)} doesn't fit these kernels.")
        step = tensor.stride(2 + self._axes[-1]) if tensor.shape[2 + self._axes[-1]] > 1 else 0
        packed = own and 1 < step == variant.channels == tensor.shape[1] and tensor.stride(1) == 1
        return Interleave(step if step <= MOST_UNROLLED else 0, packed)


def aligned_bytes(size: int) -> np.ndarray:
    """Uninitialised memory that starts on a cache line. NumPy asks for huge pages, which are far cheaper to touch."""
    buffer = np.empty(size + 64, np.uint8)
    start = -buffer.ctypes.data % 64
    return buffer[start : start + size]


def _threads_for(work: int) -> int:
    return torch.get_num_threads() if work >= _LEAST_PARALLEL_WORK else 1
