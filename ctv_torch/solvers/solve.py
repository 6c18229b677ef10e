"""Solve a problem to a tolerance: sort the samples into runs, loop, report, and attach gradients."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ctv_torch.inputs.checks import check_choice, check_count, check_finite, check_float_tensor, check_number
from ctv_torch.operators.grid import Gradient
from ctv_torch.solvers import implicit, loop, unrolled
from ctv_torch.solvers.backends import use_fused
from ctv_torch.solvers.flat import flattening_dual, mean_image
from ctv_torch.solvers.loop import ConvergenceWarning, Progress, Solution
from ctv_torch.solvers.problem import Energy, Problem
from ctv_torch.solvers.runs import FinishedRun, FusedRun, Run, Start, TorchRun
from ctv_torch.solvers.steps import get_solver

BACKWARDS = ("implicit", "unrolled")
MAX_ITER = 20_000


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
    """Minimise a `Problem` whose data is `(B, C, *space)`. Each sample stops on its own.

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
    session = Solve(problem._energy, options, _feasible_start(problem._energy, start))

    def report(progress: Progress, image: Tensor, dual: Tensor | None) -> Solution:
        assert dual is not None
        counts, gap = progress.iterations.to(image.device), progress.gap.to(image)
        return Solution(image.to(problem._dtype), dual, counts, gap, session.converged(progress).to(image.device))

    def watch(progress: Progress) -> bool:
        return bool(callback and callback(report(progress, *session.current(with_dual=True))))

    progress = session.run(watch if callback else None)
    return report(progress, *session.finish(progress, with_dual=True))


@dataclass(frozen=True)
class Options:
    """How to solve. See `denoise`."""

    solver: str
    tol: float
    max_iter: int
    data_range: float | None
    backward: str
    backend: str

    def __post_init__(self) -> None:
        check_number("tol", self.tol)
        check_count("max_iter", self.max_iter)
        check_choice("backward", self.backward, BACKWARDS)
        if self.data_range is not None:
            check_number("data_range", self.data_range, positive=True)


class _Group(NamedTuple):
    """Samples that are solved in the same way."""

    samples: Tensor
    energy: Energy
    start: Start
    run: Run


