"""The `torch` back end: a method's own steps, as tensor operations on any device."""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.base import Backend, Measures, Run, Segment, per_sample
from ctv_torch.inputs.checks import on_host
from ctv_torch.methods.base import Method, Start, State
from ctv_torch.methods.primal_dual import PrimalDual
from ctv_torch.problem.energy import Energy


class TensorOperations(Backend):
    """It takes every problem."""

    name, wants_contiguous = "torch", True

    def start(self, kind: type[Method], energy: Energy, at: Start | None, scale: np.ndarray, peaks: np.ndarray) -> Run:
        return TensorRun(kind, energy, at, scale)

    def iterate(self, method: Method, sizes: Tensor, *, whole_state: bool) -> State:
        return method.run(method.start(), sizes)


class TensorRun:
    """See `Run`."""

    def __init__(self, kind: type[Method], energy: Energy, at: Start | None, scale: np.ndarray) -> None:
        self._layout = energy.image
        guess = None if energy.guess is None else energy.guess.contiguous()
        self.method = kind(replace(energy, data=energy.data.contiguous(), guess=guess), per_sample(scale, energy.image))
        self._state = self._start(at and at.map(Tensor.contiguous))

    def advance(self, segment: Segment) -> Measures:
        if segment.balance is None and self.method.energy.is_built_in and not segment.active.all():
            return self._advance_apart(segment)
        residuals = None
        if segment.balance is None:
            new = self.method.run(self._state, segment.sizes)
        else:
            new, residuals = self._advance_balanced(segment)
        self._state = new.where(segment.active, self._state)
        has_gap = segment.balance is None or self.method.energy.is_plain_denoising
        return Measures(_gaps(self.method.energy, self.state())[segment.active] if has_gap else None, residuals)

    def state(self) -> State:
        return self._state

    def image(self) -> Tensor:
        return torch.empty_like(self._layout).copy_(self.method.result(self._state))

    def _start(self, at: Start | None) -> State:
        return self.method.start(at)

    def _advance_apart(self, segment: Segment) -> Measures:
        """Spend nothing on the samples that have stopped."""
        samples = np.flatnonzero(segment.active)
        index, whole = torch.as_tensor(samples, device=self._layout.device), self._state.tensors()
        method = type(self.method)(self.method.energy.samples(samples))
        part = method.run(self._state.with_tensors([x[index] for x in whole]), segment.sizes)
        self._state = part.with_tensors([x.index_copy(0, index, y) for x, y in zip(whole, part.tensors(), strict=True)])
        return Measures(_gaps(method.energy, part))

    def _advance_balanced(self, segment: Segment) -> tuple[State, np.ndarray | None]:
        if not len(segment.sizes):
            return self._state, None
        method = self._balanced(segment)
        if method.by_milestones:
            return method.run(self._state, segment.sizes), None
        old = method.run(self._state, segment.sizes[:-1])
        new = method.step(old, segment.sizes[-1])
        residuals = method.residuals(old, new, *self._regularizer_residuals(method, old, new))
        return new, on_host(torch.stack(residuals).flatten(1))[:, segment.active]

    def _balanced(self, segment: Segment) -> PrimalDual:
        return balanced(self.method, segment)

    def _regularizer_residuals(self, method: PrimalDual, old: State, new: State) -> tuple[Tensor, Tensor]:
        return method.regularizer_residuals(old, new)


def balanced(method: Method, segment: Segment) -> PrimalDual:
    """The method with the balance of a segment that has one."""
    assert segment.balance is not None
    primal_dual = cast(PrimalDual, method)
    return primal_dual.with_balance(per_sample(segment.balance, primal_dual.scale))


def _gaps(energy: Energy, state: State) -> np.ndarray:
    return on_host(torch.stack(energy.gaps(state.image, state.duals), 1))
