"""The recurrence and its backward passes in the CPU kernels. See `recurrence.Kernels`."""

from torch import Tensor

from ctv_torch.backends.cpu import backward
from ctv_torch.backends.cpu.batch import Batch, Weighted
from ctv_torch.backends.cpu.forward import Iteration
from ctv_torch.backends.cpu.variant import KernelPenalty
from ctv_torch.backends.recurrence import Denoising
from ctv_torch.methods.base import Start
from ctv_torch.operators.grid import Gradient
from ctv_torch.pixelwise.functions import function_named
from ctv_torch.pixelwise.projections import PIXEL_NORMS


def iterate(problem: Denoising, with_dual: bool) -> tuple[Tensor, Tensor | None]:
    """The image and, if wanted, the dual variable."""
    image, duals, _ = Iteration(_batch(problem)).result(with_dual, problem.steps.numpy())
    return image, duals[0] if with_dual else None


def unrolled_backward(problem: Denoising, gradient: Tensor, step_gradients: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The gradients by the data, the weight and the steps."""
    by_data, by_weight, by_steps = backward.unrolled(_batch(problem), problem.steps.numpy(), gradient, step_gradients)
    return by_data, by_weight, by_steps.to(problem.steps.dtype)


def implicit_backward(problem: Denoising, image: Tensor, dual: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """The gradients by the data and the weight."""
    return backward.implicit(_batch(problem), problem.steps.numpy(), Start(image, (dual,)), gradient)


def _batch(problem: Denoising) -> Batch:
    data, weight, _, norm, function, parameter, form, spacing = problem
    if not data.is_cpu or len(spacing) not in (2, 3):
        raise ValueError(f"The fused kernels take images and volumes on the CPU, not {data.shape} on {data.device}.")
    entries = Gradient(spatial_dims=len(spacing))._stencil.entries
    code = KernelPenalty(PIXEL_NORMS[norm], function_named(function), entries, weight.shape[2:].numel() > 1)
    return Batch(data, [Weighted(code, weight, parameter)], form, tuple(spacing))
