"""Run a task on an array or tensor within a budget."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs import scratch
from ctv_torch.inputs.images import ImageView
from ctv_torch.inputs.modes import wants_gradients
from ctv_torch.inputs.sizes import Memory, check_memory, memory_text
from ctv_torch.inputs.weights import check_weight_values
from ctv_torch.tiling.geometry import NoRoom, Region, Tile, plan, regions, selection, survey_cuts
from ctv_torch.tiling.task import Piece, Survey, Task

_ALL = slice(None)


class BudgetError(ValueError):
    """`max_memory` is too small for a restoration. `needed` is a number of bytes that would do."""

    def __init__(self, cause: str, needed: float) -> None:
        super().__init__(cause, needed)
        self.cause, self.needed = cause, needed

    def __str__(self) -> str:
        return f"max_memory is too small: {self.cause}. Pass at least {memory_text(self.needed)!r}."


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

    def run(self) -> Any:
        """The result, like the view's pixels."""
        view = self._view
        if self._samples_at_once() >= self._count:
            return view.stored(self._task(view.load(), self._weight))
        out = _empty_like(view.pixels)
        for index, result in self.results():
            _put(out, index, view.stored(result))
            del result  # The next piece needs its room.
        return out

    def results(self) -> Iterator[tuple[Region, Tensor]]:
        """The result in pieces, as floats, each with its index in the batch."""
        size = self._samples_at_once()
        return self._groups(size) if size else self._tiles()

    def survey(self, sample: int) -> Survey:
        """Look at all of a sample, a small piece at a time."""
        if self._weight is not None and (survey := self._task.known()):
            return survey
        samples, measures = slice(sample, sample + 1), []
        task = self._task.restricted(selection(samples))
        for region in regions(survey_cuts(self._view.outline.shape[1:])):
            piece = Piece(self._view.load((samples, _ALL, *region)).detach(), region, self._space)
            measures.append(task.measure(piece, self._weight is None))
        return task.conclude(measures, self._view.outline[:1])

    def restore_region(self, sample: int, wanted: Region, survey: Survey) -> Iterator[tuple[Region, Tensor]]:
        """The results for the tiles that cover a region of a sample, each with its index in the batch."""
        samples, largest = slice(sample, sample + 1), survey.weight or 0
        if self._weight is not None:
            check_weight_values(weight := selection(samples)(self._weight))
            largest = float(weight.detach().amax())
        for tile in self._plan(wanted, largest, survey):
            select = selection(samples, tile.outer)
            local = None if self._weight is None else select(self._weight)
            result = self._task.restricted(select)(self._view.load((samples, _ALL, *tile.outer)), local, survey)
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
            select = selection(samples)
            weight = None if self._weight is None else select(self._weight)
            yield (samples,), self._task.restricted(select)(self._view.load((samples,)), weight)

    def _tiles(self) -> Iterator[tuple[Region, Tensor]]:
        for sample in range(self._count):
            yield from self.restore_region(sample, tuple(slice(0, size) for size in self._space), self.survey(sample))

    def _plan(self, wanted: Region, weight: float, survey: Survey) -> list[Tile]:
        outline, overlap = self._view.outline, self._task.overlap(weight, survey.scale)
        pixel_bytes = outline.shape[1] * self._task.value_bytes(outline, weight, survey)
        try:
            return plan(self._space, wanted, overlap, self._budget / pixel_bytes, self._task.alignment)
        except NoRoom as error:
            if self._binding:
                raise BudgetError(f"tiles must overlap by {max(overlap)} pixels", error.args[0] * pixel_bytes) from None
            return plan(self._space, wanted, overlap, math.inf, self._task.alignment)


def _empty_like(pixels: Any) -> Any:
    return torch.empty_like(pixels) if isinstance(pixels, Tensor) else np.empty_like(pixels)


def _put(out: Any, index: Region, values: Any) -> None:
    if isinstance(out, Tensor):
        out[index] = values
    else:
        scratch.copy(out[index], values)
