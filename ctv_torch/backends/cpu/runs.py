"""A method in progress in the kernels: all of each step, or only the regulariser's half."""

from dataclasses import replace
from typing import cast

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.base import Measures, Segment, per_sample
from ctv_torch.backends.cpu.batch import Batch, Weighted
from ctv_torch.backends.cpu.forward import Iteration, TotalsIteration
from ctv_torch.backends.cpu.variant import DataTerm, KernelPenalty
from ctv_torch.backends.tensors import TensorRun, balanced
from ctv_torch.inputs.checks import on_host
from ctv_torch.methods.base import Method, Start, State
from ctv_torch.methods.primal_dual import PrimalDual
from ctv_torch.operators.base import Entry, Stencil
from ctv_torch.problem.energy import Energy
from ctv_torch.regularizers.penalty import Penalty


class FusedRun:
    """Whole iterations in the kernels' workspace. See `Run`."""

    def __init__(self, method: Method, at: Start | None, peaks: np.ndarray | None) -> None:
        self.method, energy = method, method.energy
        if at is None and (energy.bounds or energy.fields or energy.guess is not None):
            at = Start(energy.clip(energy.image))
        form = method.kernel_form(energy)
        assert form
        kind = Iteration if energy.penalties[0].norm._local else TotalsIteration
        self._iteration = kind(_batch(energy, form), peaks, at and _with_fields(energy, at))

    def advance(self, segment: Segment) -> Measures:
        sizes, active, energy = segment.sizes, segment.active, self.method.energy
        if segment.balance is None:
            steps = self.method.continued_recurrence(segment.sizes, segment.first)
            return Measures(self._iteration.advance(steps.numpy(), active))
        residuals = None
        if len(sizes):
            method, sums = balanced(self.method, segment), np.zeros((3, len(active)))
            sums[:, active] = self._iteration.advance_prox(*_prox_steps(method, sizes), active)
            measured = method.residuals_from(*[per_sample(x, method.scale.double()) for x in sums])
            residuals = on_host(torch.stack(measured).flatten(1))[:, active]
        return Measures(
            self._iteration.advance(np.zeros((0, 4)), active) if energy.is_strongly_convex else None, residuals
        )

    def state(self) -> State:
        return self.method.start(self._iteration.result(whole=True))

    def image(self) -> Tensor:
        return self._iteration.result(whole=False).image


class RegularizerRun(TensorRun):
    """A primal-dual method's own steps, with the dual variables and the fields in the kernels' workspace."""

    def _start(self, at: Start | None) -> State:
        method = cast(PrimalDual, self.method)
        energy, scale = method.energy, on_host(method.scale.flatten())
        at = _with_fields(energy, at or Start(energy.clip(energy.image)))
        batch = _batch(Energy(torch.zeros_like(at.image), energy.fidelity, energy.penalties, energy.fields), "")
        weights = on_host(torch.stack(method.unit_steps).amax(0).flatten()) * scale
        self._iteration, self._sums = Iteration(batch, scale, at, weights), np.zeros((3, len(scale)))
        unused = at.image.new_zeros(len(at.image), *[1] * at.image.ndim)
        return method.start(Start(at.image, (unused,) * len(energy.penalties), (unused,) * len(energy.fields)))

    def state(self) -> State:
        _, duals, fields = self._iteration.result(whole=True)
        return replace(self._state, duals=duals, fields=fields, fields_ahead=fields)

    def _balanced(self, segment: Segment) -> PrimalDual:
        method = super()._balanced(segment)
        # All the rows of a balanced segment are the same.
        steps = _prox_steps(method, segment.sizes[:1])

        def regularize(state: State, balance: Tensor, extrapolation: Tensor) -> tuple[State, Tensor]:
            adjoint, self._sums[:, segment.active] = self._iteration.regularize(state.ahead, *steps, segment.active)
            return state, adjoint

        method.regularize = regularize  # type: ignore[method-assign]
        return method

    def _regularizer_residuals(self, method: PrimalDual, old: State, new: State) -> tuple[Tensor, Tensor]:
        return per_sample(self._sums[1], method.scale), per_sample(self._sums[2], method.scale)


def _batch(energy: Energy, form: str) -> Batch:
    """The problem as the kernels take it. Without a form, it is only the regulariser's half of the "prox" form."""
    firsts = np.cumsum([0, 1, *[field.components for field in energy.fields]]).tolist()
    penalties, stencil = [_weighted(x, firsts) for x in energy.penalties], cast(Stencil, energy.operators[0]._stencil)
    data_term, parameter, fidelity = DataTerm(), 0.0, energy.fidelity
    if form == "prox":
        data_term, parameter = (
            DataTerm(fidelity._pixel_prox, fidelity._degree, fidelity._separable),
            float(fidelity._parameter),
        )
    return Batch(
        energy.data,
        penalties,
        form or "prox",
        stencil.spacing,
        stencil.color,
        fields=tuple(field.components for field in energy.fields),
        data_term=data_term,
        data_parameter=parameter,
        data_weight=energy.data_weight,
        bounds=energy.bounds,
    )


def _weighted(penalty: Penalty, firsts: list[int]) -> Weighted:
    """Join the blocks' stencils into one, on the components of all the unknowns. `firsts` says where each starts.

    The blocks of a penalty share their `matrices` and `kept`, and only the image has a `color`.
    """
    stencils = [(firsts[block.unknown], cast(Stencil, block.operator._stencil)) for block in penalty.blocks]
    entries = []
    for number, entry in enumerate(stencils[0][1].entries):
        taps = [
            tap._replace(component=first + tap.component) for first, x in stencils for tap in x.entries[number].taps
        ]
        entries.append(Entry(tuple(taps), entry.margins))
    formulas, first = penalty.norm._formulas or penalty.norm._channel_formulas, stencils[0][1]
    assert formulas
    has = [x is not None for x in (first.color, first.matrices, first.kept)]
    code = KernelPenalty(formulas, penalty.function, tuple(entries), penalty.weight.shape[2:].numel() > 1, *has)
    matrices, kept = (None if x is None else x.to(penalty.weight.dtype) for x in (first.matrices, first.kept))
    return Weighted(code, penalty.weight, penalty.parameter, matrices, kept)


def _with_fields(energy: Energy, at: Start) -> Start:
    return at._replace(fields=at.fields or tuple(field.start(at.image) for field in energy.fields))


def _prox_steps(method: PrimalDual, sizes: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The stages' rows, each penalty's dual step, and each unknown's primal step."""
    balance, rows = method.balance, np.zeros((len(sizes), 4))
    rows[:, [0, 3]] = sizes.detach().numpy()
    groups = [balance * step for step in method.unit_steps], [method.primal_step(balance), *method.field_steps(balance)]
    dual_steps, primal_steps = (on_host(torch.stack(group).flatten(1)) for group in groups)
    return rows, dual_steps, primal_steps
