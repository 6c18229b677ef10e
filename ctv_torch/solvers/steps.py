"""The solvers. Each is a pure step from one state to the next, and a schedule of step sizes.

Trained networks depend on the unconverged iterates, so a solver's start and schedule must never change.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ctv_torch.inputs.checks import check_choice
from ctv_torch.norms.base import Norm
from ctv_torch.norms.safe import length, modulus, quotient
from ctv_torch.solvers.energy import Energy


class State(NamedTuple):
    """The iterate, and the points ahead of it at which the next step is taken."""

    image: Tensor
    dual: Tensor
    image_ahead: Tensor
    dual_ahead: Tensor

    @classmethod
    def start(cls, energy: Energy, at: tuple[Tensor, Tensor] | None = None) -> "State":
        """At rest at an image and a dual variable, by default the data and zero."""
        image, dual = at or (energy.clip(energy.data), torch.zeros_like(energy.operator(energy.data)))
        return cls(image, dual, image, dual)


class Solver(ABC):
    """`sizes` has one row for each iteration. Its first column is the dual step, and the others are the solver's."""

    @abstractmethod
    def schedule(self, k: Tensor) -> list[Tensor]:
        """The columns of `sizes` at the iterations `k`, for an operator of norm one."""

    @abstractmethod
    def step(self, energy: Energy, state: State, sizes: Tensor) -> State:
        """One iteration, with one row of `sizes`."""

    #: Which variant of the kernels' recurrence is this solver.
    form = "projected"

    def recurrence(self, sizes: Tensor) -> Tensor:
        """The same iterations as the rows `(σ, β, α, γ)` of the kernels' recurrence."""
        step = sizes[:, 0]
        return torch.stack([step, torch.zeros_like(step), torch.ones_like(step), torch.ones_like(step)], 1)

    def sizes(self, energy: Energy, stop: int, first: int = 0) -> Tensor:
        """The step sizes of the iterations from `first` up to `stop`."""
        k = torch.arange(first, stop, dtype=energy.weight.dtype, device=energy.data.device)
        dual_step, *others = self.schedule(k)
        return torch.stack([dual_step / (energy.operator.norm_bound**2 * energy.compliance), *others], 1)

    def run(self, energy: Energy, state: State, sizes: Tensor) -> State:
        """One iteration for each row of `sizes`."""
        for row in sizes.unbind():
            state = self.step(energy, state, row)
        return state


class PDHG(Solver):
    """The primal-dual hybrid gradient method, accelerated by a primal step that shrinks as 1/k.

    Extrapolating by about a half, not by one, is stable for `step · dual_step · ‖K‖²` up to 2, and that saves more than
    a quarter of the iterations. The schedule is tuned, not derived: the duality gap is what proves a result.
    """

    def schedule(self, k: Tensor) -> list[Tensor]:
        pace = 1 + 0.35 * k
        return [1.9 * pace, 1 / pace, 0.5 * pace / (pace + 0.35)]

    def step(self, energy: Energy, state: State, sizes: Tensor) -> State:
        dual_step, step, extrapolation = sizes.unbind()
        dual = energy.project(state.dual + dual_step * energy.slope(state.image_ahead))
        image = energy.clip(state.image + step / (1 + step) * (energy.target(dual) - state.image))
        return State(image, dual, image + extrapolation * (image - state.image), dual)

    def recurrence(self, sizes: Tensor) -> Tensor:
        dual_step, step, extrapolation = sizes.unbind(1)
        share = step / (1 + step)
        return torch.stack([dual_step, torch.zeros_like(step), share, share * (1 + extrapolation)], 1)


class ProjectedGradient(Solver):
    """Projected gradient ascent on the dual problem."""

    def schedule(self, k: Tensor) -> list[Tensor]:
        return [torch.full_like(k, 1.9)]

    def step(self, energy: Energy, state: State, sizes: Tensor) -> State:
        dual = energy.project(state.dual + sizes[0] * energy.slope(state.image))
        return State.start(energy, (energy.clip(energy.target(dual)), dual))


class SemiImplicit(Solver):
    """Chambolle's fixed-point iteration, for norms that sum Euclidean lengths."""

    form = "semi-implicit"

    def schedule(self, k: Tensor) -> list[Tensor]:
        return [torch.ones_like(k)]

    def step(self, energy: Energy, state: State, sizes: Tensor) -> State:
        ascent, weight = sizes[0] * energy.slope(state.image), energy.weight.unsqueeze(1)
        axes = energy.norm._euclidean_axes
        dual = (state.dual + ascent) * quotient(weight, weight + (length(ascent, axes) if axes else modulus(ascent)))
        return State.start(energy, (energy.clip(energy.target(dual)), dual))


class FISTA(Solver):
    """Projected gradient ascent on the dual problem, with Nesterov's momentum."""

    form = "momentum"

    def schedule(self, k: Tensor) -> list[Tensor]:
        return [torch.ones_like(k), (k + 1) / (k + 5)]

    def step(self, energy: Energy, state: State, sizes: Tensor) -> State:
        dual_step, momentum = sizes.unbind()
        dual = energy.project(state.dual_ahead + dual_step * energy.slope(state.image_ahead))
        image, dual_ahead = energy.clip(energy.target(dual)), dual + momentum * (dual - state.dual)
        # Without bounds the image is affine in the dual variable, which saves an adjoint.
        ahead = energy.clip(energy.target(dual_ahead)) if energy.bounds else image + momentum * (image - state.image)
        return State(image, dual, ahead, dual_ahead)

    def recurrence(self, sizes: Tensor) -> Tensor:
        dual_step, momentum = sizes.unbind(1)
        earlier = torch.cat([momentum.new_zeros(1), momentum])[:-1]
        return torch.stack([dual_step, earlier, torch.ones_like(momentum), 1 + momentum], 1)


SOLVERS: dict[str, Solver] = {
    "pdhg": PDHG(),
    "chambolle": SemiImplicit(),
    "projected-gradient": ProjectedGradient(),
    "fista": FISTA(),
}


def get_solver(name: str, norm: Norm) -> Solver:
    """The solver with this name. "auto" is the fastest. "chambolle" is his projected form where it has to be."""
    if check_choice("solver", name, ("auto", *SOLVERS)) == "auto":
        return SOLVERS["pdhg"]
    return SOLVERS["projected-gradient" if name == "chambolle" and norm._euclidean_axes is None else name]
