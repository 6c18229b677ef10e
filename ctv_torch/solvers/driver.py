"""Solve to a tolerance: sort the samples into groups, loop over their runs, and attach gradients to the result."""

import inspect
import itertools
import warnings
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.modes import wants_gradients
from ctv_torch.solvers import groups, loop
from ctv_torch.solvers.backends import use_fused
from ctv_torch.solvers.energy import Energy
from ctv_torch.solvers.groups import AdaptiveGroup, Group, Sizes
from ctv_torch.solvers.loop import Progress
from ctv_torch.solvers.options import Options
from ctv_torch.solvers.runs import FinishedRun, Start, on_host


class ConvergenceWarning(UserWarning):
    """A solver reached `max_iter` before its result was known to be within `tol`."""


def minimiser(energy: Energy, options: Options, name: str = "data") -> Tensor:
    """The image that minimises `energy`, with gradients if it wants them. `name` is what errors call the data."""
    driver = Driver(energy, options, name)
    return driver.finish(driver.run(), with_dual=False)[0]


class Driver:
    """One solve."""

    def __init__(self, energy: Energy, options: Options, name: str, start: Start = None) -> None:
        self._energy, self._options = energy, options
        self._image = image = energy.image
        schemed = _needs_scheme(energy, options.solver)
        fused, sizes = use_fused(options.backend, energy, options.solver), Sizes.of(image)
        if not np.isfinite(sizes.peak).all():
            raise ValueError(
                f"{name} contains NaN or infinite values. Replace them first, for example with nan_to_num."
            )
        scale = (
            on_host(sizes.scale(image).flatten())
            if options.data_range is None
            else np.full(len(image), options.data_range)
        )
        rms = float(options.tol) * scale
        self._allowed, self._period = rms * image.shape[1:].numel() ** 0.5, None
        self._checks = np.full(len(image), loop.FIRST_CHECK, float)

        self._groups: list[Group]
        if not schemed:
            self._groups = list(groups.denoising_groups(energy, options, start, sizes, rms, fused))
        else:
            if groups.can_promote(energy) and (0 < options.tol < 2e-4 or groups.overflows(sizes).any()):
                energy = energy.double()
                start = start and (start[0].to(energy.image), start[1].to(energy.image))
            group = AdaptiveGroup(energy, options, start, sizes, fused)
            self._groups, self._period = [group], group.run.scheme.period
            self._checks[:] = self._period
        if energy.is_denoising or not schemed:
            unweighted = on_host(energy.weight.detach().flatten(1).amax(1)) == 0
            at_once = (sizes.spread == 0) | unweighted
            self._checks[(at_once & (not wants_gradients(energy.data, energy.weight))) | (start is not None)] = 0
        for flat in self._groups:
            self._checks[flat.samples] *= not isinstance(flat.run, FinishedRun)
        self._checks += 0 if options.tol > 0 else np.inf

    def run(self, watch: Callable[[Progress], bool] | None = None) -> Progress:
        """Iterate, and warn if `max_iter` is not enough."""
        tol, max_iter = self._options.tol, self._options.max_iter
        runs = [(group.samples, group.run) for group in self._groups]
        with torch.no_grad():
            progress = loop.iterate(runs, self._allowed, self._checks, self._period, max_iter, watch)
        if tol > 0 and not progress.interrupted and (late := ~self.converged(progress)).any():
            bound = tol * (progress.distance / self._allowed)[late].max()
            warn_unconverged(self._options, bound, f"{late.sum()} of {len(late)} samples")
        return progress

    def converged(self, progress: Progress) -> np.ndarray:
        """Which samples are within the tolerance."""
        return progress.distance <= self._allowed

    def current(self, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        """The image and dual variable so far, without gradients."""
        return self._merge([group.run.result(with_dual) for group in self._groups])

    def finish(self, progress: Progress, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        """The image, with gradients if the problem wants them, and the dual variable."""
        results = [group.run.result(with_dual) for group in self._groups]
        if self._wants_gradients():
            results = [
                (group.differentiable(image, progress.iterations[group.samples]), dual)
                for group, (image, dual) in zip(self._groups, results, strict=True)
            ]
        return self._merge(results)

    def _wants_gradients(self) -> bool:
        """An operator's own tensors show in what it returns. The guess has been through the forward model."""
        energy = self._energy
        probes = [] if energy.operator._ours else [energy.operator(self._image.detach())]
        probes += [energy.pulled(self._image.detach())] if energy.hilbert else []
        return wants_gradients(energy.data, energy.weight, self._image, *probes)

    def _merge(self, results: list[tuple[Tensor, Tensor | None]]) -> tuple[Tensor, Tensor | None]:
        dtype, indices = self._image.dtype, [group.samples for group in self._groups]
        images = [(index, image.to(dtype)) for index, (image, _) in zip(indices, results, strict=True)]
        duals = [(index, dual.to(dtype)) for index, (_, dual) in zip(indices, results, strict=True) if dual is not None]
        return groups.in_order(images), groups.in_order(duals) if duals else None


def warn_unconverged(options: Options, error: float, what: str = "The result") -> None:
    """Warn that `max_iter` was too few, unless `tol` is zero."""
    message = (
        f"{what} did not converge in max_iter={options.max_iter} iterations: the relative error may be {error:.2g}, "
        f"but tol={options.tol:g}. Raise max_iter or tol."
    )
    if options.tol:
        warnings.warn(message, ConvergenceWarning, stacklevel=_callers_level())


def _needs_scheme(energy: Energy, solver: str) -> bool:
    """Whether one of `schemes` solves this, and not one of `steps`."""
    if solver == "splitting" and energy.hilbert:
        raise ValueError("solver='splitting' takes no Hilbert fidelity. Pass 'auto'.")
    if solver in ("auto", "pdhg", "adaptive-pdhg", "splitting"):
        return solver in ("adaptive-pdhg", "splitting") or not energy.is_denoising
    if not (energy.is_denoising or energy.hilbert):
        raise ValueError(
            f"solver={solver!r} is only for denoising with fidelity='l2' on a flat grid. "
            "Pass 'auto', 'adaptive-pdhg', 'pdhg' or 'splitting'."
        )
    return False


def _callers_level() -> int:
    """The `stacklevel` of the first frame outside this package."""
    inside = itertools.takewhile(
        lambda info: info.frame.f_globals.get("__name__", "").startswith("ctv_torch."), inspect.stack(0)
    )
    return len(list(inside))
