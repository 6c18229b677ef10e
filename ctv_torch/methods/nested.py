"""PDHG that spares the forward model: the whole regulariser is in the primal prox, which is a denoising.

    q ← the prox of the fidelity's conjugate at q + σ A (2u − the u before)
    u ← denoise(u − τ Aᵀq) with the weight times τ, where σ τ ‖A‖² = 1

The denoising takes a few steps of PDHG from where it last stood. They carry values across flat regions, which is what
`Dualized` needs most of its iterations for. With least squares, this is a proximal gradient method whose momentum is
1/(1 + σ). FISTA has the same cost, but its momentum adds up the errors of an inexact prox, and it can diverge.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.methods.base import EUCLIDEAN, Need, Start, State
from ctv_torch.methods.dualized import Dualized, ascend_in_data
from ctv_torch.methods.primal_dual import PrimalDual
from ctv_torch.pixelwise.safe import squared_lengths
from ctv_torch.problem.energy import Energy

MODEL = Need("needs a forward model", lambda energy: energy.forward is not None)

#: The denoising's steps in each iteration, where kernels make them cheap and where they don't.
_KERNEL_STEPS, _TENSOR_STEPS = 20, 3
#: The denoising's balance, unless the sum of its primal steps, in units of τ, would then lie outside these limits.
_INNER_BALANCE, _LEAST_REACH, _MOST_REACH = 4.0, 0.25, 4.0
#: The model sets no limit to τ at a pixel that it doesn't see, so there τ is divided by this.
_UNSEEN = 0.01
#: The iterations of `Dualized` that get about as far as one of these.
_DUALIZED_ITERATIONS = 5


class Denoiser(NamedTuple):
    """The primal prox, `½ data_weight ‖u − noisy‖² / step + regulariser(u)`, and the balance that it is solved with."""

    noisy: Tensor
    step: Tensor
    balance: Tensor


class Nested(Dualized):
    """The balance is that of σ to τ. `others` holds q, and the extrapolated image of the denoising."""

    name, solvers, needs = "nested-pdhg", ("auto",), (MODEL, EUCLIDEAN)
    first_balance, period, by_milestones, nests = 8.0, 5, True, True
    straightness = 0.5

    def __init__(self, energy: Energy, scale: Tensor | None = None) -> None:
        PrimalDual.__init__(self, energy, scale)
        assert energy.forward is not None
        self.forward_norm, unseen = energy.forward._sensitivity()
        self.data_weight = None if unseen is None else torch.where(unseen, _UNSEEN, 1.0).to(self.scale.dtype)
        has_kernels = all([x.norm._formulas for x in energy.penalties]) and all([x._stencil for x in energy.operators])
        self.inner_steps = _KERNEL_STEPS if has_kernels and energy.data.is_cpu else _TENSOR_STEPS
        first = 1.2 * super().data_step(self.balance)
        self._unit_data_step = (first.clamp(0.01, 1) if energy.fidelity._degree == 2 else first) / self.first_balance

    def start(self, at: Start | None = None) -> State:
        state = PrimalDual.start(self, at)
        return replace(state, others=(self.first_data_dual(at), state.image))

    def first_data_dual(self, at: Start | None) -> Tensor:
        """Zero, unless `at` is an earlier solution. With least squares, q is the residual there."""
        energy = self.energy
        if at is None or not at.duals or not energy.fidelity._least_squares:
            return torch.zeros_like(energy.data)
        assert energy.forward is not None
        return energy.forward(at.image) - energy.data

    def data_step(self, balance: Tensor) -> Tensor:
        return balance * self._unit_data_step

    def outer_step(self, balance: Tensor) -> Tensor:
        """τ."""
        return 1 / (self.data_step(balance) * self.forward_norm**2)

    def primal_step(self, balance: Tensor) -> Tensor:
        """The denoising's own step, at its own balance."""
        return PrimalDual.primal_step(self, balance)

    def step(self, state: State, sizes: Tensor) -> State:
        dual, data_adjoint = ascend_in_data(self.energy, state.others[0], state.ahead, self.data_step(self.balance))
        step = self.outer_step(self.balance)
        denoiser = Denoiser(state.image - step * data_adjoint, step, self._inner_balance(step))
        new = self.denoise(replace(state, ahead=state.others[1]), denoiser, sizes)
        return replace(new, ahead=state.image.lerp(new.image, 2), others=(dual, new.ahead))

    def _inner_balance(self, outer_step: Tensor) -> Tensor:
        # The primal step is inverse to the balance, so the same formula gives the balance for a step.
        unit = self.inner_steps * self.primal_step(outer_step)
        preferred = _INNER_BALANCE * (self.balance / self.first_balance).clamp(max=1)
        return preferred.clamp(unit / _MOST_REACH, unit / _LEAST_REACH)

    def denoise(self, state: State, denoiser: Denoiser, sizes: Tensor) -> State:
        """The state after `inner_steps` of PDHG on the denoising."""
        step, extrapolation = self.primal_step(denoiser.balance), sizes[1]
        pull = step / denoiser.step * (1 if self.data_weight is None else self.data_weight)
        kept = 1 / (1 + pull)
        pulled = pull * kept * denoiser.noisy
        for _ in range(self.inner_steps):
            state, adjoint = self.regularize(state, denoiser.balance, extrapolation)
            image = self.energy.clip(pulled + kept * (state.image - step * adjoint))
            state = replace(state, image=image, ahead=image + extrapolation * (image - state.image))
        return state

    def travel(self, old: State, new: State) -> tuple[Tensor, Tensor]:
        change = new.image - old.image
        primal = squared_lengths(change if self.data_weight is None else self.data_weight.sqrt() * change)
        dual = squared_lengths(new.others[0] - old.others[0]).reshape(primal.shape)
        return primal / self.outer_step(self.balance), dual / self.data_step(self.balance)

    def rebalancing(self, wanted: np.ndarray) -> np.ndarray:
        """A larger σ damps the first oscillations, but it also slows the drift that is left, so it rises slowly."""
        return np.clip(wanted, 0.25, 2) ** 0.5

    def free_speed(self) -> Tensor:
        return self.outer_step(self.balance) * self.unit_steps[0]

    def linearisation(self, at: State) -> tuple[PrimalDual, State, int]:
        """`Dualized` has the same fixed point, and autograd holds far less of its step."""
        return Dualized(self.energy, self.scale), replace(at, others=at.others[:1]), _DUALIZED_ITERATIONS
