"""Deblurring."""

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.checks import Bounds, Spacing, extremes
from ctv_torch.inputs.images import ImageT, ImageView
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.inputs.sizes import Memory
from ctv_torch.inputs.weights import Weight, is_map
from ctv_torch.norms.base import Norm
from ctv_torch.norms.safe import variation
from ctv_torch.operators.base import Operator
from ctv_torch.operators.blur import Blur
from ctv_torch.restore.colors import in_color_space
from ctv_torch.restore.kernels import blur_for
from ctv_torch.restore.pieces.tiled import restore_image
from ctv_torch.restore.pieces.variational import Variational
from ctv_torch.solvers.assemble import Model, assemble
from ctv_torch.solvers.driver import minimiser
from ctv_torch.solvers.options import MAX_ITER, Options


@runs_eagerly
def deblur(
    image: ImageT,
    kernel: Tensor | np.ndarray,
    weight: Weight | None = None,
    *,
    boundary: str = "unknown",
    norm: str | Norm = "s1",
    fidelity: str = "l2",
    operator: str | Operator = "gradient",
    beta: float = 0.0,
    color_space: str = "rgb",
    bounds: Bounds = None,
    spatial_dims: int = 2,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    data_range: float | None = None,
    solver: str = "auto",
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    backward: str = "implicit",
    backend: str = "auto",
    max_memory: Memory = None,
) -> ImageT:
    """Undo a convolution with `kernel`. The result has the type, shape and dtype of `image`.

    Args:
        kernel: `(h, w)`, or one for each channel: `(C, h, w)` as a tensor and `(h, w, C)` in NumPy. It is divided by
            its sum, and its origin is at index `size // 2`. Gradients reach it.
        boundary: "unknown" assumes nothing about the scene outside the frame, which is what a photograph needs.
            "periodic" wraps around, and "reflect" mirrors as `scipy.ndimage` does.

    The other arguments are those of `denoise`.
    """
    model = Model(norm, fidelity, operator, color_space, bounds, spatial_dims, spacing, beta)
    options = Options(solver, tol, max_iter, data_range, backward, backend)
    view = ImageView(image, channel_axis, spatial_dims)
    return restore_image(Deblurring(model, options, blur_for(view, kernel, boundary)), view, weight, max_memory)


class Deblurring(Variational):
    """`deblur`, as a task."""

    blur: Blur

    def solve(self, batch: Tensor, weight: Tensor, options: Options) -> Tensor:
        blur = self.blur
        weights = blur._extended(weight) if is_map(weight) else weight
        wide = [size + sum(margin) for size, margin in zip(batch.shape[2:], blur._unknown_margins(), strict=True)]

        def solve(data: Tensor, model: Model) -> Tensor:
            energy = assemble(data, weights, model, blur, (*data.shape[:2], *wide), name="image")
            result = blur._cropped(minimiser(energy, options, "image"))
            low, high = (extreme.reshape(len(data), -1) for extreme in extremes(data.flatten(0, 1)))
            constant = (low == high).all(1).reshape(-1, *[1] * (data.ndim - 1))
            if constant.any():  # The transforms would leave their rounding on it.
                result = torch.where(constant, energy.clip(data).detach() + variation(result), result)
            return result if result.stride() == data.stride() else torch.empty_like(data).copy_(result)

        return in_color_space(solve, batch, self.model, options.data_range)
