"""Projected gradient ascent on the dual problem of denoising. It is also the projected form of Chambolle's method."""

import torch
from torch import Tensor

from ctv_torch.methods.base import STRONGLY_CONVEX, Method, State
from ctv_torch.problem.energy import Energy


class ProjectedGradient(Method):
    """The one size is the dual step."""

    name, solvers, needs = "projected-gradient", ("projected-gradient", "chambolle"), STRONGLY_CONVEX

    @staticmethod
    def schedule(k: Tensor) -> list[Tensor]:
        return [torch.full_like(k, 1.9)]

    def step(self, state: State, sizes: Tensor) -> State:
        energy = self.energy
        duals = energy.ascend(state.duals, [state.image], [sizes[0]] * len(state.duals))
        image = energy.clip(energy.best_image(energy.adjoint(duals)[0]))
        return State(image, image, duals)

    @staticmethod
    def kernel_form(energy: Energy) -> str:
        return "projected"
