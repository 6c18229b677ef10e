"""The splitting of Bresson and Chan, made exact by a multiplier m. With that it is ADMM:

    u ← denoise(v − θ m) with the weight times θ
    v ← the minimiser of fidelity(A v − data) + ‖v − (u + θ m)‖² / 2θ within the bounds
    m ← m + (u − v) / θ

A half that has no closed form takes a few steps of dual ascent from where it last stood.
"""

import torch
from torch import Tensor

from ctv_torch.operators.blur import Blur
from ctv_torch.operators.spectral import SpectralMetric
from ctv_torch.solvers.energy import Energy
from ctv_torch.solvers.schemes import EXTRAPOLATION, Ascend, Iterate, Scheme, is_pointwise, total

_INNER_STEPS = 4


class Splitting(Scheme):
    """`image` is v, `ahead` is u, and `others` holds m and the dual variable of the data term."""

    balance, period = 4.0, 5

    def __init__(self, energy: Energy, scale: Tensor) -> None:
        super().__init__(energy, scale)
        blur = energy.forward if energy.fidelity == "l2" and not energy.bounds else None
        self._metric = SpectralMetric(blur, energy.operator, energy.image) if isinstance(blur, Blur) else None

    def start(self, image: Tensor, dual: Tensor) -> Iterate:
        return Iterate(image, image, dual, (torch.zeros_like(image), torch.zeros_like(self.energy.data)))

    def primal_step(self, balance: Tensor) -> Tensor:
        """θ."""
        return 1 / (balance * self.unit * self.energy.operator.norm_bound**2)

    def step(
        self,
        state: Iterate,
        balance: Tensor,
        ascend: Ascend | None = None,
        extrapolation: Tensor | float = EXTRAPOLATION,
    ) -> Iterate:
        theta, smooth, dual = self.primal_step(balance), state.ahead, state.dual
        noisy = state.image - theta * state.others[0]
        for _ in range(_INNER_STEPS):
            dual, pull = (ascend or self.ascend)(dual, smooth, balance * self.unit)
            smooth = noisy - theta * pull
        image, others = self.descend(state._replace(ahead=smooth), pull, balance)
        return Iterate(image, smooth, dual, others)

    def descend(self, state: Iterate, pull: Tensor, balance: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        energy, theta, (multiplier, dual) = self.energy, self.primal_step(balance), state.others
        centre, forward = state.ahead + theta * multiplier, energy.forward
        if is_pointwise(energy):
            image = self.fitted(centre, theta)
        elif forward and self._metric:  # This step is exact for a periodic blur.
            force = forward.adjoint(energy.data - forward(state.image)) + (centre - state.image) / theta
            image = state.image + self._metric.filter(force, 1 / (self._metric.blur + 1 / theta))
        else:
            step = self.like_data(1 / (theta * (forward.norm_bound if forward else 1) ** 2))
            image = energy.clip(centre - theta * (forward.adjoint(dual) if forward else dual))
            for _ in range(_INNER_STEPS):
                dual, data_pull = self.ascend_in_data(dual, image, step)
                image = energy.clip(centre - theta * data_pull)
        return image, ((centre - image) / theta, dual)

    def residuals(self, old: Iterate, new: Iterate, balance: Tensor) -> tuple[Tensor, Tensor]:
        return super().residuals(old, new, balance)[0], total(new.ahead - new.image) / self.primal_step(balance)

    def speed(self, old: Iterate, new: Iterate, dual_residual: Tensor, balance: Tensor) -> Tensor:
        """A blur's unknown margin settles slowly, and nobody sees it."""
        if isinstance(blur := self.energy.forward, Blur):
            return total(blur._cropped(new.image - old.image)) + total(blur._cropped(new.ahead - new.image))
        return super().speed(old, new, dual_residual, balance)
