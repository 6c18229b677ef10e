"""The public way to solve a `Problem`, with a warm start, a callback and a full report."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ctv_torch.inputs.checks import check_finite, check_float_tensor
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.solvers.driver import Driver
from ctv_torch.solvers.energy import Energy
from ctv_torch.solvers.loop import Progress
from ctv_torch.solvers.options import MAX_ITER, Options
from ctv_torch.solvers.problem import Problem
from ctv_torch.solvers.runs import Start


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve`.

    Attributes:
        image: The minimiser, `(B, C, *space)`.
        dual: The dual variable, `(B, C, D, *space)`. In plain denoising, `image = data + divergence(dual)`.
        iterations: The number of iterations of each sample, `(B,)`.
        gap: Each sample's duality gap, `(B,)`. The RMS error of its N values is at most `√(2 · gap / N)`.
            It is NaN unless the problem is denoising with the `l2` fidelity.
        converged: Whether each sample is within `tol`, `(B,)`.
    """

    image: Tensor
    dual: Tensor
    iterations: Tensor
    gap: Tensor
    converged: Tensor


@runs_eagerly
def solve(
    problem: Problem,
    *,
    solver: str = "auto",
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    data_range: float | None = None,
    start: Solution | None = None,
    callback: Callable[[Solution], bool | None] | None = None,
    backward: str = "implicit",
    backend: str = "auto",
) -> Solution:
    """Minimise a `Problem` whose image is `(B, C, *space)`. Each sample stops on its own.

    Args:
        start: A solution of a problem with the same shape to start from, such as one with another weight.
        callback: Called with the solution so far after every iteration. Returning True stops the loop.

    The other arguments are those of `denoise`. Gradients reach the data and the weight from `Solution.image`.
    """
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a ctv.Problem, not {type(problem).__name__}.")
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function that takes a Solution, not {type(callback).__name__}.")
    options = Options(solver, tol, max_iter, data_range, backward, backend)
    driver = Driver(problem._energy, options, "data", _feasible_start(problem._energy, start))

    def report(progress: Progress, image: Tensor, dual: Tensor | None) -> Solution:
        assert dual is not None
        iterations, converged = (
            torch.tensor(x, device=image.device) for x in (progress.iterations, driver.converged(progress))
        )
        return Solution(image.to(problem._dtype), dual, iterations, torch.tensor(progress.gap).to(dual.real), converged)

    def watch(progress: Progress) -> bool:
        return bool(callback and callback(report(progress, *driver.current(with_dual=True))))

    progress = driver.run(watch if callback else None)
    return report(progress, *driver.finish(progress, with_dual=True))


def _feasible_start(energy: Energy, start: Solution | None) -> Start:
    if start is None:
        return None
    if not isinstance(start, Solution):
        raise TypeError(f"start must be a Solution from an earlier solve, not {type(start).__name__}.")
    energy = energy.detach()
    image, dual = (
        check_float_tensor("start", x).detach().to(energy.image, copy=True) for x in (start.image, start.dual)
    )
    shape = energy.image.shape
    if image.shape != shape or dual.shape != energy.operator(image).shape:
        raise ValueError(
            f"start has an image of shape {tuple(image.shape)} and a dual of shape {tuple(dual.shape)}, "
            f"which don't fit a problem whose image has shape {tuple(shape)}."
        )
    check_finite("start", image)
    check_finite("start", dual)
    for axis in range(dual.shape[2] if energy.operator._kernel_color() is not None else 0):
        # The gradient is zero across the far border, so its dual must be too.
        dual[:, :, axis].select(2 + axis, -1).zero_()
    return energy.clip(image), energy.project(dual)
