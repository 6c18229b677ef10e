"""A start for inpainting. An iteration carries values one pixel, so wide holes are first filled on coarser grids."""

import math

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.base import Backend, per_sample
from ctv_torch.inputs.modes import wants_gradients
from ctv_torch.methods.base import Start
from ctv_torch.methods.pointwise import Pointwise
from ctv_torch.norms.table import get_norm
from ctv_torch.operators.grid import Gradient
from ctv_torch.pixelwise.safe import variation
from ctv_torch.problem.energy import EXACT, Energy
from ctv_torch.problem.tables import FIDELITIES
from ctv_torch.regularizers.penalty import Block, Penalty
from ctv_torch.solvers.balancing import Balancing

_MOST_ITERATIONS = 120


def start(energy: Energy, scale: np.ndarray, backend: Backend) -> Start:
    """The start for an energy with a `data_weight`. Its derivative by the data is the identity."""
    with torch.no_grad():
        image = _filled(energy.detach(), scale, backend, iterations=15)
    return Start(energy.clip(image + variation(energy.data) if wants_gradients(energy.data) else image))


def _filled(energy: Energy, scale: np.ndarray, backend: Backend, iterations: int) -> Tensor:
    """The data, with its missing values taken from the inpainting of a copy of half the size.

    Each coarser copy costs a quarter as much, and gets twice the iterations.
    """
    assert energy.data_weight is not None
    data, known, real, penalty = energy.data, energy.data_weight > 0, energy.data_weight.dtype, energy.penalties[0]
    gradient = Gradient(spatial_dims=data.ndim - 2, spacing=penalty.blocks[0].operator._gradient_bound)
    axes = [axis for axis, distance in enumerate(gradient.spacing, start=2) if distance < math.inf]
    if known.all():
        return data
    if max(data.shape[axis] for axis in axes) == 1:
        return energy.image
    share = _halve(known.to(real), axes)
    small = _halve(data, axes) / share.masked_fill(share == 0, 1)
    if not (share > 0).all():
        norm = penalty.norm if penalty.norm._built_in else get_norm("l221")
        penalties = (Penalty(per_sample(scale, data), norm, (Block(0, gradient),)),)
        coarse = Energy(small, FIDELITIES["l2"], penalties, data_weight=EXACT * (share > 0).to(real))
        begin = Start(_filled(coarse, scale, backend, min(2 * iterations, _MOST_ITERATIONS)))
        run = backend.start(Pointwise, coarse, begin, scale, scale)
        Balancing(run, scale, adapts=True).advance(0, iterations, np.ones(len(data), bool), [])
        small = run.image()
    large = _double(small, axes)[tuple(slice(size) for size in data.shape)]
    # The data is zero where it is missing. On a speckled mask, `where` is several times slower than this.
    return torch.addcmul(data, (~known).to(real), large)


def _halve(x: Tensor, axes: list[int]) -> Tensor:
    """Sum blocks of two along each of `axes`."""
    for axis in axes:
        if x.shape[axis] % 2:
            x = torch.cat([x, torch.zeros_like(x.narrow(axis, 0, 1))], axis)
        even, odd = x.unflatten(axis, (-1, 2)).unbind(axis + 1)
        x = even + odd
    return x


def _double(x: Tensor, axes: list[int]) -> Tensor:
    """Interpolate linearly to twice the size along each of `axes`."""
    for axis in reversed(axes):
        size = x.shape[axis]
        padded = torch.cat([x.narrow(axis, 0, 1), x, x.narrow(axis, size - 1, 1)], axis)
        x = torch.stack([x.lerp(padded.narrow(axis, first, size), 0.25) for first in (0, 2)], axis + 1).flatten(
            axis, axis + 1
        )
    return x
