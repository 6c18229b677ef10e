"""Which problems the kernels take. They are imported on first use, so that GPU users never load LLVM."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.base import Backend, Run, Segment, per_sample
from ctv_torch.backends.cpu import operators, records  # noqa: F401  The first registers torch.ops.ctv.
from ctv_torch.backends.tensors import TensorRun
from ctv_torch.methods.base import Method, Start, State
from ctv_torch.operators.grid import is_gradient
from ctv_torch.pixelwise.projections import PIXEL_NORMS
from ctv_torch.problem.energy import Energy
from ctv_torch.regularizers.penalty import Penalty


class CpuKernels(Backend):
    """Where it has a shortfall, it runs the regulariser's half of each step if it can, and else the projections."""

    name = "fused"

    def refusal(self, energy: Energy) -> str | None:
        for penalty in energy.penalties:
            if reason := _without_projection(penalty, energy.image):
                return reason
        if energy.data.device.type != "cpu":
            return f"runs on the CPU, but the data is on {energy.data.device}"
        return "has no kernel for complex images" if energy.image.is_complex() else None

    def shortfall(self, kind: type[Method], energy: Energy) -> str | None:
        if reason := _without_stencils(energy):
            return reason
        if energy.forward is not None:
            return "has no kernel for the forward model"
        if not energy.fidelity._has_formula or isinstance(energy.fidelity._parameter, Tensor):
            return "has no kernel for a Hilbert fidelity, one that holds a map, or your own"
        return None if kind.kernel_form(energy) else f"has no kernel for a whole step of {kind.name} on this problem"

    def failure(self, energy: Energy) -> str | None:
        return _failure(energy.image.ndim - 2)

    def start(self, kind: type[Method], energy: Energy, at: Start | None, scale: np.ndarray, peaks: np.ndarray) -> Run:
        from ctv_torch.backends.cpu import runs

        if not self.shortfall(kind, energy):
            return runs.FusedRun(kind(energy, per_sample(scale, energy.image) if kind.period else None), at, peaks)
        if kind.period and not _without_stencils(energy):
            return runs.RegularizerRun(kind, energy, at, scale)
        return TensorRun(kind, runs.with_fused_projections(energy), at, scale)

    def iterate(self, method: Method, sizes: Tensor, *, whole_state: bool) -> State:
        if self.differentiates(type(method), method.energy):  # These operators can be compiled.
            problem = _operator_arguments(method, sizes)
            if not whole_state:
                image = torch.ops.ctv.iterate(*problem)
                return State(image, image, ())
            image, dual = torch.ops.ctv.iterate_with_dual(*problem)
            return State(image, image, (dual,))
        from ctv_torch.backends.cpu.runs import FusedRun

        run, count = FusedRun(method, None, None), len(method.energy.data)
        balance = np.full(count, method.first_balance) if method.period else None  # type: ignore[attr-defined]
        run.advance(Segment(sizes, np.ones(count, bool), balance))
        return run.state() if whole_state else State(image := run.image(), image, ())

    def differentiates(self, kind: type[Method], energy: Energy) -> bool:
        plain = len(energy.operators) == 1 and is_gradient(energy.operators[0]._stencil)
        return plain and energy.bounds is None and not kind.period

    def unrolled_gradients(
        self, method: Method, sizes: Tensor, gradient: Tensor, by_steps: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        return torch.ops.ctv.unrolled_backward(*_operator_arguments(method, sizes), gradient, by_steps)

    def implicit_gradients(self, method: Method, sizes: Tensor, at: Start, gradient: Tensor) -> tuple[Tensor, Tensor]:
        return torch.ops.ctv.implicit_backward(*_operator_arguments(method, sizes), at.image, at.duals[0], gradient)


def _without_projection(penalty: Penalty, image: Tensor) -> str | None:
    formulas, operator, dims = penalty.norm._formulas, penalty.blocks[0].operator, image.ndim - 2
    if formulas is None:
        return f"has no kernel for norm {penalty.norm.name!r}, only for {', '.join(PIXEL_NORMS)}"
    stencil = operator._stencil
    if stencil is None and operator._gradient_bound is None:
        return "has no kernel for a nonlocal or wavelet operator, or your own"
    if dims not in (2, 3):
        return f"needs spatial_dims=2 or 3, not {dims}"
    # An operator without a stencil may give the norm more channels than the image has.
    one_channel, derivatives = stencil is not None and image.shape[1] == 1, len(stencil.entries) if stencil else dims
    if formulas.two_derivatives and derivatives != 2 and not one_channel:
        where = "on volumes only for the gradient" if dims == 3 else "with three derivatives only for images"
        return f"has a kernel for norm {penalty.norm.name!r} {where} of one channel"
    return None


def _without_stencils(energy: Energy) -> str | None:
    stencils = [operator._stencil for operator in energy.operators]
    if any([stencil is None for stencil in stencils]):
        return "has no kernel for a learned colour transform, for beta, or for an operator other than the gradient"
    if any([stencil.spacing != stencils[0].spacing for stencil in stencils]):  # type: ignore[union-attr]
        return "has no kernel for terms with different spacings"
    if len(energy.penalties) > records.MOST_PENALTIES:
        return f"has no kernel for more than {records.MOST_PENALTIES} terms"
    return None


def _operator_arguments(method: Method, sizes: Tensor) -> tuple[Any, ...]:
    """What the operators of `torch.ops.ctv` start with."""
    energy, penalty = method.energy, method.energy.penalties[0]
    formulas, stencil = penalty.norm._formulas, energy.operators[0]._stencil
    assert formulas is not None
    assert stencil is not None
    names = formulas.name, penalty.function.__name__, penalty.parameter, method.kernel_form(energy)
    return energy.data, penalty.weight, method.recurrence(sizes), *names, stencil.spacing


def _constant_when_compiled(function: Callable[[int], str | None]) -> Callable[[int], str | None]:
    """`torch.compiler.assume_constant_result`, without the seconds that importing the compiler takes."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


@_constant_when_compiled
def _failure(dims: int) -> str | None:
    return _tried(dims)


@functools.cache
def _tried(dims: int) -> str | None:
    try:
        from ctv_torch.backends.cpu import library

        library.kernel_address("sweep_images" if dims == 2 else "sweep_volumes")
    except Exception as error:  # Numba and LLVM fail in many ways, and none of them should stop a restoration.
        return f"can't build its kernels here ({type(error).__name__}: {' '.join(str(error).split())[:200]})"
    return None
