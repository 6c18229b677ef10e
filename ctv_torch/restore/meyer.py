"""Meyer's G-norm for colour images: the least dual norm of a field whose divergence is the image."""

import math
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ctv_torch.inputs.checks import Spacing, check_finite, check_number
from ctv_torch.inputs.images import UserImage
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.inputs.weights import Weight
from ctv_torch.methods.flat import mean_image
from ctv_torch.norms.base import Norm
from ctv_torch.pixelwise.safe import inner
from ctv_torch.problem.formulation import Formulation
from ctv_torch.restore.decompose import decompose
from ctv_torch.solvers.assemble import assemble
from ctv_torch.solvers.driver import minimiser, warn_unconverged
from ctv_torch.solvers.plan import MAX_ITER, Options


def project_g_ball(image: Tensor | np.ndarray | Image.Image, radius: Weight, **options: Any) -> Any:
    """Return the nearest image whose G-norm is at most `radius`, of the kind that `decompose` returns.

    That is what denoising with the weight `radius` removes. `options` are the keyword arguments of `decompose`.
    """
    return decompose(image, radius, model="rof", **options).texture


@runs_eagerly
def g_norm(
    image: Tensor | np.ndarray | Image.Image,
    *,
    norm: str | Norm = "s1",
    spatial_dims: int = 2,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    tol: float = 1e-2,
    max_iter: int = MAX_ITER,
) -> Any:
    """Return the G-norm of the image less each channel's mean, of the kind that `total_variation` returns.

    It is small for oscillating patterns, and it is the least weight at which `denoise` returns a flat image. The result
    is never too large, and `tol` is an estimate of its relative error. The other arguments are those of `denoise`.
    """
    formulation = Formulation(norm, spatial_dims=spatial_dims, spacing=spacing)
    options = Options(tol=check_number("tol", tol, positive=True), max_iter=max_iter)
    given = UserImage(image, channel_axis, spatial_dims)
    check_finite("image", given.batch)
    centred = given.batch - mean_image(given.batch)
    with torch.no_grad():
        witnesses = torch.cat([_witness(sample[None], formulation, options) for sample in centred])
    return given.per_sample(inner(witnesses, centred).flatten(1).sum(1))


def _witness(image: Tensor, formulation: Formulation, options: Options) -> Tensor:
    """An image of unit total variation whose product with this one is the greatest. That product is the G-norm.

    Denoising with a weight just below the norm leaves such a shape. Each result's product gives the next weight, which
    is Dinkelbach's method, and a round that gains too little has the next one run for longer.
    """
    if not image.any():
        return image
    image = image / image.abs().amax()
    best, value, iterations, stalled, shape = image, 0.0, 50, 0, image
    while True:
        if value:
            near = assemble(image, value * (1 - min(math.sqrt(options.tol) / 2, 0.1)), formulation)
            shape = minimiser(near, Options(tol=0, max_iter=iterations))
        shape = shape / formulation.norm(formulation.gradient(shape)).clamp_min(torch.finfo(image.real.dtype).tiny)
        found = float(inner(shape, image).sum())
        gain = found / value - 1 if value else math.inf
        best, value = (shape, found) if gain > 0 else (best, value)
        stalled = stalled + 1 if abs(gain) <= options.tol else 0
        iterations *= 1 if gain > 10 * options.tol else 2
        if stalled == 2:
            return best
        if iterations > options.max_iter:
            warn_unconverged(options, abs(gain))
            return best
