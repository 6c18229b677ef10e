"""Roots and quotients whose derivatives stay finite at zero, where every flat region of an image lies."""

from collections.abc import Callable

import torch
from torch import Tensor


def root(square: Tensor) -> Tensor:
    """The square root, with derivative zero at zero. NaN stays NaN."""
    vanishes = square < torch.finfo(square.dtype).tiny
    return square.masked_fill(vanishes, 1).sqrt().masked_fill(vanishes, 0)


def length(a: Tensor, dims: int | tuple[int, ...]) -> Tensor:
    """The Euclidean length along `dims`, which are kept."""
    return root(squared(a).sum(dims, keepdim=True))


def squared(a: Tensor) -> Tensor:
    """The squared modulus of each entry."""
    return a.real.square() + a.imag.square() if a.is_complex() else a.square()


def inner(a: Tensor, b: Tensor) -> Tensor:
    """The terms of the real scalar product."""
    return (a.conj() * b).real


def modulus(a: Tensor) -> Tensor:
    """The modulus of each entry."""
    return root(squared(a)) if a.is_complex() else a.abs()


def rescaled(a: Tensor, size: Tensor, project: Callable[[Tensor], Tensor]) -> Tensor:
    """`a`, whose parts have the lengths `size`, with those lengths projected and its directions kept."""
    # A part that vanishes gets a tiny length, so that its factor is one or zero as its neighbourhood's is.
    size = size.clamp_min(torch.finfo(size.dtype).tiny ** 0.5)
    return a * (project(size) / size)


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


def shrinkage(size: Tensor, radius: Tensor) -> Tensor:
    """`min(1, radius / size)`, which is zero if both are."""
    inside = size < radius
    return torch.where(inside, 1, radius / size.masked_fill(inside | (size == 0), 1))


def squared_lengths(x: Tensor) -> Tensor:
    """Each sample's squared length: `(B, ...) -> (B, 1, ...)`."""
    return squared(x).sum(tuple(range(1, x.ndim)), keepdim=True)
