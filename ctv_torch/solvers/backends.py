"""The choice between the `torch` and the `fused` back end."""

from typing import TYPE_CHECKING

from ctv_torch.inputs.checks import check_choice
from ctv_torch.inputs.modes import needs_plain_operations
from ctv_torch.kernels.names import FUSED_NORMS, has_kernel
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.operators.grid import Gradient
from ctv_torch.solvers.energy import Energy

if TYPE_CHECKING:
    from ctv_torch.kernels.batch import Batch

BACKENDS = ("auto", "torch", "fused")


def check_backend(backend: str, norm: Norm, operator: Operator) -> bool:
    """Whether `backend` allows the fused kernels and there are some for this norm and operator."""
    if check_choice("backend", backend, BACKENDS) == "torch":
        return False
    if norm.name not in FUSED_NORMS:
        return _unless_required(backend, f"has no kernel for norm {norm.name!r}, only for {', '.join(FUSED_NORMS)}")
    if (spacing := operator._bounding_spacing()) is None:
        return _unless_required(
            backend, "has no kernel for a learned colour transform, a nonlocal or wavelet operator, or your own"
        )
    if len(spacing) == 1:
        return _unless_required(backend, "needs spatial_dims=2 or 3, not 1")
    return True


def use_fused(backend: str, energy: Energy, solver: str) -> bool:
    """Whether to run the fused kernels on this problem now."""
    if not check_backend(backend, energy.norm, energy.operator):
        return False
    # Any other operator than the gradient may give the norm more channels than the image has.
    channels = energy.image.shape[1] + (energy.operator._kernel_color() is None)
    if not has_kernel(energy.norm.name, energy.image.ndim - 2, channels):
        return _unless_required(
            backend, f"has a kernel for norm {energy.norm.name!r} on volumes only for the gradient of one channel"
        )
    if energy.data.device.type != "cpu":
        return _unless_required(backend, f"runs on the CPU, but the data is on {energy.data.device}")
    if energy.image.is_complex():
        return _unless_required(backend, "has no kernel for complex images")
    if solver == "fista" and energy.bounds:
        return _unless_required(backend, "has no kernel for solver='fista' with bounds")
    return not needs_plain_operations()


def has_fused_gradients(energy: Energy) -> bool:
    """Whether a problem that the kernels can solve has a fused backward pass too."""
    return isinstance(energy.operator, Gradient) and energy.bounds is None and energy.hilbert is None


def kernel_arguments(energy: Energy, form: str) -> tuple[str, str, tuple[float, ...]]:
    """The norm, form and spacing, as the kernels take them."""
    spacing = energy.operator._bounding_spacing()
    assert spacing
    return energy.norm.name, form, spacing


def kernel_batch(energy: Energy, form: str) -> "Batch":
    """The denoising part of a problem, as the kernels take it."""
    from ctv_torch.kernels.batch import Batch

    color = energy.operator._kernel_color()
    assert color is not None
    return Batch(energy.data, energy.weight, *kernel_arguments(energy, form), bounds=energy.bounds, color=color)


def with_fused_projection(energy: Energy) -> Energy:
    """The same problem, without gradients, for an operator that has a grid's derivatives but no kernel of its own."""
    from ctv_torch.kernels.forward import project

    name = energy.norm.name
    return energy._replace(norm=energy.norm._projecting(lambda a, radius: project(a, radius.squeeze(1), name)))


def _unless_required(backend: str, reason: str) -> bool:
    if backend == "fused":
        raise ValueError(f"backend='fused' {reason}. Pass backend='auto' or backend='torch'.")
    return False
