"""PDHG for a data term that treats each pixel alone: its prox is the primal step."""

from typing import ClassVar

from torch import Tensor

from ctv_torch.methods.base import DENOISING, EUCLIDEAN, Need, State
from ctv_torch.methods.primal_dual import PrimalDual
from ctv_torch.problem.energy import Energy

JOINT_PROX = Need(
    "takes bounds only with a fidelity that is a sum over single values",
    lambda energy: energy.bounds is None or energy.fidelity._separable,
)


class Pointwise(PrimalDual):
    """It keeps nothing in `others`."""

    name = "pdhg"
    needs: ClassVar[tuple[Need, ...]] = (DENOISING, EUCLIDEAN, JOINT_PROX)
    first_balance, period = 8.0, 15

    def descend(self, state: State, adjoint: Tensor, balance: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        step = self.primal_step(balance)
        return data_prox(self.energy, state.image - step * adjoint, step), ()

    @staticmethod
    def kernel_form(energy: Energy) -> str:
        return "prox"


def data_prox(energy: Energy, image: Tensor, step: Tensor) -> Tensor:
    """The prox of the data term and the bounds together, for an energy that `Pointwise` takes."""
    weighted = step if energy.data_weight is None else step * energy.data_weight
    return energy.clip(energy.fidelity.prox(image, energy.data, weighted))
