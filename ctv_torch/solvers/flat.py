"""Weights so large that the minimiser is each channel's mean. Iterating would take thousands of steps to show it."""

import torch
from torch import Tensor

from ctv_torch.operators.grid import Gradient
from ctv_torch.solvers.energy import Energy


def mean_image(data: Tensor) -> Tensor:
    """Each channel's mean at every pixel, laid out like `data` `(B, C, *space)`. A constant comes back exactly."""
    space = tuple(range(2, data.ndim))
    corner = data.detach()[(slice(None), slice(None), *[slice(1)] * len(space))]
    return torch.zeros_like(data) + (corner + (data - corner).mean(space, keepdim=True))


def flattening_dual(energy: Energy) -> tuple[Tensor, Tensor]:
    """A dual variable whose best image is the mean, and whether it is feasible `(B,)`, which proves the mean optimal.

    It carries each row's deviations along the last axis, then those of the rows' means along the axis before.
    """
    assert isinstance(energy.operator, Gradient)
    rest, fluxes = energy.data - mean_image(energy.data), []
    for axis in reversed(range(2, rest.ndim)):
        mean = rest.mean(axis, keepdim=True)
        flux = (mean - rest).cumsum(axis) * energy.operator.spacing[axis - 2]
        flux.select(axis, -1).zero_()
        fluxes.append(flux.expand_as(energy.data))
        rest = mean
    dual = torch.stack(fluxes[::-1], 2)
    return dual, (energy.norm._dual_terms(dual) < energy.weight).flatten(1).all(1)
