"""Projected gradient ascent on the dual problem of denoising, with Nesterov's momentum."""

import torch
from torch import Tensor

from ctv_torch.methods.base import STRONGLY_CONVEX, Method, Start, State
from ctv_torch.problem.energy import Energy


class FISTA(Method):
    """The sizes are the dual step and the momentum. `others` holds the extrapolated dual variables."""

    name, solvers, needs = "fista", ("fista",), STRONGLY_CONVEX

    @staticmethod
    def schedule(k: Tensor) -> list[Tensor]:
        return [torch.ones_like(k), (k + 1) / (k + 5)]

    def start(self, at: Start | None = None) -> State:
        state = super().start(at)
        return State(state.image, state.ahead, state.duals, others=state.duals)

    def step(self, state: State, sizes: Tensor) -> State:
        energy, (dual_step, momentum) = self.energy, sizes.unbind()
        duals = energy.ascend(state.others, [state.ahead], [dual_step] * len(state.duals))
        duals_ahead = tuple([new + momentum * (new - old) for new, old in zip(duals, state.duals, strict=True)])
        image = energy.clip(energy.best_image(energy.adjoint(duals)[0]))
        if energy.bounds:
            ahead = energy.clip(energy.best_image(energy.adjoint(duals_ahead)[0]))
        else:  # The image is affine in the dual variables, which saves an adjoint.
            ahead = image + momentum * (image - state.image)
        return State(image, ahead, duals, others=duals_ahead)

    @staticmethod
    def kernel_form(energy: Energy) -> str | None:
        return None if energy.bounds else "momentum"

    @staticmethod
    def recurrence(sizes: Tensor) -> Tensor:
        """The kernels extrapolate the dual variable at the start of the next iteration, so β lags by one."""
        dual_step, momentum = sizes.unbind(1)
        earlier = torch.cat([momentum.new_zeros(1), momentum])[:-1]
        return torch.stack([dual_step, earlier, torch.ones_like(momentum), 1 + momentum], 1)
