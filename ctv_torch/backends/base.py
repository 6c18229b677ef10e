"""What every back end offers."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Protocol

import numpy as np
from torch import Tensor

from ctv_torch.methods.base import Method, Start, State
from ctv_torch.norms.base import Norm
from ctv_torch.problem.energy import Energy
from ctv_torch.regularizers.penalty import Penalty


class Segment(NamedTuple):
    """Some iterations: a row of `sizes` for each, on the samples where `active`, and with any `balance` `(B,)`."""

    sizes: Tensor
    active: np.ndarray
    balance: np.ndarray | None = None
    #: The number of the first iteration.
    first: int = 0


class Measures(NamedTuple):
    """What a segment ended with, for each of its A active samples."""

    #: The two parts of `Energy.gaps` as `(A, 2)`, if they bound the error of the method's image.
    gaps: np.ndarray | None
    #: The last iteration's `Residuals` as `(3, A)`, if there was one and the segment has a balance.
    residuals: np.ndarray | None = None


class Run(Protocol):
    """An iteration in progress, without gradients."""

    method: Method

    def advance(self, segment: Segment) -> Measures:
        """Iterate. The first segment must cover every sample."""

    def state(self) -> State:
        """Where it stands. The caller must not change the tensors."""

    def image(self) -> Tensor:
        """The result so far, in a tensor of its own that is laid out like the energy's image."""


class Backend(ABC):
    """The reasons that it gives follow its name in a message."""

    name: ClassVar[str]
    #: Whether it is faster on data in planar order.
    wants_contiguous = False
    #: Whether the part of a step that it runs despite a shortfall has gradients, and never waits for the host.
    assists_layers = False
    #: The kinds of device on which "auto" takes it.
    devices: tuple[str, ...] = ()

    def refusal(self, energy: Energy) -> str | None:
        """Why it can do nothing for this energy, if so."""
        return None

    def shortfall(self, kind: type[Method], energy: Energy) -> str | None:
        """Why it leaves a part of each step to tensor operations, if so."""
        return None

    def failure(self, energy: Energy) -> str | None:
        """Why it doesn't work on this machine, if so."""
        return None

    def assisted(self, energy: Energy) -> Energy:
        """The same problem, whose tensor operations call any kernels that have gradients."""
        return energy

    def norm_refusal(self, norms: list[Norm], like: Tensor) -> str | None:
        """Why it can't do `project` and `penalty_values` for these norms, if so."""
        return "has no kernel for a norm alone"

    def project(self, norm: Norm, a: Tensor, radius: Tensor) -> Tensor:
        """`Norm.project`, with gradients."""
        return norm.project(a, radius)

    def penalty_values(self, penalty: Penalty, unknowns: list[Tensor]) -> Tensor:
        """Each sample's penalty, `(B,)`, with gradients."""
        return penalty.value(penalty.argument(unknowns)).flatten(1).sum(1)

    @abstractmethod
    def start(self, kind: type[Method], energy: Energy, at: Start | None, scale: np.ndarray, peaks: np.ndarray) -> Run:
        """A run from `at`. `scale` and `peaks` are each sample's range and largest magnitude."""

    @abstractmethod
    def iterate(self, method: Method, sizes: Tensor, *, whole_state: bool) -> State:
        """The state after one iteration for each row of `sizes`. Without `whole_state`, only its image is needed."""

    def differentiates(self, kind: type[Method], energy: Energy) -> bool:
        """Whether it has backward passes of its own for a problem that it has no shortfall on."""
        return False

    def unrolled_gradients(self, method: Method, sizes: Tensor, gradient: Tensor, by_steps: bool) -> Sequence[Tensor]:
        """Pull `gradient` back through `iterate`, to the data, the weight, the `recurrence` and any colour matrix.

        The last two are zero unless `by_steps`.
        """
        raise NotImplementedError

    def implicit_gradients(self, method: Method, sizes: Tensor, at: Start, gradient: Tensor) -> Sequence[Tensor]:
        """The same through the minimiser `at`, by the linearised `method`, and without the `recurrence`."""
        raise NotImplementedError


def per_sample(values: np.ndarray, like: Tensor) -> Tensor:
    """`(B,)` values as a real tensor `(B, 1, ...)` that goes with `like`."""
    return like.real.new_tensor(values).reshape(-1, *[1] * (like.ndim - 1))
