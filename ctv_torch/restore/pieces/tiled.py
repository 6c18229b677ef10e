"""Run a task on an array or tensor within a budget."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs import scratch
from ctv_torch.inputs.images import ImageView, is_dask
from ctv_torch.inputs.modes import wants_gradients
from ctv_torch.inputs.noise import BLOCK_REACH
from ctv_torch.inputs.sizes import Memory, check_memory, memory_text
from ctv_torch.inputs.weights import Weight, batch_weight, check_weight_values, is_map
from ctv_torch.restore.pieces.geometry import NoRoom, Region, Tile, plan, regions, survey_cuts, widened
from ctv_torch.restore.pieces.task import Task, Whole

_ALL = slice(None)


class BudgetError(ValueError):
    """`max_memory` is too small for a restoration. `needed` is a number of bytes that would do."""

    def __init__(self, cause: str, needed: float) -> None:
        super().__init__(cause, needed)
        self.cause, self.needed = cause, needed

    def __str__(self) -> str:
        return f"max_memory is too small: {self.cause}. Pass at least {memory_text(self.needed)!r}."


def restore_image(task: Task, view: ImageView, weight: Weight | None, max_memory: Memory) -> Any:
    """The restored image, of the kind that the user gave."""
    weights = None if weight is None else batch_weight(view.weight(weight), view.outline, view.outline.shape[2:])
    if is_dask(view.pixels):
        from ctv_torch.restore.pieces.lazy import restore_lazily

        return view.in_kind(restore_lazily(task, view, weights, max_memory))
    return view.in_kind(Tiler(task, view, weights, max_memory).run())


class Tiler:
    """One restoration, which is done whole if that fits, else a few samples at a time, and else tile by tile.

    A budget that the user named is binding. The default one gives way to what can't be tiled, and to gradients.
    """

    def __init__(
        self, task: Task, view: ImageView, weight: Tensor | None, max_memory: Memory, share: float = 1
    ) -> None:
        """It may use this `share` of `max_memory`."""
        self._task, self._view, self._weight = task, view, weight
        self._budget, self._binding = share * check_memory(max_memory), max_memory is not None
        self._space, self._count = view.outline.shape[2:], len(view.outline)
        tensors = [x for x in (view.pixels, weight, *task.tensors) if isinstance(x, Tensor)]
        if not self._binding and wants_gradients(*tensors):
            self._budget = math.inf
        self._sample_bytes = view.outline[0].numel() * task.value_bytes(view.outline, 0, None)

    def run(self, out: Any = None, report: Callable[[float], None] = lambda share: None) -> Any:
        """The result, like the view's pixels, and in `out` if that is given. `report` hears of each share done."""
        view, size = self._view, self._samples_at_once()
        if size >= self._count and out is None:
            return view.stored(self._task(view.load(), self._weight))
        out = _empty_like(view.pixels) if out is None else out
        for index, result in self._groups(size) if size else self._tiles():
            _put(out, index, view.stored(result))
            report(result.numel() / view.outline.numel())
            del result  # The next piece needs its room.
        return out

    def automatic_weights(self) -> list[float]:
        """The weight that each sample has if none is given."""
        if self._sample_bytes <= self._budget:
            return [float(self._task.automatic(self._view.load((slice(n, n + 1),)))) for n in range(self._count)]
        return [self.survey(n).weight or 0 for n in range(self._count)]

    def survey(self, sample: int) -> Whole:
        """Look at all of a sample, a small piece at a time."""
        if self._weight is not None and (whole := self._task.known()):
            return whole
        none, reach = [0] * len(self._space), [BLOCK_REACH] * len(self._space)
        pieces = (
            widened(part, none, reach, self._space) for part in regions(survey_cuts(self._view.outline.shape[1:]))
        )
        loaded = (self._view.load((slice(sample, sample + 1), _ALL, *piece))[0].detach() for piece in pieces)
        return self._task.conclude(
            [self._task.measure(x, self._weight is None) for x in loaded], self._view.outline[:1]
        )

    def restore_region(self, sample: int, wanted: Region, whole: Whole) -> Iterator[tuple[Region, Tensor]]:
        """The results for the tiles that cover a region of a sample, each with its index in the batch."""
        samples = slice(sample, sample + 1)
        weight = self._weight_of(samples)
        if weight is None:
            weight = self._view.outline.real.new_full([1] * self._view.outline.ndim, whole.weight or 0)
        check_weight_values(weight)
        for tile in self._plan(wanted, float(weight.detach().amax()), whole):
            local = weight[(_ALL, _ALL, *tile.outer)] if is_map(weight) else weight
            result = self._task(self._view.load((samples, _ALL, *tile.outer)), local, whole)
            yield (samples, _ALL, *tile.core), result[(_ALL, _ALL, *tile.kept)]
            del result

    def _samples_at_once(self) -> int:
        """Zero if even one needs tiles."""
        fitting = int(min(self._budget / self._sample_bytes, self._count))
        least = 1 if self._task.splits_batches else self._count
        if fitting >= least or not self._task.obstacle:
            return fitting
        if self._binding:
            raise BudgetError(f"{self._task.obstacle}, so the image can't be tiled", least * self._sample_bytes)
        return least

    def _groups(self, size: int) -> Iterator[tuple[Region, Tensor]]:
        for first in range(0, self._count, size):
            samples = slice(first, first + size)
            yield (samples,), self._task(self._view.load((samples,)), self._weight_of(samples))

    def _tiles(self) -> Iterator[tuple[Region, Tensor]]:
        for sample in range(self._count):
            yield from self.restore_region(sample, tuple(slice(0, size) for size in self._space), self.survey(sample))

    def _plan(self, wanted: Region, weight: float, whole: Whole) -> list[Tile]:
        outline, overlap = self._view.outline, self._task.overlap(weight, whole.scale)
        pixel_bytes = outline.shape[1] * self._task.value_bytes(outline, weight, whole)
        try:
            return plan(self._space, wanted, overlap, self._budget / pixel_bytes)
        except NoRoom as error:
            if self._binding:
                raise BudgetError(f"tiles must overlap by {max(overlap)} pixels", error.args[0] * pixel_bytes) from None
            return plan(self._space, wanted, overlap, math.inf)

    def _weight_of(self, samples: slice) -> Tensor | None:
        return self._weight if self._weight is None or len(self._weight) == 1 else self._weight[samples]


def _empty_like(pixels: Any) -> Any:
    return torch.empty_like(pixels) if isinstance(pixels, Tensor) else np.empty_like(pixels)


def _put(out: Any, index: Region, values: Any) -> None:
    if isinstance(out, Tensor):
        out[index] = values
    else:
        scratch.copy(out[index], values)
