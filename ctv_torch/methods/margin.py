"""PDHG for least squares and a blur with an unknown boundary, which also solves for the data just outside the frame.

Once the data y is completed by a margin z to a periodic grid, the blur H is periodic and the data term's prox is exact:

    u ← (|H|² + R)⁻¹ (R u − Kᵀdual + Hᴴ(y + z))          R bounds KᵀK times the dual step

The best z leaves no residual `y + z − H u` in the margin. That residual is `R / (|H|² + R)` times z, plus a constant,
and `operators.margin` nearly inverts it. So the scene outside the frame settles as fast as the rest, where
`Preconditioned` can take hundreds of iterations. The step is a proximal one in u and z together, as PDHG needs.
"""

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ctv_torch.methods.base import EVEN_DATA, Need, Start, State
from ctv_torch.methods.periodic import REAL_SQUARES
from ctv_torch.methods.preconditioned import SPECTRAL_PRODUCT, roughness, spectral_stiffness
from ctv_torch.methods.primal_dual import EXTRAPOLATION, PrimalDual
from ctv_torch.operators.blur import fast_sizes
from ctv_torch.operators.fourier import from_spectrum, parts_from_spectrum, to_spectrum
from ctv_torch.operators.margin import MarginInverse, band_places
from ctv_torch.operators.spectral import SpectralMetric
from ctv_torch.pixelwise.safe import squared_lengths
from ctv_torch.problem.energy import Energy

#: The most numbers that the margin's matrices may hold, for each pixel, or else in all.
_MOST_ENTRIES, _FEW_ENTRIES = 24, 2**24
#: The bounds' dual step over the regulariser's. It slows the lowest frequencies, so it is small.
_BOUNDS_SHARE = 0.1
#: A new balance costs a factorisation, so it must differ by this factor.
_LEAST_CHANGE = 1.3


def _bands(energy: Energy) -> list[list[int]]:
    frame, space = energy.data.shape[2:], energy.image.shape[2:]
    return [band_places(n, grid, size - n) for n, size, grid in zip(frame, space, fast_sizes(space), strict=True)]


def _has_room(energy: Energy) -> bool:
    if not UNKNOWN_BOUNDARY.holds(energy):
        return True
    grid = fast_sizes(energy.image.shape[2:])
    entries = sum([len(band) ** 2 / size for band, size in zip(_bands(energy), grid, strict=True)]) / 2
    return entries <= max(_MOST_ENTRIES, _FEW_ENTRIES / math.prod(grid))


UNKNOWN_BOUNDARY = Need(
    "needs a blur with boundary='unknown'", lambda energy: energy.forward is not None and energy.forward._has_margin
)
SEVERAL_AXES = Need("needs two or more spatial axes", lambda energy: energy.image.ndim > 3)
DOUBLES = Need("needs a device with double precision", lambda energy: not energy.data.is_mps)
ROOM = Need("would need too much memory for a kernel of this size", _has_room)


class _Filters(NamedTuple):
    """At one balance, with `D = |H|² + R`: the inverse of R/D on the margin, then R, −1/D, R/D, H/D and Hᴴ/D."""

    margin: MarginInverse
    inertia: Tensor
    against: Tensor
    kept: Tensor
    blurring: Tensor
    deblurring: Tensor


