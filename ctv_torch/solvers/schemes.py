"""PDHG for problems that aren't strongly convex, as pure steps.

The speed depends on the ratio of the dual step to the primal one. Each sample's dual step is
`balance · weight / range`, so that `balance` has no units, and its primal step is the largest that is safe with that.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.norms.safe import squared
from ctv_torch.operators.blur import Blur
from ctv_torch.operators.spectral import SpectralMetric
from ctv_torch.solvers.energy import Energy
from ctv_torch.solvers.fidelities import FIDELITIES

#: `ascend(dual, ahead, step)` returns the next dual variable and `Kᵀ` of it.
Ascend = Callable[[Tensor, Tensor, Tensor], tuple[Tensor, Tensor]]

#: With an extrapolation θ above a half, PDHG converges if `step · dual_step · ‖K‖² < 4 / (1 + 2θ)`.
EXTRAPOLATION, PRODUCT = 0.54, 1.9
# Where every frequency takes its largest step, they all ring at the limit, so those schemes stay further from it.
_SPECTRAL_PRODUCT = 1.6


class Iterate(NamedTuple):
    """The image, the point ahead of it, the dual variable of the norm, and what else a scheme keeps."""

    image: Tensor
    ahead: Tensor
    dual: Tensor
    others: tuple[Tensor, ...] = ()

    def flat(self) -> tuple[Tensor, ...]:
        """All the tensors."""
        return self.image, self.ahead, self.dual, *self.others

    @classmethod
    def of(cls, *tensors: Tensor) -> "Iterate":
        """The inverse of `flat`."""
        return cls(tensors[0], tensors[1], tensors[2], tensors[3:])


class Scheme(ABC):
    """A way to iterate on `energy`. `scale`, the range of each sample's image, and `balance` are `(B, 1, ...)`."""

    #: The balance at which the scheme starts, and the iterations between two changes of it.
    balance: float
    period: int

    def __init__(self, energy: Energy, scale: Tensor) -> None:
        self.energy, self.scale, self.fidelity = energy, scale, FIDELITIES[energy.fidelity]
        mean_weight = energy.weight.mean(tuple(range(1, energy.weight.ndim)), keepdim=True)
        self.unit = (mean_weight / scale).maximum(1e-9 / (scale if energy.fidelity != "l2" else torch.ones_like(scale)))

    def start(self, image: Tensor, dual: Tensor) -> Iterate:
        """At rest at this image and dual variable."""
        return Iterate(image, image, dual)

    def ascend(self, dual: Tensor, ahead: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """See `Ascend`."""
        dual = self.energy.project(dual + step.unsqueeze(1) * self.energy.slope(ahead))
        return dual, self.energy.operator.adjoint(dual)

    def step(
        self,
        state: Iterate,
        balance: Tensor,
        ascend: Ascend | None = None,
        extrapolation: Tensor | float = EXTRAPOLATION,
    ) -> Iterate:
        """Ascend in the dual variable, descend in the image, then extrapolate."""
        dual, pull = (ascend or self.ascend)(state.dual, state.ahead, balance * self.unit)
        image, others = self.descend(state, pull, balance)
        return Iterate(image, image + extrapolation * (image - state.image), dual, others)

    @abstractmethod
    def descend(self, state: Iterate, pull: Tensor, balance: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The next image and `others`, given `pull`, which is `Kᵀ` of the new dual variable."""

    def primal_step(self, balance: Tensor) -> Tensor:
        """The primal step, or its least value over the frequencies."""
        return PRODUCT / (balance * self.unit * self.energy.operator.norm_bound**2)

    def residuals(self, old: Iterate, new: Iterate, balance: Tensor) -> tuple[Tensor, Tensor]:
        """The squared change of the image over its step, and those of `others` over theirs, `(B, 1, ...)` each."""
        return total(new.image - old.image) / self.primal_step(balance), torch.zeros_like(balance)

    def fitted(self, image: Tensor, step: Tensor) -> Tensor:
        """The prox of the data term and the bounds, if `is_pointwise`."""
        energy = self.energy
        trusted = step if energy.trust is None else step * energy.trust
        return energy.clip(energy.data + self.fidelity.prox(image - energy.data, trusted))

    def ascend_in_data(self, dual: Tensor, image: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        """The next dual variable of the data term, and `Aᵀ` of it."""
        energy = self.energy
        misfit = (energy.forward(image) if energy.forward else image) - energy.data
        trust = torch.ones_like(step) if energy.trust is None else energy.trust
        dual = self.fidelity.conjugate_prox(dual + step * misfit, step, trust)
        return dual, energy.forward.adjoint(dual) if energy.forward else dual

    def like_data(self, values: Tensor) -> Tensor:
        """One value per sample, shaped to multiply the data."""
        return values.reshape(len(values), *[1] * (self.energy.data.ndim - 1))

    def roughness(self, change: Tensor, balance: Tensor) -> Tensor:
        """The primal residual of a scheme whose step is inverse to `KᵀK`."""
        return balance * self.unit * total(self.energy.operator(change)).squeeze(1)

    def speed(self, old: Iterate, new: Iterate, dual_residual: Tensor, balance: Tensor) -> Tensor:
        """The squared length of the last step, in the image's units. The dual variables' part will reach it later."""
        return total(new.image - old.image) + self.primal_step(balance) * dual_residual

    def result(self, state: Iterate) -> Tensor:
        """The image to return."""
        return state.image


class Pointwise(Scheme):
    """For a data term that treats each pixel alone: its prox is the primal step."""

    balance, period = 8.0, 15

    def descend(self, state: Iterate, pull: Tensor, balance: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        step = self.primal_step(balance)
        return self.fitted(state.image - step * pull, step), ()


class InHilbertSpace(Scheme):
    """For a TV-Hilbert problem: the primal step is taken in its scalar product, where the prox is an average."""

    balance, period = 3.0, 10

    def descend(self, state: Iterate, pull: Tensor, balance: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        step = self.primal_step(balance) / self.energy.compliance
        return torch.lerp(state.image, self.energy.pulled(pull), (step / (1 + step)).to(pull.dtype)), ()


class Split(Scheme):
    """For any forward model: the data term gets a dual variable of its own, so it needs only `A` and `Aᵀ`."""

    balance, period = 8.0, 10

    def __init__(self, energy: Energy, scale: Tensor) -> None:
        super().__init__(energy, scale)
        self.gain = energy.forward.norm_bound if energy.forward else 1.0

    def start(self, image: Tensor, dual: Tensor) -> Iterate:
        return Iterate(image, image, dual, (torch.zeros_like(self.energy.data),))

    def data_step(self, balance: Tensor) -> Tensor:
        """The step of the data term's dual variable, `(B, 1, ...)`."""
        if self.energy.fidelity == "l2":
            return 0.35 * (balance * self.unit).sqrt() * self.energy.operator.norm_bound / self.gain
        return 0.6 * balance / (self.scale * self.gain)

    def primal_step(self, balance: Tensor) -> Tensor:
        smoothing = balance * self.unit * self.energy.operator.norm_bound**2
        return PRODUCT / (smoothing + self.data_step(balance) * self.gain**2)

    def fit(self, state: Iterate, balance: Tensor) -> tuple[Tensor, Tensor]:
        """The next dual variable of the data term, and `Aᵀ` of it."""
        return self.ascend_in_data(state.others[0], state.ahead, self.like_data(self.data_step(balance)))

    def descend(self, state: Iterate, pull: Tensor, balance: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        dual, data_pull = self.fit(state, balance)
        return self.energy.clip(state.image - self.primal_step(balance) * (pull + data_pull)), (dual,)

    def residuals(self, old: Iterate, new: Iterate, balance: Tensor) -> tuple[Tensor, Tensor]:
        others = total(new.others[0] - old.others[0]).reshape(balance.shape) / self.data_step(balance)
        return super().residuals(old, new, balance)[0], others


class Preconditioned(Split):
    """For a blur: each frequency takes its own largest step. That needs tens of iterations in place of hundreds.

    A step that mixes pixels can't be followed by clipping, so the bounds get a dual variable too.
    """

    balance, period = 12.0, 5

    def __init__(self, energy: Energy, scale: Tensor) -> None:
        super().__init__(energy, scale)
        assert isinstance(energy.forward, Blur)
        assert energy.guess is not None
        self.blur, self.metric = energy.forward, SpectralMetric(energy.forward, energy.operator, energy.guess)

    def start(self, image: Tensor, dual: Tensor) -> Iterate:
        state = super().start(image, dual)
        return state._replace(others=(*state.others, torch.zeros_like(image))) if self.energy.bounds else state

    def descend(self, state: Iterate, pull: Tensor, balance: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        dual, data_pull = self.fit(state, balance)
        step, others, pull = balance * self.unit, [dual], pull + data_pull
        stiffness = self.data_step(balance) * self.metric.blur + step * self.metric.smoothing
        if self.energy.bounds:
            pressed = state.ahead + state.others[1] / step
            others.append(step * (pressed - self.energy.clip(pressed)))
            pull, stiffness = pull + others[1], stiffness + step
        return state.image - self.metric.filter(pull, _SPECTRAL_PRODUCT / stiffness), tuple(others)

    def residuals(self, old: Iterate, new: Iterate, balance: Tensor) -> tuple[Tensor, Tensor]:
        walls = sum([total(b - a) for a, b in zip(old.others[1:], new.others[1:], strict=True)]) / (balance * self.unit)
        return self.roughness(new.image - old.image, balance), super().residuals(old, new, balance)[1] + walls

    def speed(self, old: Iterate, new: Iterate, dual_residual: Tensor, balance: Tensor) -> Tensor:
        """The image follows the dual variables at once. An unknown margin settles slowly, and nobody sees it."""
        return total(self.blur._cropped(new.image - old.image))

    def result(self, state: Iterate) -> Tensor:
        return self.energy.clip(state.image)


class Periodic(Scheme):
    """For a periodic blur and the `l2` fidelity: an exact prox on the image's spectrum, which `others` holds."""

    balance, period = 12.0, 5

    def __init__(self, energy: Energy, scale: Tensor) -> None:
        super().__init__(energy, scale)
        assert isinstance(energy.forward, Blur)
        self.metric, self.grid = SpectralMetric(energy.forward, energy.operator, energy.data), energy.data.shape[2:]
        transfer = energy.forward._transfer(self.grid, energy.data)
        self.evidence = transfer.conj() * torch.fft.rfftn(energy.data, self.grid)

    def start(self, image: Tensor, dual: Tensor) -> Iterate:
        return Iterate(image, image, dual, (torch.fft.rfftn(image, self.grid),))

    def descend(self, state: Iterate, pull: Tensor, balance: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        inertia = balance * self.unit / _SPECTRAL_PRODUCT * self.metric.smoothing
        # Real factors on the parts side by side are several times faster than complex products.
        spectrum = torch.view_as_real(state.others[0])
        force = torch.view_as_real(self.evidence - torch.fft.rfftn(pull, self.grid))
        inertia, inverse = (torch.stack([x, x], -1) for x in (inertia, 1 / (inertia + self.metric.blur)))
        spectrum = torch.view_as_complex(torch.addcmul(force, inertia, spectrum) * inverse)
        return torch.fft.irfftn(spectrum, self.grid), (spectrum,)

    def residuals(self, old: Iterate, new: Iterate, balance: Tensor) -> tuple[Tensor, Tensor]:
        return self.roughness(new.image - old.image, balance), torch.zeros_like(balance)

    def speed(self, old: Iterate, new: Iterate, dual_residual: Tensor, balance: Tensor) -> Tensor:
        return total(new.image - old.image)


def choose_scheme(energy: Energy, scale: Tensor) -> Scheme:
    """The fastest scheme that applies."""
    if isinstance(energy.forward, Blur):
        exact = energy.forward.boundary == "periodic" and energy.fidelity == "l2" and not energy.bounds
        return (Periodic if exact and not energy.data.is_complex() else Preconditioned)(energy, scale)
    return (InHilbertSpace if energy.hilbert else Pointwise if is_pointwise(energy) else Split)(energy, scale)


def is_pointwise(energy: Energy) -> bool:
    """Whether the data term and the bounds have a joint prox in closed form. With "l21" they don't."""
    return energy.forward is None and not (energy.fidelity == "l21" and energy.bounds)


def total(x: Tensor) -> Tensor:
    """Each sample's squared length, `(B, 1, ...)`."""
    return squared(x).sum(tuple(range(1, x.ndim)), keepdim=True)


def where_samples(chosen: Tensor | np.ndarray, yes: Tensor, no: Tensor) -> Tensor:
    """`yes` for the samples where `chosen` `(B,)`, and `no` for the others."""
    return torch.where(torch.as_tensor(chosen, device=yes.device).reshape(-1, *[1] * (yes.ndim - 1)), yes, no)
