"""PDHG for the TV-Hilbert model. The primal step is taken in the fidelity's metric, where its prox is an average."""

import torch
from torch import Tensor

from ctv_torch.methods.base import Need, State
from ctv_torch.methods.primal_dual import PrimalDual

METRIC = Need("needs a Hilbert fidelity", lambda energy: energy.fidelity._inverse_metric is not None)


class InHilbertSpace(PrimalDual):
    """It keeps nothing in `others`."""

    name, needs = "hilbert-pdhg", (METRIC,)
    first_balance, period = 3.0, 10

    def descend(self, state: State, adjoint: Tensor, balance: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        step = self.primal_step(balance) / self.energy.fidelity._inverse_metric_bound
        return torch.lerp(state.image, self.energy.best_image(adjoint), (step / (1 + step)).to(adjoint.dtype)), ()
