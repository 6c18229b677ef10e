"""Solve to a tolerance: sort the samples into runs, loop over those, and attach gradients to the result."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.checks import check_choice, check_count, check_finite, check_number
from ctv_torch.operators.grid import Gradient
from ctv_torch.solvers import implicit, loop, unrolled
from ctv_torch.solvers.backends import use_fused
from ctv_torch.solvers.flat import flattening_dual, mean_image
from ctv_torch.solvers.loop import Progress
from ctv_torch.solvers.problem import Energy
from ctv_torch.solvers.runs import FinishedRun, FusedRun, Run, Start, TorchRun, on_host
from ctv_torch.solvers.steps import get_solver

BACKWARDS = ("implicit", "unrolled")
MAX_ITER = 20_000


class ConvergenceWarning(UserWarning):
    """A solver reached `max_iter` before it could prove that its result is within `tol`."""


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

    samples: np.ndarray
    energy: Energy
    start: Start
    run: Run


class Driver:
    """One call of `solve` or `denoise`. `name` is what errors call the data."""

    def __init__(self, energy: Energy, options: Options, name: str, start: Start = None) -> None:
        assert isinstance(energy.operator, Gradient)
        self._energy, self._options = energy, options
        self._solver, self._fused = get_solver(options.solver, energy.norm), use_fused(options.backend, energy)
        low, high = map(on_host, check_finite(name, energy.data))
        spread, peaks = high - low, np.maximum(-low, high)
        strength = on_host(energy.weight.detach().flatten(1).amax(1)) / min(energy.operator.spacing)
        rms = float(options.tol) * (spread if options.data_range is None else np.full_like(spread, options.data_range))
        self._allowed = rms * energy.data.shape[1:].numel() ** 0.5

        self._groups: list[_Group] = []
        flat = self._add_flat(strength > spread / 2) if options.tol > 0 else np.zeros(len(spread), bool)
        precise = _needs_float64(energy.data, peaks, strength, rms)
        for mask, dtype in ((~flat & ~precise, energy.data.dtype), (~flat & precise, torch.float64)):
            if mask.any():
                self._add_group(np.flatnonzero(mask), dtype, start, peaks[mask])
        at_once = flat | (start is not None) | ((strength == 0) & (not unrolled.wants_gradients(energy.weight)))
        self._checks = np.where(at_once, 0, loop.FIRST_CHECK) + (0 if options.tol > 0 else np.inf)

    def run(self, watch: Callable[[Progress], bool] | None = None) -> Progress:
        """Iterate, and warn if `max_iter` is not enough."""
        tol, max_iter = self._options.tol, self._options.max_iter
        runs = [(group.samples, group.run) for group in self._groups]
        progress = loop.iterate(runs, self._allowed, self._checks, max_iter, watch)
        if tol > 0 and not progress.interrupted and (late := ~self.converged(progress)).any():
            with np.errstate(all="ignore"):
                bound = tol * (progress.distance / self._allowed)[late].max()
            message = (
                f"{late.sum()} of {len(late)} samples did not converge in max_iter={max_iter} iterations: the error is "
                f"proven to be below {bound:.2g} of the data range, but tol={tol:g}. Raise max_iter or tol."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
        return progress

    def converged(self, progress: Progress) -> np.ndarray:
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

    def _add_flat(self, candidates: np.ndarray) -> np.ndarray:
        """Finish those candidates whose minimiser is their mean, and return which they are."""
        flat = candidates.copy()
        if candidates.any():
            dual, feasible = flattening_dual(self._energy.detach().samples(np.flatnonzero(candidates)))
            flat[candidates] = on_host(feasible)
            if flat.any():
                energy = self._energy.samples(np.flatnonzero(flat))
                run = FinishedRun(mean_image(energy.data.detach()), dual[feasible])
                self._groups.append(_Group(np.flatnonzero(flat), energy, None, run))
        return flat

    def _add_group(self, samples: np.ndarray, dtype: torch.dtype, start: Start, peaks: np.ndarray) -> None:
        energy = self._energy.samples(samples).to(dtype)
        start = start and (start[0][samples].to(dtype), start[1][samples].to(dtype))
        arguments = (energy.detach(), self._solver, start)
        run = FusedRun(*arguments, peaks) if self._fused else TorchRun(*arguments)
        self._groups.append(_Group(samples, energy, start, run))

    def _differentiable(self, group: _Group, iterations: np.ndarray) -> tuple[Tensor, Tensor]:
        image, dual = group.run.result(with_dual=True)
        assert dual is not None
        if isinstance(group.run, FinishedRun):
            return mean_image(group.energy.data) + 0 * group.energy.weight, dual
        parts = []
        for count in np.unique(iterations).tolist():
            samples = np.flatnonzero(iterations == count)
            energy = group.energy.samples(samples)
            if self._options.backward == "unrolled":
                start = group.start and (group.start[0][samples], group.start[1][samples])
                sizes = self._solver.sizes(energy, count)
                part = unrolled.unroll(energy, self._solver, sizes, self._fused and not start, start)
            else:
                # The derivative depends on which regions are exactly flat, and that settles later than the image.
                more = min(max(3 * count, 60), 1000) if self._options.tol > 0 else 0
                group.run.advance(count, count + more, iterations == count)
                closer, closer_dual = group.run.result(with_dual=True)
                assert closer_dual is not None
                at = (closer[samples], closer_dual[samples])
                part = implicit.attach(energy, image[samples], at, count + more, self._fused)
            parts.append((samples, part))
        return _in_order(parts), dual

    def _merge(self, results: list[tuple[Tensor, Tensor | None]]) -> tuple[Tensor, Tensor | None]:
        dtype, indices = self._energy.data.dtype, [group.samples for group in self._groups]
        images = [(index, image.to(dtype)) for index, (image, _) in zip(indices, results, strict=True)]
        duals = [(index, dual.to(dtype)) for index, (_, dual) in zip(indices, results, strict=True) if dual is not None]
        return _in_order(images), _in_order(duals) if duals else None


def _needs_float64(data: Tensor, peaks: np.ndarray, strength: np.ndarray, rms: np.ndarray) -> np.ndarray:
    """The samples for which float32 can't prove an error below `rms`, or can't hold the squares."""
    if data.dtype == torch.float64 or data.device.type == "mps":
        return np.zeros(len(peaks), bool)
    # Rounding roughens the flat regions, and the gap counts that roughness times the weight.
    rounding = torch.finfo(torch.float32).eps * peaks
    floor = rounding * (4 * strength + 1000 * rounding)
    return (peaks > 1e12) | ((peaks > 0) & (peaks < 1e-10)) | ((rms > 0) & (floor > rms**2))


def _in_order(parts: list[tuple[np.ndarray, Tensor]]) -> Tensor:
    """Join the results for disjoint sets of samples."""
    if len(parts) == 1:
        return parts[0][1]
    return torch.cat([part for _, part in parts])[np.concatenate([index for index, _ in parts]).argsort()]
