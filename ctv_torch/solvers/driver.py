"""Solve to a tolerance: sort the samples into groups, loop over their runs, and attach gradients to the result."""

import functools
import inspect
import itertools
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.base import Segment, per_sample
from ctv_torch.inputs.checks import check_finite, extremes, not_finite, on_host
from ctv_torch.inputs.modes import needs_plain_operations, wants_gradients
from ctv_torch.methods.base import Start, State
from ctv_torch.methods.flat import Flat, mean_image
from ctv_torch.operators.grid import gradient_norm
from ctv_torch.problem.energy import Energy
from ctv_torch.solvers import coarse, derivatives, loop
from ctv_torch.solvers.balancing import Balancing
from ctv_torch.solvers.loop import Progress
from ctv_torch.solvers.plan import TENSOR_OPERATIONS, Choice, Options, Plan, choose, choose_direct


class ConvergenceWarning(UserWarning):
    """A solver reached `max_iter` before its result was known to be within `tol`."""


#: Lone extreme values are left out of the range if they would stretch it by more than this factor.
OUTLYING = 3
#: How many values are looked at to see whether there may be any.
_GLANCE = 256


class Extent(NamedTuple):
    """For each sample: the range of its image's values but for any hot pixels, and their largest magnitude."""

    spread: np.ndarray
    peak: np.ndarray

    @classmethod
    def of(cls, image: Tensor) -> "Extent":
        """The range of complex values is twice their furthest distance from their mean, which no phase changes."""
        image = image.detach()
        if image.is_complex():
            distances = (image - mean_image(image)).abs()
            nearest = on_host(extremes(distances)[0])
            return cls(2 * (nearest + cls.of(distances).spread), on_host(extremes(image.abs())[1]))
        low, high = map(on_host, extremes(image))
        with np.errstate(invalid="ignore"):  # Infinite data is refused later, by its peak.
            spread = high - low
            if (suspect := spread > OUTLYING * np.subtract(*glance(image)[::-1])).any():
                spread = np.where(suspect, without_outliers(spread, np.subtract(*bulk_extremes(image)[::-1])), spread)
        return cls(spread, np.maximum(-low, high))

    @property
    def scale(self) -> np.ndarray:
        """A positive size for each sample."""
        return np.where(self.spread > 0, self.spread, np.where(self.peak > 0, self.peak, 1))


