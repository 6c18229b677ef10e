"""Which problems the kernels take. They are imported on first use, so that GPU users never load LLVM."""

import functools
import math
import pkgutil
import warnings

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.base import Run, Segment, per_sample
from ctv_torch.backends.cpu import records
from ctv_torch.backends.cpu.failures import build_failure, describe_failure
from ctv_torch.backends.kernels import KernelBackend
from ctv_torch.backends.pieces import define_pieces
from ctv_torch.backends.recurrence import define_recurrence
from ctv_torch.backends.tensors import TensorRun
from ctv_torch.inputs.modes import constant_when_compiled
from ctv_torch.methods.base import Method, Start, State
from ctv_torch.norms.base import Norm
from ctv_torch.operators.grid import is_gradient
from ctv_torch.problem.energy import Energy
from ctv_torch.regularizers.penalty import Penalty

_library = define_recurrence("ctv", lambda: pkgutil.resolve_name("ctv_torch.backends.cpu.denoising"))
define_pieces(_library, lambda: pkgutil.resolve_name("ctv_torch.backends.cpu.pieces"))
#: A planar kernel takes this many derivatives, and differentiates the value of this many coupled channels.
_MOST_ENTRIES, _MOST_MEASURED_CHANNELS = 10, 4


class CpuKernels(KernelBackend):
    """Where it has a shortfall, it runs the regulariser's half of each step if it can, and else the projections."""

    name, namespace, devices = "fused", "ctv", ("cpu",)
    mixed_channels, recurrence_dims = math.isqrt(records.COLOR_ENTRIES), (1, 2, 3)

    def refusal(self, energy: Energy) -> str | None:
        if reason := self.norm_refusal([penalty.norm for penalty in energy.penalties], energy.data):
            return reason
        for penalty in energy.penalties:
            if reason := _without_projection(penalty, energy.image):
                return reason
        return None

    def norm_refusal(self, norms: list[Norm], like: Tensor) -> str | None:
        for norm in norms:
            if norm._formulas is None and norm._channel_formulas is None:
                return f"has no kernel for norm {norm.name!r}"
        return None if like.is_cpu else f"runs on the CPU, but the data is on {like.device}"

    def shortfall(self, kind: type[Method], energy: Energy) -> str | None:
        if reason := self._without_sweep(kind, energy):
            return reason
        if energy.forward is not None:
            return "has no kernel for the forward model"
        if not energy.fidelity._has_formula or isinstance(energy.fidelity._parameter, Tensor):
            return "has no kernel for a Hilbert fidelity, one that holds a map, or your own"
        return None if kind.kernel_form(energy) else f"has no kernel for a whole step of {kind.name} on this problem"

    def failure(self, energy: Energy) -> str | None:
        return _failure(energy.image.ndim - 2)

    def reservation(self, kind: type[Method], energy: Energy, with_gradients: bool) -> str | None:
        return None  # These kernels loop over any number of channels and pixels.

    def declines(
        self, job: str, norm: Norm, like: Tensor, function: str, spacing: tuple[float, ...], with_gradients: bool
    ) -> bool:
        channels, formulas = like.shape[1], norm._formulas or norm._channel_formulas
        if formulas is None or like.numel() == 0 or len(spacing) > _MOST_ENTRIES:
            return True
        if job == "measure" and with_gradients and channels > _MOST_MEASURED_CHANNELS and not formulas.separable:
            return True
        return not formulas.takes(channels, len(spacing)) or not _builds_pieces()

    def start(self, kind: type[Method], energy: Energy, at: Start | None, scale: np.ndarray, peaks: np.ndarray) -> Run:
        from ctv_torch.backends.cpu import nested, runs

        if not self.shortfall(kind, energy):
            return runs.FusedRun(kind(energy, per_sample(scale, energy.image) if kind.period else None), at, peaks)
        if kind.period and not self._without_sweep(kind, energy):
            return (nested.NestedRun if kind.nests else runs.RegularizerRun)(kind, energy, at, scale)
        return TensorRun(kind, self.assisted(energy), at, scale)

    def iterate(self, method: Method, sizes: Tensor, *, whole_state: bool) -> State:
        kind, energy = type(method), method.energy
        if self.differentiates(kind, energy) or torch.compiler.is_compiling() or self.shortfall(kind, energy):
            return super().iterate(method, sizes, whole_state=whole_state)
        from ctv_torch.backends.cpu.runs import FusedRun

        run, count = FusedRun(method, None, None), len(energy.data)
        balance = np.full(count, method.first_balance) if method.period else None  # type: ignore[attr-defined]
        run.advance(Segment(sizes, np.ones(count, bool), balance))
        return run.state() if whole_state else State(image := run.image(), image, ())

    def _without_sweep(self, kind: type[Method], energy: Energy) -> str | None:
        """Why not even the regulariser's half of a step can run in a workspace, if so."""
        stencils = [operator._stencil for operator in energy.operators]
        known = [stencil for stencil in stencils if stencil is not None]
        if len(known) < len(stencils):
            return "has no kernel for beta, or for this operator"
        if energy.image.ndim - 2 not in self.recurrence_dims:
            return "has whole iterations only for signals, images and volumes"
        if any([stencil.spacing != known[0].spacing for stencil in known]):
            return "has no kernel for terms with different spacings"
        if known[0].color is not None and energy.image.shape[1] > self.mixed_channels:
            return f"has no kernel for a learned colour transform of more than {self.mixed_channels} channels"
        if len(energy.penalties) > records.MOST_PENALTIES:
            return f"has no kernel for more than {records.MOST_PENALTIES} terms"
        plain = len(known) == 1 and known[0].color is None and energy.penalties[0].function.is_norm and not kind.period
        if not plain and not all([penalty.norm._local for penalty in energy.penalties]):
            return "has whole iterations for a '_dpc' norm only in plain denoising"
        return None


def _without_projection(penalty: Penalty, image: Tensor) -> str | None:
    formulas, operator, dims = penalty.norm._formulas, penalty.blocks[0].operator, image.ndim - 2
    stencil = operator._stencil
    if stencil is None and operator._gradient_bound is None:
        return "has no kernel for a wavelet operator, for your own, or for a nonlocal one under torch.compile"
    # An operator without a stencil may give the norm more channels than the image has.
    channels, derivatives = (image.shape[1], len(stencil.entries)) if stencil is not None else (2, dims)
    # Every formula takes the one to three derivatives of a gradient.
    if formulas is None or (is_gradient(stencil) and dims < 4):
        return None
    if not formulas.takes(channels, derivatives):
        return f"has no kernel for norm {penalty.norm.name!r} with {derivatives} derivatives"
    return None


@constant_when_compiled
def _builds_pieces() -> bool:
    return _tried_pieces()


@functools.cache
def _tried_pieces() -> bool:
    try:
        # The caller may be in any mode, and have any default device.
        image = torch.from_numpy(np.zeros((1, 1, 1), np.float32))
        pkgutil.resolve_name("ctv_torch.backends.cpu.pieces").measure(
            [image, image], "l111", "WeightedNorm", 0.0, (1.0,)
        )
    except Exception as error:  # LLVM fails in many ways, and none of them should stop a run.
        message = f"The fused back end {describe_failure(error)}, so the much slower torch back end runs."
        warnings.warn(f"{message} Pass backend='torch' to silence this.", RuntimeWarning, stacklevel=2)
        return False
    return True


@constant_when_compiled
def _failure(dims: int) -> str | None:
    return build_failure("library.kernel_address", "sweep_images" if dims <= 2 else "sweep_volumes")
