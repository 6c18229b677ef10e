"""Which problems the kernels take. They are imported on first use, so that GPU users never load LLVM."""

import functools
import pkgutil

import numpy as np
from torch import Tensor

from ctv_torch.backends.base import Run, Segment, per_sample
from ctv_torch.backends.cpu import records
from ctv_torch.backends.recurrence import KernelBackend, define_recurrence
from ctv_torch.backends.tensors import TensorRun
from ctv_torch.inputs.modes import constant_when_compiled
from ctv_torch.methods.base import Method, Start, State
from ctv_torch.operators.grid import is_gradient
from ctv_torch.problem.energy import Energy
from ctv_torch.regularizers.penalty import Penalty

_library = define_recurrence("ctv", lambda: pkgutil.resolve_name("ctv_torch.backends.cpu.denoising"))


class CpuKernels(KernelBackend):
    """Where it has a shortfall, it runs the regulariser's half of each step if it can, and else the projections."""

    name, namespace, devices = "fused", "ctv", ("cpu",)

    def refusal(self, energy: Energy) -> str | None:
        for penalty in energy.penalties:
            if reason := _without_projection(penalty, energy.image):
                return reason
        return None if energy.data.is_cpu else f"runs on the CPU, but the data is on {energy.data.device}"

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

    def reservation(self, kind: type[Method], energy: Energy, with_gradients: bool) -> str | None:
        return None  # These kernels loop over any number of channels and pixels.

    def start(self, kind: type[Method], energy: Energy, at: Start | None, scale: np.ndarray, peaks: np.ndarray) -> Run:
        from ctv_torch.backends.cpu import runs

        if not self.shortfall(kind, energy):
            return runs.FusedRun(kind(energy, per_sample(scale, energy.image) if kind.period else None), at, peaks)
        if kind.period and not _without_stencils(energy):
            return runs.RegularizerRun(kind, energy, at, scale)
        return TensorRun(kind, runs.with_fused_projections(energy), at, scale)

    def iterate(self, method: Method, sizes: Tensor, *, whole_state: bool) -> State:
        if self.differentiates(type(method), method.energy):
            return super().iterate(method, sizes, whole_state=whole_state)
        from ctv_torch.backends.cpu.runs import FusedRun

        run, count = FusedRun(method, None, None), len(method.energy.data)
        balance = np.full(count, method.first_balance) if method.period else None  # type: ignore[attr-defined]
        run.advance(Segment(sizes, np.ones(count, bool), balance))
        return run.state() if whole_state else State(image := run.image(), image, ())


def _without_projection(penalty: Penalty, image: Tensor) -> str | None:
    formulas, operator, dims = penalty.norm._formulas, penalty.blocks[0].operator, image.ndim - 2
    if formulas is None:
        return f"has no kernel for norm {penalty.norm.name!r}"
    stencil = operator._stencil
    if stencil is None and operator._gradient_bound is None:
        return "has no kernel for a nonlocal or wavelet operator, or your own"
    if dims not in (2, 3):
        return f"needs spatial_dims=2 or 3, not {dims}"
    if image.is_complex() and dims > 2 and image.shape[1] > 1 and formulas.derivatives:
        return "has no kernel for a Schatten norm of a complex volume with channels"
    if is_gradient(stencil):  # Every formula takes its two or three derivatives.
        return None
    # An operator without a stencil may give the norm more channels than the image has.
    channels, derivatives = (image.shape[1], len(stencil.entries)) if stencil is not None else (2, dims)
    if not formulas.takes(channels, derivatives):
        return f"has no kernel for norm {penalty.norm.name!r} with {derivatives} derivatives"
    return None


def _without_stencils(energy: Energy) -> str | None:
    stencils = [operator._stencil for operator in energy.operators]
    if any([stencil is None for stencil in stencils]):
        return "has no kernel for a learned colour transform, for beta, or for an operator other than the gradient"
    if any([stencil.spacing != stencils[0].spacing for stencil in stencils]):  # type: ignore[union-attr]
        return "has no kernel for terms with different spacings"
    if stencils[0].color is not None and energy.image.shape[1] ** 2 > records.COLOR_ENTRIES:  # type: ignore[union-attr]
        return "has no kernel for a learned colour transform of so many channels"
    if len(energy.penalties) > records.MOST_PENALTIES:
        return f"has no kernel for more than {records.MOST_PENALTIES} terms"
    return None


@constant_when_compiled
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
