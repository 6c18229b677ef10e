"""Weights so large that the minimiser is each channel's mean. Iterating would take thousands of steps to show it."""

import math

import torch
from torch import Tensor

from ctv_torch.methods.base import EUCLIDEAN, STRONGLY_CONVEX, ClosedForm, Need, Start, State
from ctv_torch.operators.grid import is_gradient
from ctv_torch.problem.energy import Energy


def _is_plain(energy: Energy) -> bool:
    penalty, stencil = energy.penalties[0], energy.operators[0]._stencil
    plain = len(energy.operators) == 1 and penalty.function.is_norm and penalty.norm._built_in
    return plain and stencil is not None and is_gradient(stencil) and max(stencil.spacing) < math.inf


class Flat(ClosedForm):
    """It is right only for the samples where `is_optimal`, so no solver names it."""

    name, solvers = "mean", ()
    needs = (Need("needs a norm of the plain gradient", _is_plain), *STRONGLY_CONVEX, EUCLIDEAN)

    def start(self, at: Start | None = None) -> State:
        image = self.energy.clip(mean_image(self.energy.data))
        return State(image, image, (self._dual(),))

    def is_optimal(self) -> Tensor:
        """Whether the dual variable is feasible, which proves it, `(B,)`."""
        penalty = self.energy.penalties[0]
        return (penalty.norm.dual_value(self._dual()) < penalty.weight).flatten(1).all(1)

    def _dual(self) -> Tensor:
        """A dual variable whose best image is the mean.

        It carries each row's deviations along the last axis, then those of the rows' means along the axis before.
        """
        data, stencil = self.energy.data.detach(), self.energy.operators[0]._stencil
        assert stencil
        rest, fluxes = data - mean_image(data), []
        for axis in reversed(range(2, rest.ndim)):
            mean = rest.mean(axis, keepdim=True)
            flux = (mean - rest).cumsum(axis) * stencil.spacing[axis - 2]
            flux.select(axis, -1).zero_()
            fluxes.append(flux.expand_as(data))
            rest = mean
        return torch.stack(fluxes[::-1], 2)


def mean_image(data: Tensor) -> Tensor:
    """Each channel's mean at every pixel, laid out like `data` `(B, C, *space)`. A constant comes back exactly."""
    space = tuple(range(2, data.ndim))
    corner = data.detach()[(slice(None), slice(None), *[slice(1)] * len(space))]
    return torch.zeros_like(data) + (corner + (data - corner).mean(space, keepdim=True))
