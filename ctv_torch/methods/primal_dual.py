"""What the forms of PDHG for any energy share. They differ in how they descend in the image.

Without strong convexity, the speed depends on the ratio of the dual step to the primal one. A penalty's dual step is
`balance · weight / range`, so that `balance` has no units, and each primal step is the largest that is safe with that.
"""

import copy
from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ctv_torch.methods.base import Method, State
from ctv_torch.operators.base import Operator
from ctv_torch.pixelwise.safe import root, squared_lengths
from ctv_torch.problem.energy import Energy

#: With an extrapolation θ above a half, PDHG converges if `step · dual_step · ‖K‖² < 4 / (1 + 2θ)`.
EXTRAPOLATION, STEP_PRODUCT = 0.54, 1.9


class Residuals(NamedTuple):
    """Of one iteration, for each sample. A residual is a variable's squared change, divided by its step."""

    #: The squared length of the step in the image's units, counting what the other variables will pass on to it.
    speed: Tensor
    primal: Tensor
    dual: Tensor


class PrimalDual(Method):
    """The sizes are a factor on the balance, and the extrapolation. `scale` and `balance` are `(B, 1, ...)`."""

    #: With "pdhg", the balance stays as it starts.
    solvers: ClassVar[tuple[str, ...]] = ("auto", "adaptive-pdhg", "pdhg")
    first_balance: float
    period: int
    #: With `by_milestones`: the distance from the minimiser over the length of the path that is left, as measured.
    straightness = 1.0
    #: With `by_milestones`: the iteration of the first, and that before which the balance stays as it starts.
    first_milestone, first_rebalancing = 5, 0

    def __init__(self, energy: Energy, scale: Tensor | None = None) -> None:
        super().__init__(energy)
        if scale is None:  # Twice the root mean square stands for the range, since it is smooth.
            scale = 2 * root(squared_lengths(energy.image) / energy.image.shape[1:].numel())
            scale = scale.masked_fill(scale == 0, 1)
        self.scale, self.balance = scale, torch.full_like(scale, self.first_balance)
        floor, axes = 1e-9 * scale ** (energy.fidelity._degree - 2), tuple(range(1, scale.ndim))
        #: Each penalty's dual step at a balance of one.
        self.unit_steps = [
            (x.weight.mean(axes, keepdim=True) / scale).maximum(floor) * x.step_factor for x in energy.penalties
        ]
        #: For each unknown, a bound on `Σ dual_step · KᵀK` at a balance of one.
        self.stiffness = [
            sum([step * operator.norm_bound**2 for step, operator in self.steps_on(unknown)], torch.zeros_like(scale))
            for unknown in range(1 + len(energy.fields))
        ]

    @staticmethod
    def schedule(k: Tensor) -> list[Tensor]:
        return [torch.ones_like(k), torch.full_like(k, EXTRAPOLATION)]

    def curvature(self) -> float:
        return 1.0

    def with_balance(self, balance: Tensor) -> Self:
        """A copy with another balance."""
        method = copy.copy(self)
        method.balance = balance
        return method

    def steps_on(self, unknown: int) -> list[tuple[Tensor, Operator]]:
        """Each operator on this unknown, after its unit dual step over its share."""
        pairs = zip(self.unit_steps, self.energy.penalties, strict=True)
        return [(step / x.share, x.operator) for step, penalty in pairs for x in penalty.blocks if x.unknown == unknown]

    def step(self, state: State, sizes: Tensor) -> State:
        """Ascend in the dual variables, descend in the unknowns, then extrapolate."""
        balance, extrapolation = sizes[0] * self.balance, sizes[1]
        state, adjoint = self.regularize(state, balance, extrapolation)
        image, others = self.descend(state, adjoint, balance)
        ahead = torch.addcmul(image, extrapolation, image - state.image)
        return replace(state, image=image, ahead=ahead, others=others)

    def regularize(self, state: State, balance: Tensor, extrapolation: Tensor) -> tuple[State, Tensor]:
        """The regulariser's half of a step: the state with new dual variables and fields, and the image's `Kᵀdual`."""
        first = self.energy.penalties[0]
        if first.half_step is not None:
            dual, adjoint = first.half_step(first, state.duals[0], state.ahead, balance * self.unit_steps[0])
            return replace(state, duals=(dual,)), adjoint
        steps = [(balance * step).unsqueeze(1) for step in self.unit_steps]
        duals = self.energy.ascend(state.duals, (state.ahead, *state.fields_ahead), steps)
        adjoint, *others = self.energy.adjoint(duals)
        moves = [step.unsqueeze(1) * x for step, x in zip(self.field_steps(balance), others, strict=True)]
        fields = tuple([field - move for field, move in zip(state.fields, moves, strict=True)])
        ahead = tuple([field - extrapolation * move for field, move in zip(fields, moves, strict=True)])
        return replace(state, duals=duals, fields=fields, fields_ahead=ahead), adjoint

    @abstractmethod
    def descend(self, state: State, adjoint: Tensor, balance: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        """The next image and `others`, given `Kᵀ` of the new dual variables."""

    def primal_step(self, balance: Tensor) -> Tensor:
        """The image's step, or its least value over the frequencies."""
        return STEP_PRODUCT / (balance * self.stiffness[0])

    def field_steps(self, balance: Tensor) -> list[Tensor]:
        """The step of each field."""
        return [STEP_PRODUCT / (balance * stiffness) for stiffness in self.stiffness[1:]]

    def regularizer_residuals(self, old: State, new: State) -> tuple[Tensor, Tensor]:
        """The residuals of the penalties' dual variables, and of the fields."""

        def total(before: tuple[Tensor, ...], after: tuple[Tensor, ...], steps: list[Tensor]) -> Tensor:
            terms = [squared_lengths(b - a).squeeze(1) / step for a, b, step in zip(before, after, steps, strict=True)]
            return sum(terms, torch.zeros_like(self.balance))

        dual_steps = [self.balance * step for step in self.unit_steps]
        return total(old.duals, new.duals, dual_steps), total(old.fields, new.fields, self.field_steps(self.balance))

    def residuals(self, old: State, new: State, dual: Tensor, fields: Tensor) -> Residuals:
        """Those of the step from `old` to `new`, given the regulariser's."""
        return self.residuals_from(squared_lengths(new.image - old.image), dual, fields)

    def residuals_from(self, change: Tensor, dual: Tensor, fields: Tensor) -> Residuals:
        """The same from the image's squared change."""
        step = self.primal_step(self.balance)
        return Residuals(change + step * (dual + fields), change / step + fields, dual)

    def travel(self, old: State, new: State) -> tuple[Tensor, Tensor]:
        """With `by_milestones`: the primal and the dual residual between two states that are many iterations apart."""
        raise NotImplementedError

    def rebalancing(self, wanted: np.ndarray) -> np.ndarray:
        """With `by_milestones`: the factor on the balance, where `wanted` would make the two residuals equal."""
        return np.clip(wanted, 0.25, 4) ** 0.5

    def free_speed(self) -> Tensor | None:
        """With `by_milestones`: the share of the range by which the regulariser alone moves a pixel in one step.

        It is None if the steps grow as the weight shrinks, so that this is never small.
        """
        return None

    def linearisation(self, at: State) -> tuple["PrimalDual", State, int]:
        """The method whose step is differentiated at the fixed point, its state, and its steps for each of ours."""
        return self, at, 1
