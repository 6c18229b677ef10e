"""Chambolle's semi-implicit iteration for denoising: `p ← w (p + τ K u) / (w + τ |K u|)`."""

import torch
from torch import Tensor

from ctv_torch.methods.base import STRONGLY_CONVEX, Method, Need, State
from ctv_torch.pixelwise.projections import semi_implicit
from ctv_torch.pixelwise.tensors import Tensors, tensor_of
from ctv_torch.problem.energy import Energy
from ctv_torch.regularizers.penalty import Penalty


def _sums_lengths(penalty: Penalty) -> bool:
    formulas = penalty.norm._formulas
    return penalty.function.is_norm and formulas is not None and formulas.group_sums is not None


SUMS_OF_LENGTHS = Need(
    "needs a plain sum of Euclidean lengths", lambda energy: all([_sums_lengths(x) for x in energy.penalties])
)


class SemiImplicit(Method):
    """The one size is τ."""

    name, solvers, needs = "chambolle", ("chambolle",), (*STRONGLY_CONVEX, SUMS_OF_LENGTHS)

    @staticmethod
    def schedule(k: Tensor) -> list[Tensor]:
        return [torch.ones_like(k)]

    def step(self, state: State, sizes: Tensor) -> State:
        energy, target, duals = self.energy, Tensors(state.image), []
        for penalty, dual in zip(energy.penalties, state.duals, strict=True):
            ascent, weight = sizes[0] * penalty.argument([state.image]), target.value(penalty.weight.unsqueeze(1))
            assert penalty.norm._formulas is not None
            moved = semi_implicit(
                penalty.norm._formulas, target.jacobian(dual + ascent), target.jacobian(ascent), weight
            )
            duals.append(tensor_of(moved))
        image = energy.clip(energy.best_image(energy.adjoint(duals)[0]))
        return State(image, image, tuple(duals))

    @staticmethod
    def kernel_form(energy: Energy) -> str:
        return "semi-implicit"
