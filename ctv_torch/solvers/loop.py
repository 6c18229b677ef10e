"""The one loop: it runs any method on any back end and stops each sample on its own progress."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

FIRST_CHECK = 15
#: `advance(first, stop, active)` iterates from `first` up to `stop` on the A samples where `active`. It returns
#: `(A, 2)`: each one's duality gap, or NaN, and its Euclidean distance from the minimiser, bounded or estimated.
Advance = Callable[[int, int, np.ndarray], np.ndarray]


class Progress(NamedTuple):
    """For each sample: its iterations, its duality gap, and its Euclidean distance from the minimiser."""

    iterations: np.ndarray
    gap: np.ndarray
    distance: np.ndarray
    interrupted: bool = False


def iterate(
    runs: Sequence[tuple[np.ndarray, Advance]],
    allowed: np.ndarray,
    checks: np.ndarray,
    period: int | None,
    max_iter: int,
    watch: Callable[[Progress], bool] | None = None,
) -> Progress:
    """Advance each run, which covers the samples of its index, until those are within the distance `allowed`.

    `checks` holds the iteration at which each sample may first stop. Its later checks come every `period` or follow
    from its own progress, so its result doesn't depend on its batch, or on `watch`, which sees every iteration and
    stops all with True.
    """
    iterations, reports = np.zeros(len(allowed), np.int64), np.zeros((len(allowed), 2))
    active, done = np.ones(len(allowed), bool), 0
    while True:
        stop = int(min(checks[active].min(), max_iter, done + 1 if watch else max_iter))
        for index, advance in runs:
            if (mine := active[index]).any():
                reports[index[mine]] = advance(done, stop, mine)
        iterations, done = np.where(active, stop, iterations), stop
        progress = Progress(iterations, reports[:, 0].copy(), reports[:, 1].copy())
        if watch and done and watch(progress):
            return progress._replace(interrupted=True)
        due = checks == done
        active &= ~(due & (progress.distance <= allowed))
        if done == max_iter or not active.any():
            return progress
        checks = np.where(due, done + period if period else _next_checks(done, progress.distance, allowed), checks)


def bound_from_gaps(gaps: np.ndarray) -> np.ndarray:
    """From `Energy.gaps` to the duality gap and a bound on the distance from the minimiser u*, both as `(A, 2)`.

    With v the best image for the dual variable, `‖image − u*‖² + ‖v − u*‖² ≤ 2 · gap`. That puts u* in a ball around
    their midpoint, and the bound reaches to the far side of that ball.
    """
    slack, apart_squared = np.maximum(gaps, 0).T
    return np.stack([slack + apart_squared / 2, np.sqrt(apart_squared) / 2 + np.sqrt(slack + apart_squared / 4)], 1)


def _next_checks(done: int, distance: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    """A check costs about an iteration, so guess where the next will pass, from the fastest rate that is usual."""
    with np.errstate(all="ignore"):
        growth = np.clip(np.nan_to_num((distance / allowed) ** 0.6), 1.05, 4)
    return 5 * np.ceil(max(done, 1) * growth / 5)
