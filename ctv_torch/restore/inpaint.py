"""Inpainting."""

import os
from collections.abc import Sequence

import numpy as np
import torch
from PIL import Image
from torch import Tensor, nn

from ctv_torch.fidelities.base import Fidelity
from ctv_torch.inputs.checks import Bounds, Spacing
from ctv_torch.inputs.images import ImageT, UserImage
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.inputs.weights import Weight
from ctv_torch.noise.public import NoiseModel
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.operators.mask import Mask, boolean_mask
from ctv_torch.problem.energy import EXACT
from ctv_torch.problem.formulation import Formulation
from ctv_torch.problem.terms import Term
from ctv_torch.regularizers.base import Regularizer
from ctv_torch.restore.colors import in_color_space
from ctv_torch.restore.priors import inpainted
from ctv_torch.restore.trained import model_for, refuse_with_model
from ctv_torch.solvers.assemble import assemble
from ctv_torch.solvers.driver import image_scale, minimiser
from ctv_torch.solvers.plan import MAX_ITER, Options


@runs_eagerly
def inpaint(
    image: ImageT,
    missing: Tensor | np.ndarray | Image.Image,
    weight: Weight = 0,
    *,
    norm: str | Norm = "s1",
    regularizer: str | Regularizer = "tv",
    terms: Sequence[Term] = (),
    fidelity: str | Fidelity = "l2",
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
    model: str | os.PathLike[str] | nn.Module | None = None,
    noise: NoiseModel | Weight | None = None,
) -> ImageT:
    """Fill in the values where `missing`. The result has the type, shape and dtype of `image`.

    Args:
        missing: True, 1 or 255 where there is no data: `(H, W)`, or laid out like the image with one channel or all.
            The image's values there have no effect, even if they are NaN.
        weight: Zero keeps the known values exactly. A larger weight denoises them too.
        model: A trained denoiser, as in `denoise`, which becomes the prior by plug and play.
        noise: With a `model`, the noise to remove from the known values too, as in `denoise`. None keeps them exactly.

    The other arguments are those of `denoise`.
    """
    if model is not None:
        refuse_with_model(inpaint, locals())
        given = UserImage(image, channel_axis, spatial_dims)
        trained, mask = model_for(model, given.outline, given.differentiable), Mask(given.mask(boolean_mask(missing)))
        return given.restore(inpainted(trained, given.batch, mask, noise, bounds, data_range))
    if noise is not None:
        raise ValueError("noise is for a model. Pass model too, or a weight to denoise the known values.")
    formulation = Formulation(
        norm, fidelity, operator, color_space, bounds, spatial_dims, spacing, beta, regularizer, terms
    )
    options = Options(solver, tol, max_iter, data_range, backward, backend)
    given = UserImage(image, channel_axis, spatial_dims)
    mask = Mask(given.mask(boolean_mask(missing)))
    if color_space == "lab" and (mask.missing.any(1) != mask.missing.all(1)).any():
        raise ValueError("color_space='lab' needs all of a pixel's channels, so missing must be the same for each.")
    formulation, weights = formulation.with_term_weights(given.batch_weight), given.batch_weight(weight)
    exact = (weights == 0).flatten(1).all(1)
    for term in formulation.arguments["terms"]:
        exact = exact & (term.weight == 0).flatten(1).all(1)
    exact = exact.reshape(-1, *[1] * (weights.ndim - 1))

    def solve(data: Tensor, formulation: Formulation) -> Tensor:
        if not exact.any():
            return minimiser(assemble(data, weights, formulation, mask, name="image"), options, "image")
        # Where the known values are held, any positive weight has the same minimiser. This one suits the solver.
        stand_in = image_scale(mask(data)).nan_to_num(1, 1) if formulation.fidelity._degree == 2 else 1
        data_weight = torch.where(exact, EXACT, 1).to(weights)
        energy = assemble(
            data, torch.where(exact, stand_in, weights), formulation, mask, name="image", data_weight=data_weight
        )
        result = minimiser(energy, options, "image")
        return (
            torch.where(exact & ~mask.missing, energy.clip(energy.data), result)
            if energy.fidelity._fits_data
            else result
        )

    rgb = mask(given.batch) if color_space == "lab" else given.batch
    return given.restore(in_color_space(solve, rgb, formulation, data_range))
