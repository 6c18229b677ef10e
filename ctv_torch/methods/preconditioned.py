"""PDHG for a convolution, in which each frequency takes its own largest step.

That needs tens of iterations in place of hundreds. A step that mixes pixels can't be followed by clipping, so the
bounds get a dual variable too.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ctv_torch.methods.base import Need, Start, State
from ctv_torch.methods.dualized import Dualized, ascend_in_data
from ctv_torch.methods.primal_dual import PrimalDual, Residuals
from ctv_torch.operators.spectral import SpectralMetric
from ctv_torch.pixelwise.safe import squared_lengths
from ctv_torch.problem.energy import Energy

CONVOLUTION = Need(
    "needs a blur as the forward model", lambda energy: energy.forward is not None and energy.forward._is_convolution
)
#: Where every frequency takes its largest step, they all ring at the limit, so this stays further from it.
SPECTRAL_PRODUCT = 1.6


class Preconditioned(Dualized):
    """`others` holds the dual variable of the data term, and that of the bounds if there are any."""

    name, needs = "preconditioned-pdhg", (CONVOLUTION,)
    first_balance, period = 12.0, 5

    def __init__(self, energy: Energy, scale: Tensor | None = None) -> None:
        super().__init__(energy, scale)
        assert energy.forward is not None
        self.metric = SpectralMetric(energy.forward, energy.image)
        self.smoothing = spectral_stiffness(self, self.metric)
        self.bounds_unit = sum([step for step, _ in self.steps_on(0)])

    def start(self, at: Start | None = None) -> State:
        state = super().start(at)
        return replace(state, others=(*state.others, torch.zeros_like(state.image))) if self.energy.bounds else state

    def descend(self, state: State, adjoint: Tensor, balance: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        dual, data_adjoint = ascend_in_data(self.energy, state.others[0], state.ahead, self.data_step(balance))
        others, adjoint = [dual], adjoint + data_adjoint
        stiffness = self.data_step(balance) * self.metric.blur + balance * self.smoothing
        if self.energy.bounds:
            step = balance * self.bounds_unit
            point = state.ahead + state.others[1] / step
            others.append(step * (point - self.energy.clip(point)))
            adjoint, stiffness = adjoint + others[1], stiffness + step
        return state.image - self.metric.filter(adjoint, SPECTRAL_PRODUCT / stiffness), tuple(others)

    def residuals(self, old: State, new: State, dual: Tensor, fields: Tensor) -> Residuals:
        """The image follows the dual variables at once. An unknown margin settles slowly, and nobody sees it."""
        assert self.energy.forward is not None
        if self.energy.bounds:
            dual = dual + squared_lengths(new.others[1] - old.others[1]) / (self.balance * self.bounds_unit)
        change = new.image - old.image
        speed = squared_lengths(self.energy.forward._cropped(change))
        return Residuals(speed, roughness(self, change) + fields, super().residuals(old, new, dual, fields).dual)

    def result(self, state: State) -> Tensor:
        return self.energy.clip(state.image)


def spectral_stiffness(method: PrimalDual, metric: SpectralMetric) -> Tensor:
    """The image's `stiffness` at each frequency."""
    terms = [step * metric.bound(operator) for step, operator in method.steps_on(0)]
    return sum(terms[1:], terms[0])


def roughness(method: PrimalDual, change: Tensor) -> Tensor:
    """The image's residual, if its step is inverse to `KᵀK`."""
    terms = [step * squared_lengths(operator(change)).squeeze(1) for step, operator in method.steps_on(0)]
    return method.balance * sum(terms[1:], terms[0])
