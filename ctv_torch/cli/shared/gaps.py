"""A map's pixels without data. Smoothing must neither change their marker nor be thrown by its extreme value."""

import math
from collections.abc import Iterator

import numpy as np

from ctv_torch.inputs import scratch
from ctv_torch.io.limits import Limits
from ctv_torch.io.picture import Picture

_SLAB_VALUES = 1 << 22


def filled(picture: Picture, limits: Limits) -> np.ndarray:
    """The pixels, with the mean of the others where there is no data."""
    if picture._extras.get("no_data") is None:
        return picture.pixels
    sums = [(values.sum(where=~gaps, dtype=float), gaps.size - gaps.sum()) for _, values, gaps in _slabs(picture)]
    total, known = np.sum(sums, 0)
    if known == picture.pixels.size:
        return picture.pixels
    result, mean = limits.zeros(picture.pixels.shape, picture.pixels.dtype), total / max(known, 1)
    for index, values, gaps in _slabs(picture):
        scratch.copy(result[index], np.where(gaps, np.array(mean).astype(values.dtype), values))
    return result


def reopen(result: np.ndarray, picture: Picture) -> None:
    """Put the picture's markers back into a result."""
    if picture._extras.get("no_data") is not None:
        for index, values, gaps in _slabs(picture):
            scratch.copy(result[index], np.where(gaps, values, scratch.loaded(result[index])))


def _slabs(picture: Picture) -> Iterator[tuple[tuple, np.ndarray, np.ndarray]]:
    marker, (*pages, height, width, channels) = picture._extras["no_data"], picture.pixels.shape
    rows = max(_SLAB_VALUES // (width * channels), 1)
    for page in np.ndindex(*pages):
        for top in range(0, height, rows):
            index = (*page, slice(top, top + rows))
            values = scratch.loaded(picture.pixels[index])
            with np.errstate(over="ignore"):
                yield index, values, np.isnan(values) if math.isnan(marker) else values == marker
