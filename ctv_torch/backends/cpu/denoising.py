"""The recurrence and its backward passes in the CPU kernels. See `recurrence.Kernels`."""

from torch import Tensor

from ctv_torch.backends.cpu import backward, records
from ctv_torch.backends.cpu.batch import Batch, Weighted
from ctv_torch.backends.cpu.forward import Iteration
from ctv_torch.backends.cpu.variant import KernelPenalty
from ctv_torch.backends.recurrence import Denoising
from ctv_torch.methods.base import Start
from ctv_torch.operators.grid import Gradient
from ctv_torch.pixelwise.functions import function_named
from ctv_torch.pixelwise.projections import PIXEL_NORMS
from ctv_torch.pixelwise.safe import inner


def iterate(problem: Denoising, with_dual: bool) -> tuple[Tensor, Tensor | None]:
    """The image and, if wanted, the dual variable."""
    image, duals, _ = Iteration(_batch(problem)).result(with_dual, problem.steps.numpy())
    return image, duals[0] if with_dual else None


def unrolled_backward(problem: Denoising, gradient: Tensor, step_gradients: bool) -> list[Tensor]:
    """The gradients by the data, the weight, the steps and any colour matrix."""
    by_data, by_weight, sums = backward.unrolled(_batch(problem), problem.steps.numpy(), gradient, step_gradients)
    found = [by_data, by_weight, problem.steps.new_tensor(sums[:, :4])]
    if (color := problem.color) is None:
        return found
    return [*found, color.new_tensor(sums[:, 4 : 4 + color.numel()].sum(0)).reshape(color.shape)]


def implicit_backward(problem: Denoising, image: Tensor, dual: Tensor, gradient: Tensor) -> list[Tensor]:
    """The gradients by the data, the weight and any colour matrix."""
    adjoint, by_weight = backward.implicit(_batch(problem), problem.steps.numpy(), Start(image, (dual,)), gradient)
    if problem.color is None:
        return [adjoint.image, by_weight]
    transposed = Gradient(spatial_dims=len(problem.spacing), spacing=problem.spacing).adjoint
    pairs = (dual, adjoint.image), (adjoint.duals[0], image)
    products = [inner(transposed(p).unsqueeze(2), u.unsqueeze(1)).flatten(3).sum((0, 3)) for p, u in pairs]
    return [adjoint.image, by_weight, -(products[0] + products[1]).to(problem.color.dtype)]


def _batch(problem: Denoising) -> Batch:
    data, weight, _, norm, function, parameter, form, spacing, color = problem
    if (
        not data.is_cpu
        or len(spacing) not in (1, 2, 3)
        or (color is not None and color.numel() > records.COLOR_ENTRIES)
    ):
        raise ValueError(f"The fused kernels can't take such a problem with data {data.shape} on {data.device}.")
    entries, is_map = Gradient(spatial_dims=len(spacing))._stencil.entries, weight.shape[2:].numel() > 1
    code = KernelPenalty(PIXEL_NORMS[norm], function_named(function), entries, is_map, mixed=color is not None)
    return Batch(data, [Weighted(code, weight, parameter)], form, tuple(spacing), color)
