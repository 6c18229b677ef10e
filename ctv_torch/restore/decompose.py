"""Cartoon and texture, after Duval, Aujol and Vese."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ctv_torch.inputs.checks import Spacing, check_choice, check_finite
from ctv_torch.inputs.images import UserImage
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.inputs.weights import Weight, batch_weight, check_weight_values
from ctv_torch.norms.base import Norm
from ctv_torch.pixelwise.safe import inner, squared_lengths
from ctv_torch.problem.energy import Energy
from ctv_torch.problem.formulation import Formulation
from ctv_torch.solvers.assemble import assemble
from ctv_torch.solvers.driver import image_scale, minimiser, warn_unconverged
from ctv_torch.solvers.plan import MAX_ITER, Options

_FIDELITIES = {"a2bc": "l2", "rof": "l2", "osv": "osv", "tv-l1": "l21"}
#: With `tol=0`, the iterations of each of A2BC's projections.
_INNER_ITERATIONS = 100
#: A2BC stops when this many turns like the last would move the cartoon by `tol`.
_TURNS_LEFT = 4


class Decomposition(NamedTuple):
    """Three float images that sum to the one that was decomposed."""

    cartoon: Any
    texture: Any
    residual: Any


@runs_eagerly
def decompose(
    image: Tensor | np.ndarray | Image.Image,
    weight: Weight,
    *,
    model: str = "a2bc",
    residual_weight: Weight | None = None,
    norm: str | Norm = "s1",
    spatial_dims: int = 2,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    data_range: float | None = None,
    solver: str = "auto",
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    backward: str = "implicit",
    backend: str = "auto",
) -> Decomposition:
    """Split an image into its shapes, its oscillating patterns and a remainder.

    The parts have the image's shape. Texture is signed, so those of an integer image are float32 on the 0–1 scale, and
    those of a PIL image are NumPy arrays.

    Args:
        weight: Larger moves more into the texture. In "a2bc" it is μ, the texture's largest G-norm.
        model: "a2bc", or denoising with the fidelity "l2" ("rof"), "osv" ("osv") or "l21" ("tv-l1"). Those three leave
            no residual.
        residual_weight: The λ of "a2bc", the residual's largest G-norm. By default, a tenth of `weight`.

    The other arguments are those of `denoise`.
    """
    parts = Formulation(
        norm, _FIDELITIES[check_choice("model", model, _FIDELITIES)], spatial_dims=spatial_dims, spacing=spacing
    )
    options = Options(solver, tol, max_iter, data_range, backward, backend)
    given = UserImage(image, channel_axis, spatial_dims)
    check_finite("image", given.batch)
    energy = assemble(given.batch, given.weight(weight), parts, name="image")
    if model != "a2bc":
        if residual_weight is not None:
            raise ValueError(f"residual_weight is only for model='a2bc', not for {model!r}.")
        cartoon = minimiser(energy, options, "image")
        return Decomposition(*map(given.restore_float, (cartoon, energy.data - cartoon, torch.zeros_like(cartoon))))
    small = energy.penalties[0].weight / 10 if residual_weight is None else given.weight(residual_weight)
    small = batch_weight(small, energy.data, energy.data.shape[2:], "residual_weight")
    check_weight_values(small, "residual_weight")
    if ((small == 0) & (energy.penalties[0].weight > 0)).any():
        raise ValueError("residual_weight must be positive, or nothing would make the cartoon simple.")
    other = assemble(given.batch, small, parts)
    pairs = [
        _a2bc(energy.samples(index), other.samples(index), options) for index in np.arange(len(given.batch))[:, None]
    ]
    cartoon, texture = (torch.cat(part) for part in zip(*pairs, strict=True))
    return Decomposition(*map(given.restore_float, (cartoon, texture, energy.data - cartoon - texture)))


def _a2bc(coarse: Energy, fine: Energy, options: Options) -> tuple[Tensor, Tensor]:
    """One sample's cartoon and texture, from the denoising problems with the weights μ and λ.

    The paper's alternation is a proximal gradient method for the cartoon, so it takes Nesterov's momentum. Each
    projection starts afresh: one that went on from the last would lag, and with momentum that is unstable.
    """
    data = coarse.data
    scale = options.data_range or float(image_scale(data))
    within = replace(options, data_range=scale, max_iter=MAX_ITER if options.tol else _INNER_ITERATIONS)
    cartoon = ahead = texture = torch.zeros_like(data)
    run, left = 0, math.inf
    for _ in range(options.max_iter):
        texture = data - ahead - minimiser(replace(coarse, data=data - ahead), within, "image")
        previous, cartoon = cartoon, minimiser(replace(fine, data=data - texture), within, "image")
        step = cartoon - previous
        left = _TURNS_LEFT * (float(squared_lengths(step.detach())) / data.numel()) ** 0.5 / scale
        if options.tol and left <= options.tol:
            break
        run = 0 if inner(ahead - cartoon, step).sum() > 0 else run + 1
        ahead = cartoon.add(step, alpha=max(run - 1, 0) / (run + 2))
    else:
        warn_unconverged(options, left)
    return cartoon, texture
