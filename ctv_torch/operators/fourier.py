"""Real Fourier transforms of the spatial axes of a batch."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

#: On the CPU, PyTorch transposes a batch for the inverse transform, but not one plane. That pays from this size on.
_LARGE_PLANE = 150_000


def to_spectrum(x: Tensor, grid: Sequence[int]) -> Tensor:
    """The transform of `(B, C, *space)`, padded with zeros to `grid`."""
    return torch.fft.rfftn(x, tuple(grid))


def from_spectrum(spectrum: Tensor, grid: Sequence[int]) -> Tensor:
    """The inverse of `to_spectrum`, `(B, C, *grid)`."""
    return parts_from_spectrum(spectrum, grid, lambda x: [x])[0]


def parts_from_spectrum(spectrum: Tensor, grid: Sequence[int], take: Callable[[Tensor], list[Tensor]]) -> list[Tensor]:
    """`take(from_spectrum(spectrum, grid))`, where `take` treats each sample and channel alike."""
    if not spectrum.is_cpu or math.prod(grid) < _LARGE_PLANE or spectrum.shape[:2].numel() < 2:
        return take(torch.fft.irfftn(spectrum, tuple(grid)))
    planes = [take(torch.fft.irfftn(plane, tuple(grid))[None, None]) for plane in spectrum.flatten(0, 1)]
    return [torch.cat(parts).reshape(*spectrum.shape[:2], *parts[0].shape[2:]) for parts in zip(*planes, strict=True)]
