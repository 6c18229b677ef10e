"""What every method offers, and what it may need of an energy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.problem.energy import Energy


class Need(NamedTuple):
    """A condition on an energy. `text` follows the method's name in a message, if the condition fails."""

    text: str
    holds: Callable[[Energy], bool]


DENOISING = Need("is only for denoising, without a forward model", lambda energy: energy.forward is None)
LEAST_SQUARES = Need("is only for denoising with fidelity='l2'", lambda energy: energy.fidelity._least_squares)
EVEN_DATA = Need("is only for denoising on a flat grid, without a mask", lambda energy: energy.data_weight is None)
NO_FIELDS = Need("takes no regularizer with an auxiliary field", lambda energy: len(energy.fields) == 0)
EUCLIDEAN = Need("takes no Hilbert fidelity", lambda energy: energy.fidelity._inverse_metric is None)
NO_BOUNDS = Need("takes no bounds", lambda energy: energy.bounds is None)
ORTHONORMAL = Need(
    "needs one orthonormal operator", lambda energy: [x._orthonormal for x in energy.operators] == [True]
)
#: These four are `Energy.is_strongly_convex`.
STRONGLY_CONVEX = (DENOISING, LEAST_SQUARES, EVEN_DATA, NO_FIELDS)


class Start(NamedTuple):
    """Where to start. Dual variables that aren't given are zero, and fields start as they declare."""

    image: Tensor
    duals: tuple[Tensor, ...] = ()
    fields: tuple[Tensor, ...] = ()

    def map(self, function: Callable[[Tensor], Tensor]) -> "Start":
        """The same with `function` applied to each tensor."""
        return Start(function(self.image), tuple(map(function, self.duals)), tuple(map(function, self.fields)))


@dataclass(frozen=True, eq=False)
class State:
    """The unknowns, their extrapolations, each penalty's dual variable, and whatever else a method keeps."""

    image: Tensor
    ahead: Tensor
    duals: tuple[Tensor, ...]
    fields: tuple[Tensor, ...] = ()
    fields_ahead: tuple[Tensor, ...] = ()
    others: tuple[Tensor, ...] = ()

    def tensors(self) -> tuple[Tensor, ...]:
        """All of it, with the image first."""
        return self.image, self.ahead, *self.duals, *self.fields, *self.fields_ahead, *self.others

    def with_tensors(self, tensors: Sequence[Tensor]) -> "State":
        """The inverse of `tensors`, for a state like this one."""
        groups, first = [], 2
        for group in (self.duals, self.fields, self.fields_ahead, self.others):
            groups.append(tuple(tensors[first : first + len(group)]))
            first += len(group)
        return State(tensors[0], tensors[1], *groups)

    def where(self, chosen: np.ndarray, other: "State") -> "State":
        """This state for the samples where `chosen` `(B,)`, and `other` for the rest."""
        if chosen.all():
            return self
        pairs = zip(self.tensors(), other.tensors(), strict=True)
        return self.with_tensors([where_samples(chosen, new, old) for new, old in pairs])


class Method(ABC):
    """A way to iterate on `energy`. `scale`, the range of each sample's image, is `(B, 1, ...)` if it is known."""

    #: What a plan calls it, and the values of `solver=` that may choose it.
    name: ClassVar[str]
    solvers: ClassVar[tuple[str, ...]]
    #: The first need says what kind of problem it is for. If a later one fails, a plan reports that.
    needs: ClassVar[tuple[Need, ...]]
    #: Whether its start is the minimiser.
    is_exact = False
    #: The iterations between two changes of the balance, if it is a `primal_dual.PrimalDual`.
    period: int | None = None
    #: Whether `solvers.milestones` balances it, so that nobody reads the residuals of single iterations.
    by_milestones = False
    #: Whether it is a `nested.Nested`, whose step holds a denoising.
    nests = False
    #: How many arrays of one channel's size it holds besides its state, if that is more than a few.
    planes_held = 0

    def __init__(self, energy: Energy, scale: Tensor | None = None) -> None:
        self.energy = energy

    @staticmethod
    @abstractmethod
    def schedule(k: Tensor) -> list[Tensor]:
        """The columns of `sizes` at the iterations `k`. The first is the dual step, for an operator of norm one."""

    @abstractmethod
    def step(self, state: State, sizes: Tensor) -> State:
        """One iteration, with one row of `sizes`."""

    @staticmethod
    def kernel_form(energy: Energy) -> str | None:
        """The form in which kernels can run all of a step, if any: one of `backends.cpu.rows`."""
        return None

    @staticmethod
    def recurrence(sizes: Tensor) -> Tensor:
        """`sizes` as the rows `(σ, β, α, γ)` of the kernels' recurrence."""
        step = sizes[:, 0]
        return torch.stack([step, torch.zeros_like(step), torch.ones_like(step), torch.ones_like(step)], 1)

    def continued_recurrence(self, sizes: Tensor, first: int) -> Tensor:
        """`recurrence` from iteration `first` on. A row may depend on the sizes of the iteration before."""
        return self.recurrence(self.sizes(first + len(sizes), first - 1))[1:] if first else self.recurrence(sizes)

    def start(self, at: Start | None = None) -> State:
        """At rest at `at`, by default the energy's first image."""
        energy = self.energy
        image, duals, fields = at or Start(energy.clip(energy.image))
        fields = fields if len(fields) else tuple([field.start(image) for field in energy.fields])
        duals = duals or tuple([torch.zeros_like(penalty.argument((image, *fields))) for penalty in energy.penalties])
        return State(image, image, duals, fields, fields)

    def sizes(self, stop: int, first: int = 0) -> Tensor:
        """The step sizes, with a row for each iteration from `first` up to `stop`."""
        like = self.energy.penalties[0].weight
        dual_step, *others = self.schedule(torch.arange(first, stop, dtype=like.dtype, device=like.device))
        return torch.stack([dual_step / self.curvature(), *others], 1)

    def curvature(self) -> float | Tensor:
        """What the schedule's dual step is divided by: the Lipschitz constant of the dual problem's gradient."""
        squared_norm = sum([operator.norm_bound**2 for operator in self.energy.operators])
        return squared_norm * self.energy.fidelity._inverse_metric_bound

    def run(self, state: State, sizes: Tensor) -> State:
        """One iteration for each row of `sizes`."""
        for row in sizes.unbind():
            state = self.step(state, row)
        return state

    def result(self, state: State) -> Tensor:
        """The image to return."""
        return state.image


class ClosedForm(Method):
    """A method whose start is the minimiser."""

    is_exact = True

    @staticmethod
    def schedule(k: Tensor) -> list[Tensor]:
        return [k]

    def step(self, state: State, sizes: Tensor) -> State:
        return state


def where_samples(chosen: Tensor | np.ndarray, yes: Tensor, no: Tensor) -> Tensor:
    """`yes` for the samples where `chosen` `(B,)`, and `no` for the others."""
    return torch.where(torch.as_tensor(chosen, device=yes.device).reshape(-1, *[1] * (yes.ndim - 1)), yes, no)
