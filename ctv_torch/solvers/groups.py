"""The samples of a problem, sorted into groups that are solved and differentiated in the same way."""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.checks import extremes
from ctv_torch.inputs.modes import wants_gradients
from ctv_torch.norms.safe import variation
from ctv_torch.operators.grid import Gradient
from ctv_torch.solvers import coarse, fixed_point, implicit, unrolled
from ctv_torch.solvers.adaptive import AdaptiveRun, Segment, keep_active
from ctv_torch.solvers.backends import has_fused_gradients, with_fused_projection
from ctv_torch.solvers.energy import Energy
from ctv_torch.solvers.flat import flattening_dual, mean_image
from ctv_torch.solvers.options import Options
from ctv_torch.solvers.runs import FinishedRun, FusedRun, Run, Start, TorchRun, on_host
from ctv_torch.solvers.schemes import Iterate, Scheme, choose_scheme
from ctv_torch.solvers.splitting import Splitting
from ctv_torch.solvers.steps import Solver, get_solver


class Sizes(NamedTuple):
    """For each sample: the range of its image's values, and their largest magnitude."""

    spread: np.ndarray
    peak: np.ndarray

    @classmethod
    def of(cls, image: Tensor) -> "Sizes":
        """The range of complex values is twice their furthest distance from their mean, which no phase changes."""
        if image.is_complex():
            image = image.detach()
            return cls(2 * on_host(extremes((image - mean_image(image)).abs())[1]), on_host(extremes(image.abs())[1]))
        low, high = map(on_host, extremes(image))
        with np.errstate(invalid="ignore"):  # Infinite data is refused later, by its peak.
            return cls(high - low, np.maximum(-low, high))

    def scale(self, like: Tensor) -> Tensor:
        """A positive size for each sample, `(B, 1, ...)`."""
        sizes = np.where(self.spread > 0, self.spread, np.where(self.peak > 0, self.peak, 1))
        return like.real.new_tensor(sizes).reshape(-1, *[1] * (like.ndim - 1))


class Group(Protocol):
    """Some samples and their run."""

    samples: np.ndarray

    @property
    def run(self) -> Run:
        """The iteration."""

    def differentiable(self, image: Tensor, iterations: np.ndarray) -> Tensor:
        """The run's `image`, after each sample's `iterations`, with gradients."""


class FlatGroup:
    """Samples whose minimiser is their mean."""

    def __init__(self, samples: np.ndarray, energy: Energy, dual: Tensor) -> None:
        self.samples, self._energy = samples, energy
        self.run = FinishedRun(energy.clip(mean_image(energy.data.detach())), dual)

    def differentiable(self, image: Tensor, iterations: np.ndarray) -> Tensor:
        return self._energy.clip(mean_image(self._energy.data)) + 0 * self._energy.weight


class ShrinkageGroup:
    """A batch whose operator has orthonormal rows, so that one projection gives the dual variable."""

    def __init__(self, energy: Energy) -> None:
        self.samples, self._energy = np.arange(len(energy.data)), energy
        self.run = FinishedRun(*self._solve(energy.detach()))

    def differentiable(self, image: Tensor, iterations: np.ndarray) -> Tensor:
        return self._solve(self._energy)[0]

    @staticmethod
    def _solve(energy: Energy) -> tuple[Tensor, Tensor]:
        dual = energy.project(energy.operator(energy.data))
        return energy.target(dual), dual


class DenoisingGroup:
    """Samples that a solver of `steps` iterates on."""

    def __init__(
        self, samples: np.ndarray, energy: Energy, options: Options, start: Start, sizes: Sizes, fused: bool
    ) -> None:
        self.samples, self._energy, self._options, self._start, self._sizes = samples, energy, options, start, sizes
        self._solver: Solver = get_solver(options.solver, energy.norm)
        self._fused_gradients, constant = fused and has_fused_gradients(energy), energy.detach()
        self.run: Run
        if fused and energy.operator._kernel_color() is not None and not energy.hilbert:
            self.run = FusedRun(constant, self._solver, start, sizes.peak)
        else:
            self.run = TorchRun(with_fused_projection(constant) if fused else constant, self._solver, start)

    def differentiable(self, image: Tensor, iterations: np.ndarray) -> Tensor:
        parts = []
        for count in np.unique(iterations).tolist():
            samples = np.flatnonzero(iterations == count)
            energy = self._energy.samples(samples)
            if self._options.backward == "unrolled":
                start = self._start and (self._start[0][samples], self._start[1][samples])
                sizes = self._solver.sizes(energy, count)
                fused = self._fused_gradients and not start
                parts.append((samples, unrolled.unroll(energy, self._solver, sizes, fused, start)))
                continue
            total = count + _refinement(count, self._options)
            with torch.no_grad():
                self.run.advance(count, total, iterations == count)
                closer, dual = self.run.result(with_dual=True)
            assert dual is not None
            at = (closer[samples], dual[samples])
            if energy.operator._ours and not (energy.bounds or energy.hilbert or energy.offset is not None):
                parts.append((samples, implicit.attach(energy, image[samples], at, total, self._fused_gradients)))
            else:
                scheme = choose_scheme(energy, self._sizes.scale(image)[samples])
                step = functools.partial(scheme.step, balance=torch.full_like(scheme.scale, 3 * scheme.balance))
                change = fixed_point.perturbation(step, scheme.start(*at), [total] * len(samples))
                parts.append((samples, image[samples] + change))
        return in_order(parts)


