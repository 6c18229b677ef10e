"""Learned filter banks on folded images, whose 2×2 blocks of pixels have become channels."""

import itertools
import math

import torch
from torch import Tensor, nn
from torch.nn import functional

from ctv_torch.operators.color import OPPONENT

#: A filter's side, and the margin that an image needs for a response at each of its blocks.
SIDE, MARGIN = 6, 2
#: Parameters start near unit size, which suits the optimiser. This brings them to the size of a stable iteration.
_GAIN = 0.28


class FilterPair(nn.Module):
    """K and the filters that stand for its adjoint, which start as K's and are corrected by training."""

    def __init__(self, first: Tensor, traits: int) -> None:
        super().__init__()
        self.filters, self.correction = nn.Parameter(first.clone()), nn.Parameter(torch.zeros_like(first))
        self.log_gains = nn.Parameter(torch.zeros(len(first), traits))

    def gains(self, traits: Tensor) -> Tensor:
        """What brings each filter's response to unit noise, from the noise's traits: `(B, T, 1, 1) -> (B, F, 1, 1)`."""
        return (traits.flatten(1) @ self.log_gains.T).exp()[..., None, None]

    def forward(self, image: Tensor) -> Tensor:
        """`(B, 12, h, w) -> (B, F, h − 2, w − 2)`."""
        return functional.conv2d(image, taps(self.filters))

    def adjoint(self, dual: Tensor) -> Tensor:
        """`(B, F, h, w) -> (B, 12, h + 2, w + 2)`."""
        return functional.conv_transpose2d(dual, taps(self.filters + self.correction))


def first_filters(count: int) -> Tensor:
    """Cosine patterns times opponent colours, the smoothest first and grey before colour, slightly perturbed."""
    places = torch.arange(SIDE)
    waves = functional.normalize((math.pi * (places + 0.5) * places[:, None] / SIDE).cos())
    colors = functional.normalize(torch.tensor(OPPONENT))
    kinds = [kind for kind in itertools.product(range(3), range(SIDE), range(SIDE)) if any(kind[1:])]
    kinds.sort(key=lambda kind: (kind[1] ** 2 + kind[2] ** 2) * (5 if kind[0] else 1))
    color, down, across = map(list, zip(*itertools.islice(itertools.cycle(kinds), count), strict=True))
    patterns = colors[color][:, :, None, None] * waves[down][:, None, :, None] * waves[across][:, None, None, :]
    return patterns + 0.01 * torch.randn(patterns.shape)


def taps(filters: Tensor) -> Tensor:
    """Filters less their means, for a folded image: `(F, 3, 6, 6) -> (F, 12, 3, 3)`."""
    return folded(_GAIN * (filters - filters.mean((2, 3), keepdim=True)))


def folded(image: Tensor) -> Tensor:
    """`(B, C, H, W) -> (B, 4 C, H / 2, W / 2)`."""
    return interleaved(functional.pixel_unshuffle(image, 2))


def interleaved(image: Tensor) -> Tensor:
    """The channels last in memory, where convolutions are fastest. `torch.vmap` refuses a `memory_format`."""
    return image.permute(0, 2, 3, 1).contiguous().permute(0, 3, 1, 2)


def mirrored(image: Tensor, before: int, below: int, right: int) -> Tensor:
    """`image` with mirrored margins, or repeated ones if it is too small. `before` is the margin above and left."""
    if min(image.shape[2:]) <= max(before, below, right):
        return functional.pad(image, (before, right, before, below), "replicate")
    # Compiled code fails on the gradient of `pad` for a tensor with its channels last.
    for axis, after in ((2, below), (3, right)):
        head, tail = image.narrow(axis, 1, before), image.narrow(axis, image.shape[axis] - after - 1, after)
        image = torch.cat([head.flip(axis), image, tail.flip(axis)], axis)
    return image


def halved(image: Tensor) -> Tensor:
    """Half the resolution at the same level of white noise, with a margin: `(B, 12, h, w) -> (B, 12, h/2 + 1, ...)`."""
    return folded(mirrored(2 * image.unflatten(1, (3, 4)).mean(2), 1, 1, 1))


def doubled(image: Tensor) -> Tensor:
    """The way back from `halved`, by bilinear interpolation."""
    weights = image.new_tensor([[0.25, 0.75, 0], [0, 0.75, 0.25]])
    phases = (weights[:, None, :, None] * weights[None, :, None, :]).reshape(1, 4, 1, 3, 3) / 2
    channels = torch.eye(3, dtype=image.dtype, device=image.device)[:, None, :, None, None]
    unfolded = interleaved(functional.pixel_shuffle(image, 2))
    return functional.conv2d(unfolded, (channels * phases).flatten(0, 1))
