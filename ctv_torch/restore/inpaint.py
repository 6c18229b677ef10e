"""Inpainting."""

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ctv_torch.inputs.checks import Bounds, Spacing
from ctv_torch.inputs.images import ImageT, UserImage
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.inputs.weights import Weight, batch_weight
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.operators.mask import Mask, boolean_mask
from ctv_torch.restore.colors import in_color_space
from ctv_torch.solvers.assemble import Model, assemble
from ctv_torch.solvers.coarse import EXACT
from ctv_torch.solvers.driver import minimiser
from ctv_torch.solvers.groups import Sizes
from ctv_torch.solvers.options import MAX_ITER, Options


@runs_eagerly
def inpaint(
    image: ImageT,
    missing: Tensor | np.ndarray | Image.Image,
    weight: Weight = 0,
    *,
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
) -> ImageT:
    """Fill in the values where `missing`. The result has the type, shape and dtype of `image`.

    Args:
        missing: True, 1 or 255 where there is no data: `(H, W)`, or laid out like the image with one channel or all.
            The image's values there have no effect, even if they are NaN.
        weight: Zero keeps the known values exactly. A larger weight denoises them too.

    The other arguments are those of `denoise`.
    """
    model = Model(norm, fidelity, operator, color_space, bounds, spatial_dims, spacing, beta)
    options = Options(solver, tol, max_iter, data_range, backward, backend)
    given = UserImage(image, channel_axis, spatial_dims)
    mask = Mask(given.mask(boolean_mask(missing)))
    if color_space == "lab" and (mask.missing.any(1) != mask.missing.all(1)).any():
        raise ValueError("color_space='lab' needs all of a pixel's channels, so missing must be the same for each.")
    weights = batch_weight(given.weight(weight), given.batch, given.batch.shape[2:])
    exact = (weights == 0).flatten(1).all(1).reshape(-1, *[1] * (weights.ndim - 1))

    def solve(data: Tensor, model: Model) -> Tensor:
        if not exact.any():
            return minimiser(assemble(data, weights, model, mask, name="image"), options, "image")
        # Where the known values are held, any positive weight has the same minimiser. This one suits the solver.
        stand_in = Sizes.of(mask(data)).scale(data).nan_to_num(1, 1) if fidelity == "l2" else 1
        trust = torch.where(exact, EXACT, 1).to(weights)
        energy = assemble(data, torch.where(exact, stand_in, weights), model, mask, name="image", trust=trust)
        return torch.where(exact & ~mask.missing, energy.clip(energy.data), minimiser(energy, options, "image"))

    rgb = mask(given.batch) if color_space == "lab" else given.batch
    return given.restore(in_color_space(solve, rgb, model, data_range))
