"""The part of an image on which its noise is measured: evenly spread patches, joined into one small image."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.solvers.driver import OUTLYING, bulk_extremes, glance, without_outliers

#: A patch's side along the two longest axes. Along any others, single planes are taken.
#: No measurement reaches across a patch's edge.
PATCH = 64
#: An excerpt has a quarter of the pixels, within these limits, unless many channels make that too many values.
_LEAST_PIXELS, _MOST_PIXELS, _MOST_VALUES = 1 << 18, 1 << 19, 1 << 21


def plane_axes(space: Sequence[int]) -> list[int]:
    """The two longest axes, in their order, with the later of equals. A signal or a single row has only one."""
    longest = sorted(range(len(space)), key=lambda axis: (space[axis], axis))[-2:]
    return sorted(longest if space[longest[0]] > 1 else longest[-1:])


def excerpt_indices(
    channels: int, space: Sequence[int], most_pixels: int = _MOST_PIXELS, patch: int = PATCH
) -> list[np.ndarray]:
    """For each spatial axis, the positions that the excerpt keeps."""
    pixels = min(max(math.prod(space) // 4, _LEAST_PIXELS), most_pixels, _MOST_VALUES // channels)
    patch = patch ** (3 - len(plane_axes(space)))  # A signal's has as many values as an image's.
    sides = [patch if axis in plane_axes(space) else 1 for axis in range(len(space))]
    available = [max(size // side, 1) for size, side in zip(space, sides, strict=True)]
    counts = list(available)
    while math.prod(map(min, np.multiply(counts, sides).tolist(), space)) > pixels and max(counts) > 1:
        axis = counts.index(max(counts))
        counts[axis] -= max(counts[axis] // 16, 1)
    indices = []
    for size, side, count, whole in zip(space, sides, counts, available, strict=True):
        starts = side * ((2 * np.arange(count) + 1) * whole // (2 * count))
        indices.append(
            np.arange(size) if counts == available else (starts[:, None] + np.arange(min(side, size))).ravel()
        )
    return indices


def excerpt_of(batch: Tensor, indices: Sequence[np.ndarray] | None = None) -> Tensor:
    """The excerpt of `(B, C, *space)`. An axis of length one is kept, to broadcast as before."""
    indices = excerpt_indices(batch.shape[1], batch.shape[2:]) if indices is None else indices
    for axis, index in enumerate(indices, start=2):
        if batch.shape[axis] not in (1, len(index)):
            # Copying whole runs is several times faster than gathering single positions.
            runs = np.split(index, np.flatnonzero(np.diff(index) > 1) + 1)
            batch = torch.cat([batch.narrow(axis, int(run[0]), len(run)) for run in runs], axis)
    return batch


class Fragment(NamedTuple):
    """The part of an excerpt that lies in one region of the image, and its place in the excerpt."""

    values: Tensor
    place: tuple[slice, ...]

    @classmethod
    def of(cls, values: Tensor, region: Sequence[slice], space: Sequence[int]) -> "Fragment | None":
        """`values` `(B, C, ...)` is that region of images of the shape `space`."""
        place, local = [], []
        for index, span in zip(excerpt_indices(values.shape[1], space), region, strict=True):
            place.append(slice(*np.searchsorted(index, [span.start, span.stop]).tolist()))
            local.append(index[place[-1]] - span.start)
        return cls(excerpt_of(values, local).clone(), tuple(place)) if all(map(len, local)) else None


def joined(fragments: Sequence[Fragment]) -> Tensor:
    """The excerpt that the fragments of all the regions form."""
    sizes = np.max([[span.stop for span in fragment.place] for fragment in fragments], 0)
    excerpt = fragments[0].values.new_empty(*fragments[0].values.shape[:2], *sizes.tolist())
    for values, place in fragments:
        excerpt[(slice(None), slice(None), *place)] = values
    return excerpt


class Excerpt:
    """The excerpts of a batch, ready to be measured. A complex channel becomes two, each with the whole's variance.

    Attributes:
        values: `(image − offset) / unit` with the gaps filled, in float32 on the host. Its shape is
            `(B, C, planes, H, W)`, where H and W are the two longest axes. A signal has H = 1.
        known: Ones and zeros like `values`, or None if there is no gap.
        axes: Those two axes, as the batch numbers them.
        varies: Whether that range is more than one value, `(B, C)`.
        is_joined, patch: Whether a plane consists of patches of this side, which were no neighbours.
        offset, unit: `(B, C)`. They map each channel's range, less its few most extreme values, to 0–1.
    """

    def __init__(self, excerpt: Tensor, space: Sequence[int]) -> None:
        """NaN marks the gaps of `excerpt`, which comes from images of the shape `space`."""
        self.axes = tuple(2 + axis for axis in plane_axes(space))
        self.patch = PATCH ** (3 - len(self.axes))
        self.is_joined = any(excerpt.shape[axis] != space[axis - 2] for axis in self.axes)
        values = self._planes(excerpt.detach().cpu())
        self.is_complex = values.is_complex()
        values = 2**0.5 * torch.cat([values.real, values.imag], 1) if self.is_complex else values.contiguous()
        array = values.numpy()
        low, high, has_gaps = _typical_extremes(array)
        low, high = _without_hot_pixels(_filled_roughly(values) if has_gaps else values, low, high)
        self.varies, unit = high > low, np.where(high > low, high - low, abs(high) + (high == 0))
        self.offset, self.unit = low.astype(float), unit.astype(float)
        scaled = array - low[..., None, None, None]
        with np.errstate(over="ignore"):
            scaled /= unit[..., None, None, None]
        # The limit keeps the squares of a hot pixel finite.
        self.values, self.known = torch.from_numpy(scaled).clamp_(-1e6, 1e6).float(), None
        if has_gaps:
            gaps = values.isnan()
            self.known = (~gaps).float()
            self.values = _filled(self.values.masked_fill(gaps, 0), self.known)

    @classmethod
    def of(cls, batch: Tensor) -> "Excerpt":
        """The excerpts of whole images `(B, C, *space)`."""
        return cls(excerpt_of(batch.detach()), batch.shape[2:])

    @property
    def dims(self) -> int:
        """Two, or one for a signal."""
        return 1 + (self.values.shape[3] > 1)

    def mean(self) -> np.ndarray:
        """Each channel's mean in the image's units, `(B, C)`, which no hot pixel moves."""
        return self.offset + self.unit * self.typical

    @functools.cached_property
    def typical(self) -> np.ndarray:
        """That mean in the units of `values`."""
        values = self.values.clamp(-1, 2).flatten(2)
        if self.known is None:
            return values.mean(2).double().numpy()
        known = self.known.flatten(2)
        return ((values * known).sum(2) / known.sum(2).clamp_min(1)).double().numpy()

    def is_tiny(self) -> bool:
        """Whether there are too few values to tell noise from the image."""
        planes, height, width = self.values.shape[2:]
        return width < 8 or planes * height * width < (64 if height > 1 else 32)

    def _planes(self, values: Tensor) -> Tensor:
        moved = values.movedim(self.axes, tuple(range(-len(self.axes), 0)))
        return moved.reshape(*values.shape[:2], -1, *(1, *moved.shape[-len(self.axes) :])[-2:])


def box_mean(values: Tensor, radius: int, axes: Sequence[int] = (-2, -1)) -> Tensor:
    """The mean over a window along these axes, with the borders repeated."""
    for axis in axes:
        if (size := values.shape[axis]) > 1:
            edges = [values.narrow(axis, end, 1).repeat_interleave(radius, axis) for end in (0, size - 1)]
            wide = torch.cat([edges[0], values, edges[1]], axis)
            values = wide.narrow(axis, 0, size) + wide.narrow(axis, 1, size)
            for start in range(2, 2 * radius + 1):
                values += wide.narrow(axis, start, size)
            values /= 2 * radius + 1
    return values


def _filled(values: Tensor, known: Tensor) -> Tensor:
    """`values`, which is zero in the gaps, with the mean of the nearest known values there."""
    space, empty = tuple(range(2, values.ndim)), known == 0
    result = torch.where(empty, values.sum(space, keepdim=True) / known.sum(space, keepdim=True).clamp_min(1), values)
    for radius in (3, 1):
        share = box_mean(known, radius)
        result = torch.where(empty & (share > 0), box_mean(values, radius) / share, result)
    return result


def _typical_extremes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Each channel's lowest and highest value, `(B, C)`, and whether there is any NaN.

    The values are dealt into groups of 64, and the most extreme 2% of the groups are left out.
    """
    values = values.reshape(*values.shape[:2], -1)
    size = min(64, max(values.shape[2] // 64, 1))
    count = values.shape[2] // size
    groups = values[..., : size * count].reshape(*values.shape[:2], size, count)
    extremes = []
    for sign, peaks in ((1, np.fmin.reduce(groups, 2)), (-1, -np.fmax.reduce(groups, 2))):
        place = (~np.isnan(peaks)).sum(2, keepdims=True) // 50
        peak = np.take_along_axis(np.sort(peaks, 2), place, 2)[..., 0]
        extremes.append(sign * np.where(np.isnan(peak), 0, peak))
    return extremes[0], extremes[1], bool(np.isnan(values.max()))


def _without_hot_pixels(values: Tensor, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Narrow the ranges `(B, C)` that many lone values, or a hot row or column, still stretch."""
    channels, spread = values.flatten(0, 1), (high - low).ravel()
    common_low, common_high = glance(channels)
    if not (suspect := spread > OUTLYING * (common_high - common_low)).any():
        return low, high
    bulk_low, bulk_high = bulk_extremes(channels)
    stretched = (suspect & (without_outliers(spread, bulk_high - bulk_low) < spread)).reshape(low.shape)
    bulk_low, bulk_high = (extreme.reshape(low.shape).astype(low.dtype) for extreme in (bulk_low, bulk_high))
    return np.where(stretched, bulk_low, low), np.where(stretched, bulk_high, high)


def _filled_roughly(values: Tensor) -> Tensor:
    return values.where(~values.isnan(), values.flatten(2).nanmedian(2).values.nan_to_num()[..., None, None, None])