class Solve:
    """One call of `solve` or `denoise`."""

    def __init__(self, energy: Energy, options: Options, start: Start = None, name: str = "data") -> None:
        self._energy, self._options = energy, options
        self._solver, self._fused = get_solver(options.solver, energy.norm), use_fused(options.backend, energy)
        low, high = (bound.cpu().double() for bound in check_finite(name, energy.data))
        spread, self._peaks = high - low, torch.maximum(-low, high)
        self._range = spread if options.data_range is None else torch.full_like(spread, float(options.data_range))
        self._allowed = float(options.tol) * self._range * energy.data[0].numel() ** 0.5
        assert isinstance(energy.operator, Gradient)
        strength = energy.weight.detach().flatten(1).amax(1).cpu().double() / min(energy.operator.spacing)

        self._groups: list[_Group] = []
        remaining = torch.ones_like(spread, dtype=torch.bool)
        if options.tol > 0 and (candidates := _numbers(strength > spread / 2)).numel():
            dual, flat = flattening_dual(energy.detach().samples(candidates))
            if (samples := candidates[flat.cpu()]).numel():
                part = energy.samples(samples)
                self._groups.append(
                    _Group(samples, part, None, FinishedRun(mean_image(part.data.detach()), dual[flat]))
                )
                remaining[samples] = False
        precise = self._needs_float64(strength)
        self._add_group(_numbers(remaining & ~precise), energy.data.dtype, start)
        self._add_group(_numbers(remaining & precise), torch.float64, start)

    def run(self, watch: Callable[[Progress], bool] | None = None) -> Progress:
        """Iterate, and warn if `max_iter` is not enough."""
        tol, max_iter, stopped = self._options.tol, self._options.max_iter, False

        def remember(progress: Progress) -> bool:
            nonlocal stopped
            stopped = bool(watch and watch(progress))
            return stopped

        runs = [(group.samples, group.run) for group in self._groups]
        progress = loop.iterate(runs, self._allowed if tol > 0 else None, max_iter, remember if watch else None)
        if tol > 0 and not stopped and (late := ~self.converged(progress)).any():
            bound = float((progress.distance / self._allowed)[late].max()) * tol
            message = (
                f"{int(late.sum())} of {len(late)} samples did not converge in max_iter={max_iter} iterations: the error "
                f"is proven to be below {bound:.2g} of the data range, but tol={tol:g}. Raise max_iter or tol."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
        return progress

    def converged(self, progress: Progress) -> Tensor:
        """Which samples are proven to be within the tolerance."""
        return progress.distance <= self._allowed

    def current(self, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        """The image and dual variable so far, without gradients."""
        return self._merge([group.run.result(with_dual) for group in self._groups])

    def finish(self, progress: Progress, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        """The image, with gradients if the problem wants them, and the dual variable."""
        if not unrolled.wants_gradients(self._energy.data, self._energy.weight):
            return self.current(with_dual)
        return self._merge([self._differentiable(group, progress.iterations[group.samples]) for group in self._groups])

    def _needs_float64(self, strength: Tensor) -> Tensor:
        """The samples for which float32 can't prove the tolerance, or can't hold the squares."""
        data, tol = self._energy.data, self._options.tol
        if data.dtype == torch.float64 or data.device.type == "mps":
            return torch.zeros_like(self._peaks, dtype=torch.bool)
        extreme = (self._peaks > 1e12) | ((self._peaks < 1e-10) & (self._peaks > 0))
        # Rounding roughens the flat regions, and the gap counts that roughness times the weight.
        rounding = torch.finfo(torch.float32).eps * self._peaks
        floor = rounding * (_ROUGHNESS * strength + 1e3 * rounding)
        return extreme | ((floor > (tol * self._range) ** 2) & (tol > 0))

    def _add_group(self, samples: Tensor, dtype: torch.dtype, start: Start) -> None:
        if not len(samples):
            return
        energy = self._energy.samples(samples).to(dtype)
        start = start and (start[0][samples].to(dtype), start[1][samples].to(dtype))
        arguments = (energy.detach(), self._solver, start)
        run = FusedRun(*arguments, self._peaks[samples]) if self._fused else TorchRun(*arguments)
        self._groups.append(_Group(samples, energy, start, run))

    def _differentiable(self, group: _Group, iterations: Tensor) -> tuple[Tensor, Tensor]:
        image, dual = group.run.result(with_dual=True)
        assert dual is not None
        if isinstance(group.run, FinishedRun):
            return mean_image(group.energy.data) + 0 * group.energy.weight, dual
        parts = []
        for count in iterations.unique().tolist():
            samples = _numbers(iterations == count)
            energy = group.energy.samples(samples)
            if self._options.backward == "implicit":
                part = implicit.attach(energy, image[samples], dual[samples], implicit.budget(count), self._fused)
            else:
                start = group.start and (group.start[0][samples], group.start[1][samples])
                sizes = self._solver.sizes(energy, count)
                part = unrolled.unroll(energy, self._solver, sizes, self._fused and not start, start)
            parts.append((samples, part))
        return _in_order(parts), dual

    def _merge(self, results: list[tuple[Tensor, Tensor | None]]) -> tuple[Tensor, Tensor | None]:
        dtype, indices = self._energy.data.dtype, [group.samples for group in self._groups]
        images = [(index, image.to(dtype)) for index, (image, _) in zip(indices, results, strict=True)]
        duals = [(index, dual.to(dtype)) for index, (_, dual) in zip(indices, results, strict=True) if dual is not None]
        return _in_order(images), _in_order(duals) if duals else None


_ROUGHNESS = 4


def _numbers(mask: Tensor) -> Tensor:
    return mask.nonzero()[:, 0]


def _in_order(parts: list[tuple[Tensor, Tensor]]) -> Tensor:
    """Join the results for disjoint sets of samples."""
    if len(parts) == 1:
        return parts[0][1]
    return torch.cat([part for _, part in parts])[torch.cat([index for index, _ in parts]).argsort()]


def _feasible_start(energy: Energy, start: Solution | None) -> Start:
    if start is None:
        return None
    if not isinstance(start, Solution):
        raise TypeError(f"start must be a Solution from an earlier solve, not {type(start).__name__}.")
    energy = energy.detach()
    image, dual = (
        check_float_tensor("start", x).detach().to(energy.data, copy=True) for x in (start.image, start.dual)
    )
    shape = energy.data.shape
    if image.shape != shape or dual.shape != (*shape[:2], len(shape) - 2, *shape[2:]):
        raise ValueError(
            f"start has an image of shape {tuple(image.shape)} and a dual of shape {tuple(dual.shape)}, "
            f"which don't fit data of shape {tuple(shape)}."
        )
    check_finite("start", image)
    check_finite("start", dual)
    for axis in range(dual.shape[2]):  # The gradient is zero across the far border, so its dual must be too.
        dual[:, :, axis].select(2 + axis, -1).zero_()
    return image, energy.project(dual)
