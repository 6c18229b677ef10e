"""The one loop: it runs any solver on either back end, stops each sample on its duality gap, and reports."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ctv_torch.solvers.runs import Run


class ConvergenceWarning(UserWarning):
    """A solver reached `max_iter` before it could prove that its result is within `tol`."""


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve`.

    Attributes:
        image: The minimiser, `(B, C, *space)`.
        dual: The dual variable, `(B, C, D, *space)`. At the minimiser, `image = data + divergence(dual)`.
        iterations: The number of iterations of each sample, `(B,)`.
        gap: Each sample's duality gap, `(B,)`. The RMS error of its N values is at most `√(2 · gap / N)`.
        converged: Whether each sample is proven to be within `tol`, `(B,)`.
    """

    image: Tensor
    dual: Tensor
    iterations: Tensor
    gap: Tensor
    converged: Tensor


class Progress(NamedTuple):
    """For each sample: its iterations, its duality gap, and a bound on its Euclidean distance from the minimiser."""

    iterations: Tensor
    gap: Tensor
    distance: Tensor


def iterate(
    runs: Sequence[tuple[Tensor, Run]], allowed: Tensor | None, max_iter: int, watch: Callable[[Progress], bool] | None
) -> Progress:
    """Advance each run, which covers the samples of its index, until those are within the distance `allowed`.

    Without `allowed`, every sample runs `max_iter` iterations. `watch` sees every iteration, and True stops them all.
    """
    samples = sum(len(index) for index, _ in runs)
    iterations = torch.zeros(samples, dtype=torch.int64, device="cpu")
    active, done, check = torch.ones_like(iterations, dtype=torch.bool), 0, 0
    while True:
        progress = _measure(runs, iterations)
        if allowed is not None and done == check:
            active = active & ~(progress.distance <= allowed)
            check = _next_check(done)
        if (done and watch and watch(progress)) or done == max_iter or not active.any():
            return progress
        stop = done + 1 if watch else max_iter if allowed is None else min(check, max_iter)
        for index, run in runs:
            if (mine := active[index]).any():
                run.advance(done, stop, mine)
        iterations, done = iterations.masked_fill(active, stop), stop


def _next_check(done: int) -> int:
    """A check costs about one iteration. The schedule is fixed, so that no sample's stop depends on its batch."""
    return done + (15 if done == 0 else 10 * math.ceil(done / 120))


def _measure(runs: Sequence[tuple[Tensor, Run]], iterations: Tensor) -> Progress:
    """With v the best image for the dual variable, `‖image − u*‖² + ‖v − u*‖² ≤ 2 · gap` for the minimiser u*.

    That puts u* in a ball around their midpoint, and the distance is to the far side of that ball.
    """
    gaps = torch.empty(len(iterations), 2, dtype=torch.float64, device="cpu")
    for index, run in runs:
        gaps[index] = run.gaps()
    slack, apart_squared = gaps.clamp_min(0).unbind(1)
    return Progress(
        iterations, slack + apart_squared / 2, apart_squared.sqrt() / 2 + (slack + apart_squared / 4).sqrt()
    )
