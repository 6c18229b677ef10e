"""An iteration in progress on some samples, on either back end, without gradients."""

from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ctv_torch.solvers.backends import kernel_batch
from ctv_torch.solvers.energy import Energy
from ctv_torch.solvers.steps import Solver, State

Start = tuple[Tensor, Tensor] | None


class Run(Protocol):
    """What the loop needs of a back end."""

    def advance(self, first: int, stop: int, active: np.ndarray) -> np.ndarray:
        """Iterate from `first` up to `stop` on the A samples where `active`; return `(A, 2)`.

        That holds each one's duality gap, or NaN, and its Euclidean distance from the minimiser, bounded or estimated.
        """

    def result(self, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        """The image and the dual variable, in tensors of their own."""


def on_host(values: Tensor) -> np.ndarray:
    """A few values as float64. Unlike `Tensor.numpy`, this works on any device and under `torch.func.grad`."""
    return np.array(values.tolist(), np.float64)


def bound_from_gaps(gaps: np.ndarray) -> np.ndarray:
    """From `Energy.gaps` to the duality gap and a bound on the distance from the minimiser u*, both as `(A, 2)`.

    With v the best image for the dual variable, `‖image − u*‖² + ‖v − u*‖² ≤ 2 · gap`. That puts u* in a ball around
    their midpoint, and the bound reaches to the far side of that ball.
    """
    slack, apart_squared = np.maximum(gaps, 0).T
    return np.stack([slack + apart_squared / 2, np.sqrt(apart_squared) / 2 + np.sqrt(slack + apart_squared / 4)], 1)


class TorchRun:
    """A run with plain tensor operations."""

    def __init__(self, energy: Energy, solver: Solver, start: Start) -> None:
        self._layout, self._solver = energy.data, solver
        self._energy = energy._replace(data=energy.data.contiguous())
        self._state = State.start(self._energy, start)

    def advance(self, first: int, stop: int, active: np.ndarray) -> np.ndarray:
        samples = np.flatnonzero(active)
        energy, state = self._energy.samples(samples), self._state
        index = None if active.all() else torch.as_tensor(samples, device=energy.data.device)
        part = state if index is None else State(*(x[index] for x in state))
        part = self._solver.run(energy, part, self._solver.sizes(energy, stop, first))
        self._state = (
            part if index is None else State(*(x.index_copy(0, index, y) for x, y in zip(state, part, strict=True)))
        )
        return bound_from_gaps(on_host(torch.stack(energy.gaps(part.image, part.dual), 1)))

    def result(self, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        return torch.empty_like(self._layout).copy_(self._state.image), self._state.dual.clone() if with_dual else None


class FusedRun:
    """A run in the workspace of the fused kernels. `peaks` holds each sample's largest magnitude."""

    def __init__(self, energy: Energy, solver: Solver, start: Start, peaks: np.ndarray) -> None:
        from ctv_torch.kernels.forward import Iteration

        self._energy, self._solver, self._steps = energy, solver, np.zeros((0, 4))
        clipped = (energy.clip(energy.data), None) if energy.bounds else None
        self._iteration = Iteration(kernel_batch(energy, solver.form), peaks, start or clipped)

    def advance(self, first: int, stop: int, active: np.ndarray) -> np.ndarray:
        if stop > len(self._steps):
            self._steps = self._solver.recurrence(self._solver.sizes(self._energy, 2 * stop + 100)).numpy()
        return bound_from_gaps(self._iteration.advance(self._steps[first:stop], active))

    def result(self, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        return self._iteration.result(with_dual)


class FinishedRun:
    """Samples whose minimiser is known in closed form."""

    def __init__(self, image: Tensor, dual: Tensor) -> None:
        self._image, self._dual = image, dual

    def advance(self, first: int, stop: int, active: np.ndarray) -> np.ndarray:
        return np.zeros((active.sum(), 2))

    def result(self, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        return self._image.clone(), self._dual.clone() if with_dual else None
