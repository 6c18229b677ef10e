"""Roots and quotients whose derivatives stay finite at zero, where every flat region of an image lies."""

import torch
from torch import Tensor


def root(square: Tensor) -> Tensor:
    """The square root, with derivative zero at zero. NaN stays NaN."""
    vanishes = square < torch.finfo(square.dtype).tiny
    return square.masked_fill(vanishes, 1).sqrt().masked_fill(vanishes, 0)


def length(a: Tensor, dims: int | tuple[int, ...]) -> Tensor:
    """The Euclidean length along `dims`, which are kept."""
    return root(a.square().sum(dims, keepdim=True))


def quotient(top: Tensor, bottom: Tensor, wanted: Tensor | None = None) -> Tensor:
    """`top / bottom` where `wanted` (by default, where `bottom` is not zero), and zero elsewhere."""
    wanted = ~(bottom.abs() < torch.finfo(bottom.dtype).tiny) if wanted is None else wanted
    return torch.where(wanted, top / torch.where(wanted, bottom, 1), 0)


def unit_scale(a: Tensor, dims: tuple[int, ...]) -> Tensor:
    """The largest magnitude along `dims`, as a positive constant to divide by before taking high powers."""
    peak = a.detach().abs().amax(dims, keepdim=True)
    return peak.masked_fill(peak < torch.finfo(a.dtype).tiny ** 0.5, 1)


def variation(x: Tensor) -> Tensor:
    """Zero, with the derivatives of `x`."""
    return x - x.detach()