class AdaptiveGroup:
    """A whole batch that a scheme iterates on."""

    def __init__(self, energy: Energy, options: Options, start: Start, sizes: Sizes, fused: bool) -> None:
        self.samples, self._energy, self._options = np.arange(len(energy.data)), energy, options
        image, scale = energy.image, sizes.scale(energy.image)
        if energy.trust is not None and not start:
            image = coarse.filled(energy.detach(), scale, fused)
            image = image + variation(energy.data) if wants_gradients(energy.data) else image
        self._start: tuple[Tensor, Tensor | None] = start or (energy.clip(image), None)
        with torch.no_grad():
            scheme, adapts = self._scheme(energy.detach(), scale), options.solver not in ("pdhg", "splitting")
            self.run = AdaptiveRun(scheme, (self._start[0].detach(), self._start[1]), fused, adapts)

    def _scheme(self, energy: Energy, scale: Tensor) -> Scheme:
        return (Splitting if self._options.solver == "splitting" else choose_scheme)(energy, scale)

    def differentiable(self, image: Tensor, iterations: np.ndarray) -> Tensor:
        run, scheme = self.run, self._scheme(self._energy, self.run.scheme.scale)
        if self._options.backward == "unrolled":

            def replay(segment: Segment, state: Iterate) -> Iterate:
                new, balance = state, run.column(segment.balance)
                for _ in range(segment.iterations):
                    new = scheme.step(new, balance)
                return keep_active(new, state, segment.active)

            first, dual = self._start
            state = scheme.start(
                first, torch.zeros_like(self._energy.operator(first.detach())) if dual is None else dual
            )
            state = fixed_point.unrolled(state, [functools.partial(replay, segment) for segment in run.history])
            return scheme.result(state) + 0 * self._energy.weight
        totals = [count + _refinement(count, self._options) for count in iterations.tolist()]
        with torch.no_grad():
            for count, total in sorted(set(zip(iterations.tolist(), totals, strict=True))):
                run.advance(count, total, iterations == count)
            at = run.state()
        # Once a run has converged, rounding can drive its balance to where the adjoint would hardly move.
        balance = run.column(run.balance.clip(scheme.balance / 4, 4 * scheme.balance))
        return image + fixed_point.perturbation(functools.partial(scheme.step, balance=balance), at, totals)


def denoising_groups(
    energy: Energy, options: Options, start: Start, sizes: Sizes, rms: np.ndarray, fused: bool
) -> Iterator[Group]:
    """The samples that are flat, those that their own precision can solve to `rms`, and those that need double."""
    if energy.operator._orthonormal and energy.is_denoising and not energy.bounds and options.solver == "auto":
        yield ShrinkageGroup(energy)
        return
    spacing = energy.operator._bounding_spacing() or (1.0,)
    strength = on_host(energy.weight.detach().flatten(1).amax(1)) / min(spacing)
    flat = (
        (strength > sizes.spread / 2) & (options.tol > 0) & isinstance(energy.operator, Gradient) & energy.is_denoising
    )
    if flat.any():
        dual, feasible = flattening_dual(energy.detach().samples(np.flatnonzero(flat)))
        flat[flat.copy()] = on_host(feasible)
        if flat.any():
            yield FlatGroup(np.flatnonzero(flat), energy.samples(np.flatnonzero(flat)), dual[feasible])
    precise = (rounding_hides_gap(sizes.peak, strength, rms) | overflows(sizes)) & can_promote(energy)
    for mask, double in ((~flat & ~precise, False), (~flat & precise, True)):
        if len(samples := np.flatnonzero(mask)):
            part = energy.samples(samples).double() if double else energy.samples(samples)
            begin = start and (start[0][samples].to(part.data), start[1][samples].to(part.data))
            yield DenoisingGroup(samples, part, options, begin, Sizes(sizes.spread[mask], sizes.peak[mask]), fused)


def rounding_hides_gap(peak: Any, strength: Any, rms: Any) -> Any:
    """Whether float32 can't prove `rms`. It roughens flat regions, and the gap counts that times the weight."""
    rounding = torch.finfo(torch.float32).eps * peak
    return (rms > 0) & (rounding * (4 * strength + 1000 * rounding) > rms**2)


def overflows(sizes: Sizes) -> np.ndarray:
    """The samples whose squares float32 can't hold."""
    return (sizes.peak > 1e12) | ((sizes.peak > 0) & (sizes.peak < 1e-10))


def can_promote(energy: Energy) -> bool:
    """Whether the problem can be moved from single to double precision. Other people's operators may not follow."""
    ours = (
        energy.operator._ours
        and (energy.forward is None or energy.forward._ours)
        and not (energy.hilbert and not energy.hilbert._ours)
    )
    return ours and energy.weight.dtype == torch.float32 and energy.data.device.type != "mps"


def in_order(parts: list[tuple[np.ndarray, Tensor]]) -> Tensor:
    """Join the results for disjoint sets of samples."""
    if len(parts) == 1:
        return parts[0][1]
    return torch.cat([part for _, part in parts])[np.concatenate([index for index, _ in parts]).argsort()]


def _refinement(iterations: int, options: Options) -> int:
    """Further iterations before linearising. Which regions are exactly flat settles later than the image does."""
    return min(max(3 * iterations, 60), 1000) if options.tol > 0 else 0
