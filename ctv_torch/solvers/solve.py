"""The public way to solve a `Problem`, with a warm start, a callback and a full report."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ctv_torch.inputs.checks import check_finite, check_float_tensor
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.methods.base import Start
from ctv_torch.operators.stencil import without_margins
from ctv_torch.problem.energy import Energy
from ctv_torch.regularizers.penalty import Penalty
from ctv_torch.solvers.driver import Driver
from ctv_torch.solvers.loop import Progress
from ctv_torch.solvers.plan import MAX_ITER, Options, Plan
from ctv_torch.solvers.problem import Problem


@dataclass(frozen=True, eq=False)
class Solution:
    """The result of `solve`.

    Attributes:
        image: The minimiser, `(B, C, *space)`.
        dual: The main term's dual variable, `(B, C, D, *space)`. In plain denoising, `image = data + divergence(dual)`.
        iterations: The number of iterations of each sample, `(B,)`.
        gap: Each sample's duality gap, `(B,)`. The RMS error of its N values is at most `√(2 · gap / N)`.
            It is NaN unless the problem is denoising with the `l2` fidelity, and without TGV.
        converged: Whether each sample is within `tol`, `(B,)`.
        plan: Which method and back end ran, and why a faster one didn't.
    """

    image: Tensor
    dual: Tensor
    iterations: Tensor
    gap: Tensor
    converged: Tensor
    plan: Plan | None = None
    #: For a warm start: the other dual variables, and the auxiliary fields.
    _duals: tuple[Tensor, ...] = field(default=(), repr=False)
    _fields: tuple[Tensor, ...] = field(default=(), repr=False)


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

    def report(progress: Progress, final: bool) -> Solution:
        state = driver.state()  # Finding implicit gradients moves the runs on, so this comes first.
        image, (dual, *others) = driver.result(progress if final else None).to(problem._dtype), state.duals
        iterations, converged = (
            torch.tensor(x, device=image.device) for x in (progress.iterations, driver.converged(progress))
        )
        gap = torch.tensor(progress.gap).to(dual.real)
        return Solution(image, dual, iterations, gap, converged, driver.plan(), tuple(others), state.fields)

    def watch(progress: Progress) -> bool:
        return bool(callback and callback(report(progress, final=False)))

    return report(driver.run(watch if callback else None), final=True)


def _feasible_start(energy: Energy, start: Solution | None) -> Start | None:
    """What `start` lacks of further terms and fields begins afresh."""
    if start is None:
        return None
    if not isinstance(start, Solution):
        raise TypeError(f"start must be a Solution from an earlier solve, not {type(start).__name__}.")
    energy = energy.detach()

    def copied(x: Tensor) -> Tensor:
        check_finite("start", check_float_tensor("start", x))
        return x.detach().to(energy.image, copy=True)

    def given_or(fresh: Sequence[Tensor], given: Sequence[Tensor]) -> list[Tensor]:
        return list(map(copied, given) if [x.shape for x in given] == [x.shape for x in fresh] else fresh)

    with torch.no_grad():
        image, dual, shape = copied(start.image), copied(start.dual), energy.image.shape
        if image.shape != shape or dual.shape != energy.operators[0](image).shape:
            raise ValueError(
                f"start has an image of shape {tuple(image.shape)} and a dual of shape {tuple(dual.shape)}, "
                f"which don't fit a problem whose image has shape {tuple(shape)}."
            )
        fields = given_or([field.start(image) for field in energy.fields], start._fields)
        zeros = [torch.zeros_like(penalty.argument([image, *fields])) for penalty in energy.penalties[1:]]
        duals = map(_feasible_dual, energy.penalties, [dual, *given_or(zeros, start._duals)])
        return Start(energy.clip(image), tuple(duals), tuple(fields))


def _feasible_dual(penalty: Penalty, dual: Tensor) -> Tensor:
    stencil = penalty.blocks[0].operator._stencil
    if stencil and stencil.matrices is None:  # The kernels rely on a dual that is zero where the stencil is.
        dual = torch.stack(list(map(without_margins, dual.unbind(2), stencil.entries)), 2)
    return penalty.norm.project(dual, penalty.weight.unsqueeze(1))
