"""A start for inpainting. An iteration carries values one pixel, so wide holes are first filled on coarser grids."""

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from ctv_torch.operators.blur import by_parts
from ctv_torch.operators.grid import Gradient
from ctv_torch.solvers.adaptive import AdaptiveRun
from ctv_torch.solvers.energy import Energy
from ctv_torch.solvers.schemes import Pointwise

#: The trust that holds a value exactly.
EXACT = 1e20
_MOST_ITERATIONS = 120


def filled(energy: Energy, scale: Tensor, fused: bool, iterations: int = 15) -> Tensor:
    """The data, with its missing values taken from the inpainting of a copy of half the size.

    Each coarser copy costs a quarter as much, and gets twice the iterations.
    """
    assert energy.trust is not None
    data, known = energy.data, energy.trust > 0
    if known.all() or max(data.shape[2:]) == 1:
        return data
    share = _halve(known.to(scale.dtype))
    small = by_parts(_halve, data) / share.masked_fill(share == 0, 1)
    gradient = Gradient(spatial_dims=data.ndim - 2, spacing=energy.operator._bounding_spacing())
    coarse = Energy(small, scale, energy.norm, gradient, trust=EXACT * (share > 0).to(scale.dtype))
    if not (share > 0).all():
        start = filled(coarse, scale, fused, min(2 * iterations, _MOST_ITERATIONS))
        run = AdaptiveRun(Pointwise(coarse, scale), (start, None), fused, adapts=True)
        run.advance(0, iterations, np.ones(len(data), bool))
        small = run.result(with_dual=False)[0]
    mode = ("linear", "bilinear", "trilinear")[data.ndim - 3]
    large = by_parts(lambda part: functional.interpolate(part, scale_factor=2, mode=mode), small)
    # The data is zero where it is missing. On a speckled mask, `where` is several times slower than this.
    return torch.addcmul(data, (~known).to(scale.dtype), large[tuple(slice(size) for size in data.shape)])


def _halve(x: Tensor) -> Tensor:
    """Sum blocks of two along each spatial axis."""
    for axis in range(2, x.ndim):
        if x.shape[axis] % 2:
            x = torch.cat([x, torch.zeros_like(x.narrow(axis, 0, 1))], axis)
        even, odd = x.unflatten(axis, (-1, 2)).unbind(axis + 1)
        x = even + odd
    return x
