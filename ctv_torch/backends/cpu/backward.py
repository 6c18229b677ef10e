"""Gradients with the fused kernels.

Planes are independent, so only as many as there are threads are worked on at once, in memory that the next ones reuse.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.base import per_sample
from ctv_torch.backends.cpu import records
from ctv_torch.backends.cpu.batch import Batch
from ctv_torch.backends.cpu.host import has_avx512
from ctv_torch.backends.cpu.variant import jacobian_slots
from ctv_torch.backends.cpu.workspace import Workspace, aligned_bytes
from ctv_torch.methods.base import Start

#: A tape may be this large for each thread before iterations are recomputed in its place.
_TAPE_BYTES = 24 << 20
#: Planes are taken together until they hold this many values for each thread, to spread the cost of a call.
_LEAST_VALUES = 1 << 14
#: Threads share the work on a volume, so volumes are taken together only up to this many values for each thread.
_VOLUME_VALUES = 1 << 20
_MOST_CHECKPOINTS = 16


def unrolled(
    batch: Batch, steps: np.ndarray, gradient: Tensor, step_gradients: bool
) -> tuple[Tensor, Tensor, np.ndarray]:
    """Pull `gradient` back through the iterations: to the data, the weight and, if wanted, the steps.

    The last has a row for each iteration, which goes on with that iteration's gradient by any colour matrix.
    """
    planes, by_steps = batch.planes(), np.zeros((len(steps), records.SUMS - 1))
    result = _Gradients(batch)
    reversal = _Reversal(batch, next(_chunks(batch, planes)), steps, step_gradients)
    adjoint = reversal.adjoint
    opening = batch.opening(adjoint, gradient, "image")
    # The iteration starts with the image and its extrapolation equal to the data.
    closing = [adjoint.store(result.data, "data", "image", "ahead"), *result.weight_stores(adjoint, "weight_gradient")]
    for chunk in _chunks(batch, planes):
        sums = reversal.run(chunk, opening, closing)
        result.add_weight(chunk, sums[:, :, 0].sum(1))
        by_steps += (sums[:, :, 1:] / chunk["scale"][:, None, None]).sum(0)
    return result.data, result.weight(), by_steps


def implicit(batch: Batch, steps: np.ndarray, solution: Start, gradient: Tensor) -> tuple[Start, Tensor]:
    """Pull `gradient` back through the minimiser, by `steps` of the iteration that is linearised at `solution`.

    Return where that ends, and the gradient by the weight. Its image is the gradient by the data. It has its dual
    variable only if there is a colour matrix, whose gradient needs that.
    """
    planes, result = batch.planes(), _Gradients(batch)
    space = Workspace(batch.variant, next(_chunks(batch, planes)), batch.grid)
    tape = aligned_bytes(space.tape_bytes)
    start = batch.start(space, solution)
    linearise = space.with_tape(space.stages("iterate", True, steps=steps[:1]), tape, 0)
    opening = batch.opening(space, gradient, "data", "image", "ahead")
    iterations = space.with_tape(space.stages("iterate_linearised", steps=steps), tape, 0)
    finish = space.with_tape(space.stages("finish_linearised", steps=steps[:1], reach=0), tape, 0)
    closing = [finish, space.store(result.data, "image"), *result.weight_stores(space, "weight_0")]
    duals = (torch.empty_like(solution.duals[0]),) if batch.grid.color else ()
    for dual in duals:
        closing += map(space.store, dual.unbind(2), jacobian_slots(batch.variant, "dual"))
    for chunk in _chunks(batch, planes):
        space.run(start, linearise, planes=chunk, taped=True)
        sums = space.run(opening, iterations, closing, planes=_unscaled(chunk))
        result.add_weight(chunk, sums[:, -len(closing), 0])
    # A dual variable is stored in the weight's scale, but this one has none.
    scales = per_sample(planes["weight_scale"][:: batch.groups], solution.duals[0])
    return Start(result.data, tuple(dual * scales for dual in duals)), result.weight()


class _Reversal:
    """Runs the iterations backwards. Each needs the tape of its forward pass, which is recomputed from checkpoints.

    With up to `_MOST_CHECKPOINTS` at each level of a recursion, memory grows with the logarithm of the iterations.
    """

    def __init__(self, batch: Batch, planes: np.ndarray, steps: np.ndarray, step_gradients: bool) -> None:
        variant = batch.variant._replace(step_gradients=step_gradients)
        if variant.channels != 1:  # With their tangents, doubled vectors wouldn't fit in the registers.
            variant = variant._replace(lanes=min(variant.lanes, (64 if has_avx512() else 32) // variant.itemsize))
        self._space = space = Workspace(variant, planes, batch.grid)
        self.adjoint = Workspace(variant, planes, batch.grid, like=space, adjoint=True)
        self._start, self._count = batch.start(space), len(steps)
        balanced = min(math.isqrt(len(steps) * len(space.memory) // space.tape_bytes), _MOST_CHECKPOINTS)
        self._length = max(min(max(_TAPE_BYTES * torch.get_num_threads() // space.tape_bytes, balanced), len(steps)), 1)
        self._tape = aligned_bytes(self._length * space.tape_bytes)
        entries = np.arange(len(steps)) % self._length
        self._plain = space.stages("iterate", False, steps=steps) if len(steps) > self._length else None
        self._recording = space.with_tape(space.stages("iterate", True, steps=steps), self._tape, entries)
        self._reversing = space.with_tape(self.adjoint.stages("reverse", steps=steps), self._tape, entries)

    def run(self, planes: np.ndarray, opening: list[np.ndarray], closing: list[np.ndarray]) -> np.ndarray:
        """Reverse every iteration of `planes`, and return the iterations' sums as `(planes, iterations, SUMS)`."""
        sums, unscaled = np.zeros((len(planes), self._count, records.SUMS)), _unscaled(planes)
        for first, stop in self._rewind(planes, 0, self._count):
            self._space.run(() if first else self._start, self._recording[first:stop], planes=planes, taped=True)
            before, after = opening if stop == self._count else (), () if first else closing
            totals = self.adjoint.run(before, self._reversing[first:stop][::-1], after, planes=unscaled, taped=True)
            sums[:, first:stop] = totals[:, len(before) :][:, : stop - first][:, ::-1]
        return sums

    def _rewind(self, planes: np.ndarray, first: int, stop: int) -> Iterator[tuple[int, int]]:
        """Yield ranges that fit the tape, last first, with the workspace at the start of each unless that is zero."""
        tapes = -(-(stop - first) // self._length)
        if tapes <= 1:
            yield first, stop
            return
        assert self._plain is not None
        stride = -(-tapes // _MOST_CHECKPOINTS) * self._length
        starts, memory, checkpoints = range(first, stop, stride), self._space.memory, []
        for start in starts[:-1]:
            checkpoints.append(memory.copy() if start else None)
            self._space.run(() if start else self._start, self._plain[start : start + stride], planes=planes)
        yield from self._rewind(planes, starts[-1], stop)
        for start in reversed(starts[:-1]):
            if (checkpoint := checkpoints.pop()) is not None:
                memory[:] = checkpoint
            yield from self._rewind(planes, start, start + stride)


class _Gradients:
    """The gradients by a batch's data and weight, collected plane by plane."""

    def __init__(self, batch: Batch) -> None:
        self._shape, self._is_map = batch.penalties[0].weight.shape, batch.variant.penalties[0].weight_map
        self.data = torch.empty_like(batch.data)
        self._weight = batch.penalties[0].weight.new_zeros(len(batch.data), batch.groups, *self._shape[2:])

    def weight_stores(self, space: Workspace, slot: str) -> list[np.ndarray]:
        return [space.store(self._weight, slot)] if self._is_map else []

    def add_weight(self, planes: np.ndarray, sums: np.ndarray) -> None:
        if not self._is_map:
            self._weight.flatten(1).numpy()[planes["sample"], planes["group"]] = sums

    def weight(self) -> Tensor:
        return self._weight.sum_to_size(self._shape)


def _chunks(batch: Batch, planes: np.ndarray) -> Iterator[np.ndarray]:
    grid, threads = batch.grid, torch.get_num_threads()
    size = threads * max(_LEAST_VALUES // grid.values, 1)
    if len(grid.space) == 3:
        size = min(size, math.ceil(threads * _VOLUME_VALUES / grid.values))
    for first in range(0, len(planes), size):
        chunk = planes[first : first + size].copy()
        chunk["slot"] -= first
        yield chunk


def _unscaled(planes: np.ndarray) -> np.ndarray:
    """The planes for a workspace of gradients, whose size has nothing to do with the image's."""
    planes = planes.copy()
    planes["scale"] = 1
    return planes
