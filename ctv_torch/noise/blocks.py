"""The energy of small blocks in bands of the cosine transform.

The transform is orthonormal, so white noise has its variance in every band, and is independent between bands. Blocks
can then be chosen for their flatness in one band without biasing what another band says of the noise.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.noise.excerpt import Excerpt

#: From each coefficient's frequencies down and across, as shares of Nyquist's, to a mask for each band.
Bands = Callable[[np.ndarray, np.ndarray], list[np.ndarray]]

#: The blocks of a small image overlap, until there are about this many values in them.
_WANTED_VALUES = 1 << 14
#: A block keeps its known share of the noise's energy to this power, as a gap is filled with its neighbours' mean.
_GAP_EXPONENT = 1.45


class Blocks(NamedTuple):
    """For each channel of each sample, its N blocks.

    Attributes:
        values: `(B, C, N, h, w)`.
        known: The share of each block that is no gap, `(B, C, N)`.
        overlap: In how many blocks a pixel lies.
    """

    values: Tensor
    known: np.ndarray
    overlap: float

    @classmethod
    def of(cls, excerpt: Excerpt, side: int) -> "Blocks":
        """Squares of this side, as far as the image has room. A signal's blocks are twice as long."""
        planes = excerpt.values
        height, width = planes.shape[3:]
        sides = min(side, height), min(side * (1 + (height == 1)), width)
        crowding = 2 ** min(max(int(math.log(_WANTED_VALUES / planes[0, 0].numel(), 4) + 0.5), 0), 2)
        crowding = 1 if excerpt.is_joined else crowding
        steps = [max(size // crowding, 1) for size in sides]

        def cut(x: Tensor) -> Tensor:
            return x.unfold(3, sides[0], steps[0]).unfold(4, sides[1], steps[1]).reshape(*x.shape[:2], -1, *sides)

        values = cut(planes)
        known = np.ones(values.shape[:3], np.float32)
        if excerpt.known is not None:
            known = cut(excerpt.known).mean((3, 4)).numpy()
        return cls(values, known, max(values[0, 0].numel() / planes[0, 0].numel(), 1))

    def means(self) -> np.ndarray:
        """`(B, C, N)`."""
        return self.values.flatten(3).mean(3).double().numpy()

    def coefficients(self) -> Tensor:
        """The cosine transform of each block, less its first value, so that a constant gives exact zeros."""
        height, width = self.values.shape[3:]
        centred = self.values - self.values[..., :1, :1]
        if height * width <= 64:
            return centred.flatten(3) @ _cosines(height, width)
        return ((centred @ _cosines(1, width)).mT @ _cosines(1, height)).mT.flatten(3)

    def energies(self, coefficients: Tensor, bands: Bands) -> np.ndarray:
        """The mean square in each band, `(bands, B, C, N)`. The noise that a filled gap lacks is made up for."""
        energies = coefficients.square() @ _averages(bands, *self.values.shape[3:])
        found = np.ascontiguousarray(energies.numpy().transpose(3, 0, 1, 2), float)
        return found if self.known.min() == 1 else found / np.maximum(self.known, 0.1) ** _GAP_EXPONENT

    def band_sizes(self, bands: Bands) -> np.ndarray:
        """How many independent coefficients of a block each band has."""
        return (_averages(bands, *self.values.shape[3:]).numpy() > 0).sum(0) / self.overlap

    def level_share(self) -> np.ndarray:
        """The share of each block's values that equal the next ones down and across, `(B, C, N)`."""
        width, flat = self.values.shape[4], self.values.flatten(3).numpy()
        down = width if flat.shape[3] > width else 2
        same = (flat[..., :-down] == flat[..., 1 : 1 - down]) & (flat[..., :-down] == flat[..., down:])
        return _share(same)

    def are_scattered(self, chosen: np.ndarray) -> np.ndarray:
        """Which of the `chosen` blocks `(B, C, N)` have values that are unlike their neighbours in any direction."""
        scattered = np.zeros_like(chosen)
        if chosen.any():
            x = self.values.numpy()[chosen]
            x -= x.mean((1, 2), keepdims=True)
            right, left, down, up = x[:, :, 1:], x[:, :, :-1], x[:, 1:], x[:, :-1]
            pairs = (left, right), (up, down), (left[:, :-1], right[:, 1:]), (left[:, 1:], right[:, :-1])
            likeness = sum(np.einsum("nyx,nyx->n", *pair).clip(0) for pair in pairs)
            scattered[chosen] = likeness < 0.45 * np.einsum("nyx,nyx->n", x, x)
        return scattered

    def extreme_shares(self) -> tuple[np.ndarray, np.ndarray]:
        """The shares of each block's values at the bottom and at the top of the range, `(B, C, N)`."""
        flat = self.values.flatten(3).numpy()
        return _share(flat == 0), _share(flat == 1)


def frequencies(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Each coefficient's frequencies down and across, as shares of Nyquist's. A signal's count for both."""
    down, across = np.indices((height, width)).reshape(2, -1) / np.array([[height], [width]])
    return (down if height > 1 else across), across


def _share(mask: np.ndarray) -> np.ndarray:
    return np.einsum("...i->...", mask.view(np.uint8), dtype=np.uint16) / mask.shape[-1]


@functools.cache
def _cosines(height: int, width: int) -> Tensor:
    """The matrix of the orthonormal DCT-II, which acts on flattened blocks from the right."""

    def matrix(size: int) -> np.ndarray:
        waves = np.cos(np.pi * np.outer(np.arange(size) + 0.5, np.arange(size)) / size)
        return waves / np.linalg.norm(waves, axis=0)

    return torch.from_numpy(np.kron(matrix(height), matrix(width)).astype(np.float32))


@functools.cache
def _averages(bands: Bands, height: int, width: int) -> Tensor:
    masks = np.stack(bands(*frequencies(height, width)), 1)
    return torch.from_numpy((masks / np.maximum(masks.sum(0), 1)).astype(np.float32))
