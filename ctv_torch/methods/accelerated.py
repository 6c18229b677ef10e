"""The primal-dual hybrid gradient method for denoising, accelerated by a primal step that shrinks as 1/k.

Extrapolating by about a half, not by one, is stable for `step · dual_step · ‖K‖²` up to 2, and that saves more than a
quarter of the iterations. The schedule is tuned, not derived: the duality gap is what proves a result.
"""

import torch
from torch import Tensor

from ctv_torch.methods.base import EUCLIDEAN, STRONGLY_CONVEX, Method, State
from ctv_torch.problem.energy import Energy


class AcceleratedPDHG(Method):
    """The sizes are the dual step, the primal step and the extrapolation."""

    name, solvers, needs = "accelerated-pdhg", ("auto", "pdhg"), (*STRONGLY_CONVEX, EUCLIDEAN)

    @staticmethod
    def schedule(k: Tensor) -> list[Tensor]:
        pace = 1 + 0.35 * k
        return [1.9 * pace, 1 / pace, 0.5 * pace / (pace + 0.35)]

    def step(self, state: State, sizes: Tensor) -> State:
        energy, (dual_step, step, extrapolation) = self.energy, sizes.unbind()
        duals = energy.ascend(state.duals, [state.ahead], [dual_step] * len(state.duals))
        best = energy.best_image(energy.adjoint(duals)[0])
        image = energy.clip(state.image.lerp(best, (step / (1 + step)).to(best.dtype)))
        return State(image, image.addcmul(extrapolation, image - state.image), duals)

    @staticmethod
    def kernel_form(energy: Energy) -> str:
        return "projected"

    @staticmethod
    def recurrence(sizes: Tensor) -> Tensor:
        dual_step, step, extrapolation = sizes.unbind(1)
        share = step / (1 + step)
        return torch.stack([dual_step, torch.zeros_like(step), share, share * (1 + extrapolation)], 1)
