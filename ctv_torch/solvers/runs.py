"""An iteration in progress on some samples, on either back end, without gradients."""

from typing import Protocol

import torch
from torch import Tensor

from ctv_torch.solvers.backends import kernel_arguments
from ctv_torch.solvers.problem import Energy
from ctv_torch.solvers.steps import Solver, State

Start = tuple[Tensor, Tensor] | None


class Run(Protocol):
    """What the loop needs of a back end. Its bookkeeping is on the CPU."""

    def advance(self, first: int, stop: int, active: Tensor) -> None:
        """Do the iterations from `first` up to `stop` on the samples where `active` `(B,)`."""

    def gaps(self) -> Tensor:
        """The two sums of `Energy.gaps`, as `(B, 2)` in float64."""

    def result(self, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        """The image and the dual variable, in tensors of their own."""


class TorchRun:
    """A run with plain tensor operations."""

    def __init__(self, energy: Energy, solver: Solver, start: Start) -> None:
        self._layout, self._solver = energy.data, solver
        self._energy = energy._replace(data=energy.data.contiguous())
        self._state = State.start(self._energy, start)

    def advance(self, first: int, stop: int, active: Tensor) -> None:
        sizes = self._solver.sizes(self._energy, stop, first)
        if active.all():
            self._state = self._solver.run(self._energy, self._state, sizes)
            return
        index = active.nonzero()[:, 0].to(self._energy.data.device)
        part = self._solver.run(self._energy.samples(index), State(*(x[index] for x in self._state)), sizes)
        self._state = State(*(x.index_copy(0, index, new) for x, new in zip(self._state, part, strict=True)))

    def gaps(self) -> Tensor:
        return torch.stack(self._energy.gaps(self._state.image, self._state.dual), 1).cpu().double()

    def result(self, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        return torch.empty_like(self._layout).copy_(self._state.image), self._state.dual.clone() if with_dual else None


class FusedRun:
    """A run in the workspace of the fused kernels."""

    def __init__(self, energy: Energy, solver: Solver, start: Start, peaks: Tensor) -> None:
        from ctv_torch.kernels.batch import Batch
        from ctv_torch.kernels.forward import Iteration

        self._energy, self._solver = energy, solver
        self._iteration = Iteration(
            Batch(energy.data, energy.weight, *kernel_arguments(energy, solver.form)), peaks, start
        )

    def advance(self, first: int, stop: int, active: Tensor) -> None:
        earlier = min(first, 1)  # A row of the recurrence may depend on the sizes of the iteration before.
        steps = self._solver.recurrence(self._solver.sizes(self._energy, stop, first - earlier))[earlier:]
        self._iteration.advance(steps.numpy(), active.numpy())

    def gaps(self) -> Tensor:
        return torch.from_numpy(self._iteration.gaps)

    def result(self, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        data = self._energy.data
        dual = data.new_empty(*data.shape[:2], 2, *data.shape[2:]) if with_dual else None
        return self._iteration.result(dual), dual


class FinishedRun:
    """Samples whose minimiser is known in closed form."""

    def __init__(self, image: Tensor, dual: Tensor) -> None:
        self._image, self._dual = image, dual

    def advance(self, first: int, stop: int, active: Tensor) -> None:
        """Nothing is left to do."""

    def gaps(self) -> Tensor:
        return torch.zeros(len(self._image), 2, dtype=torch.float64, device="cpu")

    def result(self, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        return self._image.clone(), self._dual.clone() if with_dual else None