def bulk_extremes(image: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's lowest and highest value, `(B,)`, that is common or fills a block of two pixels along each axis."""
    lows = highs = image
    for axis, size in enumerate(image.shape[2:], start=2):
        if size > 2:
            lows = lows.narrow(axis, 0, size - 1).maximum(lows.narrow(axis, 1, size - 1))
            highs = highs.narrow(axis, 0, size - 1).minimum(highs.narrow(axis, 1, size - 1))
    low, high = glance(image)
    return np.minimum(low, on_host(extremes(lows)[0])), np.maximum(high, on_host(extremes(highs)[1]))


def without_outliers(spread: Any, bulk: Any) -> Any:
    """The range of the `bulk` if the whole `spread` lies far beyond it, and else that spread."""
    return np.where((bulk > 0) & (spread > OUTLYING * bulk), bulk, spread)


def glance(image: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """The lowest and highest of a few scattered values, `(B,)`, without the most extreme hundredth of them."""
    every = (slice(None), slice(None), *_scattered(tuple(image.shape[2:])))
    few = image.resolve_neg().numpy()[every] if image.is_cpu and not needs_plain_operations() else on_host(image[every])
    values = np.sort(few.reshape(len(image), -1), 1)
    dropped = values.shape[1] // 80
    return values[:, dropped].astype(float), values[:, -1 - dropped].astype(float)


@functools.lru_cache(maxsize=64)
def _scattered(space: tuple[int, ...]) -> list[Any]:
    """Positions along each axis. Unlike a grid's, no row or column has more than its share of them."""
    steps = np.sqrt([2, 3, 5, 7])
    return [(np.arange(1, _GLANCE + 1) * step % 1 * size).astype(int) for step, size in zip(steps, space, strict=False)]


def image_scale(image: Tensor) -> Tensor:
    """`Extent.scale` as a tensor `(B, 1, ...)`."""
    return per_sample(Extent.of(image).scale, image)


def minimiser(energy: Energy, options: Options, name: str = "data") -> Tensor:
    """The image that minimises `energy`, with gradients if it wants them. `name` is what errors call the data."""
    if direct := choose_direct(energy, options):
        check_finite(name, energy.data)
        return direct.solution(with_dual=False).image
    driver = Driver(energy, options, name)
    return driver.result(driver.run())


class Group:
    """Some samples that are solved in the same way. `history` can replay their run."""

    def __init__(
        self, samples: np.ndarray, energy: Energy, choice: Choice, options: Options, start: Start | None, extent: Extent
    ) -> None:
        self.samples, self.energy, self.choice, self.scale = samples, energy, choice, extent.scale
        if energy.data_weight is not None and energy.forward is None and start is None:
            start = coarse.start(energy, self.scale, choice.backend)
        self.start, self.history = start, list[Segment]()
        with torch.no_grad():
            constant = energy.detach() if wants_gradients(*energy.tensors()) else energy
            self.run = choice.backend.start(
                choice.method, constant, start and start.map(Tensor.detach), self.scale, extent.peak
            )
        adapts = options.solver in ("auto", "adaptive-pdhg")
        self.balancing = Balancing(self.run, extent.peak, adapts) if choice.method.period else None

    def advance(self, first: int, stop: int, active: np.ndarray) -> np.ndarray:
        """See `loop.Advance`."""
        if self.choice.method.is_exact:
            return np.zeros((active.sum(), 2))
        if self.balancing:
            measures, estimate = self.balancing.advance(first, stop, active, self.history)
        else:
            self.history.append(Segment(self.run.method.sizes(stop, first), active.copy(), first=first))
            measures = self.run.advance(self.history[-1])
        if measures.gaps is None:
            return np.stack([np.full_like(estimate, np.nan), estimate], 1)
        return loop.bound_from_gaps(measures.gaps)


class Driver:
    """One solve."""

    def __init__(self, energy: Energy, options: Options, name: str, start: Start | None = None) -> None:
        self._energy, self._options, image = energy, options, energy.image
        choice, extent = choose(energy, options.solver, options.backend, iterates=not options.tol), Extent.of(image)
        if not np.isfinite(extent.peak).all():
            raise not_finite(name)
        rms = float(options.tol) * (
            extent.scale if options.data_range is None else np.full(len(image), options.data_range)
        )
        self._allowed, self._period = rms * image.shape[1:].numel() ** 0.5, choice.method.period
        self._groups = list(_groups(energy, choice, options, start, extent, rms))
        self._checks = np.full(len(image), self._period or loop.FIRST_CHECK, float)
        if energy.is_plain_denoising or not self._period:  # The gap can show that no iteration is needed.
            trivial = (extent.spread == 0) | (_strength(energy) == 0)
            self._checks[(trivial & (not wants_gradients(*energy.tensors()))) | (start is not None)] = 0
        for group in self._groups:
            self._checks[group.samples] *= not group.choice.method.is_exact
        self._checks += 0 if options.tol > 0 else np.inf

    def run(self, watch: Callable[[Progress], bool] | None = None) -> Progress:
        """Iterate, and warn if `max_iter` is not enough."""
        tol, max_iter = self._options.tol, self._options.max_iter
        runs = [(group.samples, group.advance) for group in self._groups]
        with torch.no_grad():
            progress = loop.iterate(runs, self._allowed, self._checks, self._period, max_iter, watch)
        if tol > 0 and not progress.interrupted and (late := ~self.converged(progress)).any():
            bound = tol * (progress.distance / self._allowed)[late].max()
            warn_unconverged(self._options, bound, f"{late.sum()} of {len(late)} samples")
        return progress

    def converged(self, progress: Progress) -> np.ndarray:
        """Which samples are within the tolerance."""
        return progress.distance <= self._allowed

    def result(self, progress: Progress | None) -> Tensor:
        """The image so far. Given the final `progress`, it has gradients if the problem wants them."""
        images = [group.run.image() for group in self._groups]
        if progress and (wants_gradients(*self._energy.tensors()) or not self._energy.is_built_in):
            pairs = zip(self._groups, images, strict=True)
            images = [derivatives.attach(x, image, progress.iterations[x.samples], self._options) for x, image in pairs]
        return self._merge(images)

    def state(self) -> State:
        """Where the runs stand, without gradients or anything that only their methods keep."""
        with torch.no_grad():
            states = [group.run.state() for group in self._groups]
        states = [State(x.image, x.image, x.duals, x.fields) for x in states]
        return states[0].with_tensors(
            [self._merge(list(x)).clone() for x in zip(*[x.tensors() for x in states], strict=True)]
        )

    def plan(self) -> Plan:
        """The choice for the samples that iterate, and what the others needed."""
        choice = self._groups[-1].choice
        reasons = list(choice.reasons)
        if any(group.energy.data.dtype != self._energy.data.dtype for group in self._groups):
            reasons.append("Single precision can't reach this tolerance on this data, so double precision ran.")
        return Plan(choice.method.name, choice.backend.name, tuple(reasons))

    def _merge(self, parts: list[Tensor]) -> Tensor:
        parts = [part.to(self._energy.image.dtype) for part in parts]
        if len(parts) == 1:
            return parts[0]
        return torch.cat(parts)[np.concatenate([group.samples for group in self._groups]).argsort()]


def _groups(
    energy: Energy, choice: Choice, options: Options, start: Start | None, extent: Extent, rms: np.ndarray
) -> Iterator[Group]:
    """The samples that are flat, those that their own precision can solve to `rms`, and those that need double."""
    everyone, strength = np.arange(len(rms)), _strength(energy)
    flat = (strength > extent.spread / 2) & (options.tol > 0) & (not (choice.method.period or choice.method.is_exact))
    flat &= flat.any() and all(need.holds(energy) for need in Flat.needs)
    if flat.any():
        flat[flat.copy()] = on_host(Flat(energy.detach().samples(everyone[flat])).is_optimal())
    precise = (extent.peak > 1e12) | ((extent.peak > 0) & (extent.peak < 1e-10))  # Float32 can't hold their squares.
    if choice.method.period:
        precise[:] = precise.any() or 0 < options.tol < 2e-4
    elif not choice.method.is_exact:
        precise |= rounding_hides_gap(extent.peak, strength, rms)
    # Other people's parts may not follow into double precision.
    precise &= energy.is_built_in and energy.penalties[0].weight.dtype == torch.float32 and not energy.data.is_mps
    for chosen, way, double in (
        (flat, Choice(Flat, TENSOR_OPERATIONS), False),
        (~flat & ~precise, choice, False),
        (~flat & precise, choice, True),
    ):
        if len(samples := everyone[chosen]):
            part = energy.samples(samples).double() if double else energy.samples(samples)
            begin = start and start.map(lambda x, part=part, samples=samples: x[samples].to(part.image))  # type: ignore[misc]
            yield Group(samples, part, way, options, begin, Extent(extent.spread[chosen], extent.peak[chosen]))


def _strength(energy: Energy) -> np.ndarray:
    """The sum over the penalties of each sample's largest weight, per unit of the finest spacing."""
    total = np.zeros(len(energy.data))
    for penalty in energy.penalties:
        operator = penalty.blocks[0].operator
        spacing = operator._gradient_bound
        # The bound's own spacing is scaled to the operator's norm.
        finest = min(spacing) * gradient_norm(spacing) / float(operator.norm_bound) if spacing else 1.0
        total += on_host(penalty.weight.detach().flatten(1).amax(1)) / finest
    return total


def rounding_hides_gap(peak: Any, strength: Any, rms: Any) -> Any:
    """Whether float32 can't prove `rms`. It roughens flat regions, and the gap counts that times the weight."""
    rounding = torch.finfo(torch.float32).eps * peak
    return (rms > 0) & (rounding * (4 * strength + 1000 * rounding) > rms**2)


def warn_unconverged(options: Options, error: float, what: str = "The result") -> None:
    """Warn that `max_iter` was too few, unless `tol` is zero."""
    message = (
        f"{what} did not converge in max_iter={options.max_iter} iterations: the relative error may be {error:.2g}, "
        f"but tol={options.tol:g}. Raise max_iter or tol."
    )
    if options.tol:
        warnings.warn(message, ConvergenceWarning, stacklevel=_callers_level())


def _callers_level() -> int:
    """The `stacklevel` of the first frame outside this package."""
    inside = itertools.takewhile(
        lambda info: info.frame.f_globals.get("__name__", "").startswith("ctv_torch."), inspect.stack(0)
    )
    return len(list(inside))