class Margin(PrimalDual):
    """`others` holds the spectrum of u on the whole grid, z, the spectrum of y + z, and any dual of the bounds."""

    name, solvers = "margin-pdhg", ("auto",)
    needs = (UNKNOWN_BOUNDARY, REAL_SQUARES, EVEN_DATA, SEVERAL_AXES, DOUBLES, ROOM)
    first_balance, period, by_milestones = 13.0, 2, True
    straightness, first_milestone, first_rebalancing = 0.55, 4, 28
    planes_held = 16

    def __init__(self, energy: Energy, scale: Tensor | None = None) -> None:
        super().__init__(energy, scale)
        assert energy.forward is not None
        self.metric = SpectralMetric(energy.forward, energy.image)
        self.grid, self.smoothing = self.metric.grid, spectral_stiffness(self, self.metric)
        self.bounds_unit = _BOUNDS_SHARE * sum([step for step, _ in self.steps_on(0)])
        self.data_spectrum = to_spectrum(energy.data, self.grid)
        #: The last balance and its filters. Copies with another balance share this list.
        self._cache: list[tuple[Tensor, _Filters]] = []
        self.filters = self._filters()

    def with_balance(self, balance: Tensor) -> Self:
        method = super().with_balance(balance)
        method.filters = method._filters()
        return method

    def start(self, at: Start | None = None) -> State:
        state = super().start(at)
        image = state.image
        for axis, size in enumerate(self.grid, start=2):
            last = image.narrow(axis, -1, 1)
            image = torch.cat([image, last.repeat_interleave(size - image.shape[axis], axis)], axis)
        spectrum = to_spectrum(image, self.grid)
        margin = from_spectrum(self.metric.transfer * spectrum, self.grid)
        _corner(margin, self.energy.data).zero_()
        others = (spectrum, margin, self.data_spectrum + to_spectrum(margin, self.grid))
        return replace(state, others=(*others, torch.zeros_like(state.image)) if self.energy.bounds else others)

    def step(self, state: State, sizes: Tensor) -> State:
        state, adjoint = self.regularize(state, self.balance, sizes[1])
        image, others = self.descend(state, adjoint, self.balance)
        return replace(state, image=image, ahead=state.image.lerp(image, 1 + EXTRAPOLATION), others=others)

    def descend(self, state: State, adjoint: Tensor, balance: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        (spectrum, margin, completed, *bounds), filters, grid = state.others, self.filters, self.grid
        if bounds:
            step = balance * self.bounds_unit
            point = state.ahead + bounds[0] / step
            bounds = [step * (point - self.energy.clip(point))]
            adjoint = adjoint + bounds[0]
        # New arrays of this size cost more than the arithmetic, so each result is changed in place.
        pull = to_spectrum(adjoint, grid).addcmul_(filters.inertia, spectrum, value=-1)
        margin = filters.margin.corrected(margin, (filters.kept * completed).addcmul_(filters.blurring, pull))
        completed = to_spectrum(margin, grid).add_(self.data_spectrum)
        pull = pull.clone() if torch.is_grad_enabled() else pull
        spectrum = pull.mul_(filters.against).addcmul_(filters.deblurring, completed)
        (image,) = parts_from_spectrum(spectrum, grid, lambda x: [_corner(x, state.image)])
        return image, (spectrum, margin, completed, *bounds)

    def travel(self, old: State, new: State) -> tuple[Tensor, Tensor]:
        dual, fields = self.regularizer_residuals(old, new)
        if self.energy.bounds:
            dual = dual + squared_lengths(new.others[3] - old.others[3]) / (self.balance * self.bounds_unit)
        return roughness(self, new.image - old.image) + fields, dual

    def rebalancing(self, wanted: np.ndarray) -> np.ndarray:
        factor = super().rebalancing(wanted)
        return np.where(np.abs(np.log(factor)) > math.log(_LEAST_CHANGE), factor, 1)

    def result(self, state: State) -> Tensor:
        return self.energy.clip(state.image)

    def _filters(self) -> _Filters:
        if not (self._cache and torch.equal(self._cache[0][0], self.balance)):
            self._cache.clear()
            smoothing = self.smoothing + self.bounds_unit if self.energy.bounds else self.smoothing
            inertia = self.balance / SPECTRAL_PRODUCT * smoothing
            inverse, transfer = 1 / (self.metric.blur + inertia), self.metric.transfer
            kept, blurring = inertia * inverse, transfer * inverse
            # PyTorch would convert a real factor of a complex product each time.
            factors = [x.to(transfer.dtype) for x in (inertia, -inverse, kept, blurring, blurring.conj_physical())]
            margin = MarginInverse(kept, self.grid, _bands(self.energy))
            filters = _Filters(margin, *factors)
            self._cache.append((self.balance, filters))
        return self._cache[0][1]


def _corner(x: Tensor, like: Tensor) -> Tensor:
    """The first places of `x`, in the shape of `like`."""
    return x[tuple(slice(size) for size in like.shape)]
