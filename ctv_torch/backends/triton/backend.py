"""Which problems the GPU kernels take. Triton is imported only when one of them is to run."""

import functools
import importlib.util
import math
import os
import pkgutil
from typing import Any

import numpy as np
from torch import Tensor

from ctv_torch.backends import pieces
from ctv_torch.backends.base import Run
from ctv_torch.backends.kernels import KernelBackend
from ctv_torch.backends.recurrence import define_recurrence
from ctv_torch.backends.tensors import TensorRun
from ctv_torch.backends.triton import checks
from ctv_torch.inputs.modes import constant_when_compiled
from ctv_torch.methods.base import Method, Start
from ctv_torch.norms.base import Norm
from ctv_torch.problem.energy import Energy

#: A pixel's matrix must fit in a thread's registers, and its index in 32 bits.
_MOST_CHANNELS, _MOST_ENTRIES, _MOST_PIXELS = 4, 16, 2**30
_library = define_recurrence("ctv_triton", lambda: pkgutil.resolve_name("ctv_torch.backends.triton.iterations"))
pieces.define_pieces(_library, lambda: pkgutil.resolve_name("ctv_torch.backends.triton.pieces"))


class TritonKernels(KernelBackend):
    """Where it has a shortfall, it runs the regulariser's half of each step if it can, and else the projections."""

    name, namespace = "triton", "ctv_triton"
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
        _, function, _, spacing = pieces.description(energy.penalties[0])
        return _reservation(kind.name, energy.penalties[0].norm, energy.image, function, spacing, with_gradients)

    def declines(
        self, job: str, norm: Norm, like: Tensor, function: str, spacing: tuple[float, ...], with_gradients: bool
    ) -> bool:
        return _reservation(job, norm, like, function, spacing, with_gradients) is not None

    def start(self, kind: type[Method], energy: Energy, at: Start | None, scale: np.ndarray, peaks: np.ndarray) -> Run:
        if self.shortfall(kind, energy):
            return TensorRun(kind, self.assisted(energy), at, scale)
        from ctv_torch.backends.triton.run import TritonRun

        return TritonRun(kind(energy), at)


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
