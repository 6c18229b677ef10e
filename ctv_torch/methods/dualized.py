"""PDHG for any forward model: the data term gets a dual variable of its own, so only `A` and `Aᵀ` are needed."""

from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from ctv_torch.methods.base import EUCLIDEAN, Need, Start, State
from ctv_torch.methods.primal_dual import STEP_PRODUCT, PrimalDual, Residuals
from ctv_torch.pixelwise.safe import squared_lengths
from ctv_torch.problem.energy import Energy


class Dualized(PrimalDual):
    """`others` starts with the data term's dual variable."""

    name = "dualized-pdhg"
    needs: ClassVar[tuple[Need, ...]] = (EUCLIDEAN,)
    first_balance, period = 8.0, 10

    def __init__(self, energy: Energy, scale: Tensor | None = None) -> None:
        super().__init__(energy, scale)
        self.forward_norm = 1.0 if energy.forward is None else energy.forward.norm_bound

    def start(self, at: Start | None = None) -> State:
        return replace(super().start(at), others=(torch.zeros_like(self.energy.data),))

    def data_step(self, balance: Tensor) -> Tensor:
        """The step of the data term's dual variable, `(B, 1, ...)`."""
        if self.energy.fidelity._degree == 2:
            return 0.35 * (balance * self.stiffness[0]).sqrt() / self.forward_norm
        return 0.6 * balance / (self.scale * self.forward_norm)

    def primal_step(self, balance: Tensor) -> Tensor:
        return STEP_PRODUCT / (balance * self.stiffness[0] + self.data_step(balance) * self.forward_norm**2)

    def descend(self, state: State, adjoint: Tensor, balance: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        dual, data_adjoint = ascend_in_data(self.energy, state.others[0], state.ahead, self.data_step(balance))
        image = torch.addcmul(state.image, -self.primal_step(balance), adjoint + data_adjoint)
        return self.energy.clip(image), (dual,)

    def residuals(self, old: State, new: State, dual: Tensor, fields: Tensor) -> Residuals:
        change = squared_lengths(new.others[0] - old.others[0]).reshape(dual.shape)
        return super().residuals(old, new, dual + change / self.data_step(self.balance), fields)


def ascend_in_data(energy: Energy, dual: Tensor, image: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """The next dual variable of the data term, by Moreau's identity, and `Aᵀ` of it. `step` is one for each sample."""
    step, forward = step.reshape(len(step), *[1] * (dual.ndim - 1)), energy.forward
    modelled = image if forward is None else forward(image)
    weight = 1.0 if energy.data_weight is None else energy.data_weight
    if energy.fidelity._least_squares:  # The same in half as many passes over memory.
        dual = torch.addcmul(dual, step, modelled - energy.data) * (weight / (weight + step))
    else:
        point = torch.addcmul(modelled, dual, 1 / step)
        dual = step * (point - energy.fidelity.prox(point, energy.data, weight / step))
    return dual, dual if forward is None else forward.adjoint(dual)
