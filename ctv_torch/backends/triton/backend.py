"""Which problems the GPU kernels take. Triton is imported only when one of them is to run."""

import functools
import importlib.util
import math
import os
import pkgutil
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.base import Run
from ctv_torch.backends.recurrence import KernelBackend, define_recurrence
from ctv_torch.backends.tensors import TensorRun
from ctv_torch.backends.triton import checks, stand_ins
from ctv_torch.inputs.modes import constant_when_compiled, needs_plain_operations
from ctv_torch.methods.base import Method, Start, State
from ctv_torch.norms.base import Norm
from ctv_torch.operators.grid import is_gradient
from ctv_torch.problem.energy import Energy
from ctv_torch.regularizers.penalty import Penalty

#: A pixel's matrix must fit in a thread's registers, and its index in 32 bits.
_MOST_CHANNELS, _MOST_ENTRIES, _MOST_PIXELS = 4, 16, 2**30
_library = define_recurrence("ctv_triton", lambda: pkgutil.resolve_name("ctv_torch.backends.triton.iterations"))


class TritonKernels(KernelBackend):
    """Where it has a shortfall, it runs the regulariser's half of each step if it can, and else the projections."""

    name, namespace, assists_layers = "triton", "ctv_triton", True
    devices = ("cuda",)  # PyTorch calls ROCm's devices that too.

    def refusal(self, energy: Energy) -> str | None:
        return self.norm_refusal([penalty.norm for penalty in energy.penalties], energy.image)

    def norm_refusal(self, norms: list[Norm], like: Tensor) -> str | None:
        if reason := _unavailable(like.device.type):
            return reason
        for norm in norms:
            if norm._formulas is None:
                return f"has no kernel for norm {norm.name!r}"
        return "has no kernel for complex images" if like.is_complex() else None

    def shortfall(self, kind: type[Method], energy: Energy) -> str | None:
        return (
            None if self.differentiates(kind, energy) else "has whole iterations only for plain denoising with one term"
        )

    def reservation(self, kind: type[Method], energy: Energy, with_gradients: bool) -> str | None:
        if self.shortfall(kind, energy):  # Each piece is checked when it is first called.
            return None
        _, function, _, spacing = stand_ins.description(energy.penalties[0])
        return _reservation(kind.name, energy.penalties[0].norm, energy.image, function, spacing, with_gradients)

    def assisted(self, energy: Energy) -> Energy:
        penalties = [replace(x, projection=functools.partial(self.project, x.norm)) for x in energy.penalties]
        if len(energy.operators) == 1 and is_gradient(energy.operators[0]._stencil):
            penalties = [replace(penalties[0], half_step=_half_step)]
        return replace(energy, penalties=tuple(penalties))

    def start(self, kind: type[Method], energy: Energy, at: Start | None, scale: np.ndarray, peaks: np.ndarray) -> Run:
        if self.shortfall(kind, energy):
            return TensorRun(kind, self.assisted(energy), at, scale)
        from ctv_torch.backends.triton.run import TritonRun

        return TritonRun(kind(energy), at)

    def iterate(self, method: Method, sizes: Tensor, *, whole_state: bool) -> State:
        if self.shortfall(type(method), method.energy):
            return method.run(method.start(), sizes)
        return super().iterate(method, sizes, whole_state=whole_state)

    def project(self, norm: Norm, a: Tensor, radius: Tensor) -> Tensor:
        spacing, wanted = (1.0,) * a.shape[2], _wants_backward(a, radius)
        if needs_plain_operations() or _reservation("project", norm, a, "WeightedNorm", spacing, wanted):
            return norm.project(a, radius)
        return stand_ins.project(norm, a, radius)

    def penalty_values(self, penalty: Penalty, unknowns: list[Tensor]) -> Tensor:
        if len(penalty.blocks) == 1 and is_gradient(penalty.blocks[0].operator._stencil):
            _, function, _, spacing = stand_ins.description(penalty)
            if not _reservation("measure", penalty.norm, unknowns[0], function, spacing, _wants_backward(unknowns[0])):
                return penalty.weight * stand_ins.measure(penalty, unknowns[0])
        return super().penalty_values(penalty, unknowns)


def _half_step(penalty: Penalty, dual: Tensor, ahead: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    _, function, _, spacing = stand_ins.description(penalty)
    wanted = _wants_backward(dual, ahead, step, penalty.weight)
    if needs_plain_operations() or _reservation("ascend", penalty.norm, ahead, function, spacing, wanted):
        return stand_ins.plain_ascend(penalty, dual, ahead, step)
    return stand_ins.ascend(penalty, dual, ahead, step)


def _wants_backward(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any([x.requires_grad for x in tensors])


def _reservation(
    job: str, norm: Norm, like: Tensor, function: str, spacing: tuple[float, ...], with_gradients: bool
) -> str | None:
    """Why tensor operations should do this job on `(B, C, ...)` after all, if so."""
    formulas = norm._formulas
    assert formulas is not None
    channels = 1 if formulas.separable else int(like.shape[1])
    if (
        channels > _MOST_CHANNELS
        or channels * len(spacing) > _MOST_ENTRIES
        or not formulas.takes(channels, len(spacing))
    ):
        return f"has no kernel for norm {norm.name!r} with {channels} channels and {len(spacing)} derivatives"
    if like.shape[0] == 0 or math.prod(like.shape[2:]) > _MOST_PIXELS:
        return f"takes a batch that isn't empty, and at most {_MOST_PIXELS:,} pixels"
    return _failure(job, formulas.name, function, channels, spacing, like.dtype, str(like.device), with_gradients)


@constant_when_compiled
def _failure(*job: Any) -> str | None:
    return checks.failure(checks.Job(*job))


@constant_when_compiled
def _unavailable(device: str) -> str | None:
    if os.environ.get("CTV_TRITON") == "0":
        return "is turned off by CTV_TRITON=0"
    if not _has_triton():
        return "needs Triton, which is not installed. PyTorch's builds for CUDA and ROCm on Linux include it"
    if device != "cuda" and not (device == "cpu" and os.environ.get("TRITON_INTERPRET") == "1"):
        return f"runs on CUDA and ROCm, or on the CPU with TRITON_INTERPRET=1, but the data is on {device}"
    return None


@functools.cache
def _has_triton() -> bool:
    return importlib.util.find_spec("triton") is not None
