"""How much memory a solve takes. The figures are measured peaks, rounded up; `experiments/large.py` checks them."""

from torch import Tensor

from ctv_torch.kernels.names import has_kernel
from ctv_torch.norms.table import get_norm
from ctv_torch.solvers.assemble import Model
from ctv_torch.solvers.options import Options


def copies_held(model: Model, options: Options, outline: Tensor, blurred: bool) -> float:
    """How many arrays of the image's size are held at once, counting the image as floats and the result."""
    dims = model.spatial_dims
    if model.operator == "structure-tensor":
        return 15 * dims * 3**dims
    if model.operator == "nonlocal":
        return 160
    fused = (
        has_kernel(get_norm(model.norm).name, dims, outline.shape[1])
        and options.backend != "torch"
        and outline.is_cpu
        and not outline.is_complex()
    )
    # Only these run all of an iteration in the kernels.
    pointwise = (
        model.operator == "gradient"
        and model.fidelity in ("l2", "l1", "l21")
        and not (blurred or model.beta or options.solver == "splitting")
        and not (model.bounds and (model.fidelity == "l21" or options.solver == "fista"))
    )
    if not (fused and pointwise):
        return 19 * dims + 12 * (not pointwise)
    per_axis = 5 + 5 * (model.fidelity != "l2") + (options.solver == "fista")
    return per_axis * dims + 10 * (model.color_space in ("lab", "cb"))
