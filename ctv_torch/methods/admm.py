"""The splitting of Bresson and Chan, made exact by a multiplier m. With that it is ADMM:

    u ← denoise(v − θ m) with the weight times θ
    v ← the minimiser of fidelity(A v, data) + ‖v − (u + θ m)‖² / 2θ within the bounds
    m ← m + (u − v) / θ

A half that has no closed form takes a few steps of dual ascent from where it last stood.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ctv_torch.methods.base import EUCLIDEAN, Start, State
from ctv_torch.methods.dualized import ascend_in_data
from ctv_torch.methods.pointwise import Pointwise, data_prox
from ctv_torch.methods.preconditioned import CONVOLUTION
from ctv_torch.methods.primal_dual import PrimalDual, Residuals
from ctv_torch.operators.spectral import SpectralMetric
from ctv_torch.pixelwise.safe import squared_lengths
from ctv_torch.problem.energy import Energy

_INNER_STEPS = 4


class ADMM(PrimalDual):
    """`image` is v, `ahead` is u, and `others` holds m and the dual variable of the data term."""

    name, solvers, needs = "splitting", ("splitting",), (EUCLIDEAN,)
    first_balance, period = 4.0, 5

    def __init__(self, energy: Energy, scale: Tensor | None = None) -> None:
        super().__init__(energy, scale)
        self._pointwise, self._metric = all([need.holds(energy) for need in Pointwise.needs]), None
        even_squares = energy.fidelity._least_squares and energy.data_weight is None
        if energy.forward and CONVOLUTION.holds(energy) and even_squares and not energy.bounds:
            self._metric = SpectralMetric(energy.forward, energy.image)

    def start(self, at: Start | None = None) -> State:
        state = super().start(at)
        return replace(state, others=(torch.zeros_like(state.image), torch.zeros_like(self.energy.data)))

    def primal_step(self, balance: Tensor) -> Tensor:
        """θ."""
        return 1 / (balance * self.stiffness[0])

    def step(self, state: State, sizes: Tensor) -> State:
        balance = sizes[0] * self.balance
        theta = self.primal_step(balance)
        noisy = state.image - theta * state.others[0]
        for _ in range(_INNER_STEPS):
            state, adjoint = self.regularize(state, balance, sizes[1])
            state = replace(state, ahead=noisy - theta * adjoint)
        image, others = self.descend(state, adjoint, balance)
        return replace(state, image=image, others=others)

    def descend(self, state: State, adjoint: Tensor, balance: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        energy, theta, (multiplier, dual) = self.energy, self.primal_step(balance), state.others
        centre, forward = state.ahead + theta * multiplier, energy.forward
        if self._pointwise:
            image = data_prox(energy, centre, theta)
        elif forward and self._metric:  # This step is exact for a periodic blur.
            descent = forward.adjoint(energy.data - forward(state.image)) + (centre - state.image) / theta
            image = state.image + self._metric.filter(descent, 1 / (self._metric.blur + 1 / theta))
        else:
            step = 1 / (theta * (forward.norm_bound if forward else 1) ** 2)
            image = energy.clip(centre - theta * (forward.adjoint(dual) if forward else dual))
            for _ in range(_INNER_STEPS):
                dual, data_adjoint = ascend_in_data(energy, dual, image, step)
                image = energy.clip(centre - theta * data_adjoint)
        return image, ((centre - image) / theta, dual)

    def residuals(self, old: State, new: State, dual: Tensor, fields: Tensor) -> Residuals:
        apart = new.ahead - new.image
        residuals = super().residuals(old, new, dual + squared_lengths(apart) / self.primal_step(self.balance), fields)
        if not (self.energy.forward and CONVOLUTION.holds(self.energy)):
            return residuals
        visible = self.energy.forward._cropped  # A blur's unknown margin settles slowly, and nobody sees it.
        return residuals._replace(
            speed=squared_lengths(visible(new.image - old.image)) + squared_lengths(visible(apart))
        )
