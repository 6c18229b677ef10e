"""A file's gaps: NaN, and a map's no-data value."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs import scratch
from ctv_torch.inputs.images import ImageView
from ctv_torch.io.picture import Picture
from ctv_torch.restore.gaps import Gaps, nearest_filled


def gaps_of(picture: Picture, device: str | None) -> Gaps:
    """What marks the gaps of the picture's samples once they are loaded. It is nothing if the picture has none."""
    pixels, marker = picture.pixels, picture._extras.get("no_data")
    marker, floats = None if marker is None or math.isnan(marker) else marker, pixels.dtype.kind in "fc"
    has_nan = has_marker = False
    with np.errstate(over="ignore"):
        for index in scratch.slabs(pixels.shape) if floats or marker is not None else ():
            values = scratch.loaded(pixels[index])
            has_nan |= floats and bool(np.isnan(values).any())
            has_marker |= marker is not None and bool((values == marker).any())
        if not has_marker:
            return Gaps(nan=has_nan)
        return Gaps(None, has_nan, ImageView(np.full((1, 1), marker, pixels.dtype), None, 2, device).load().squeeze())


def around_gaps(function: Callable[[Tensor], list[Tensor]], batch: Tensor, gaps: Gaps) -> list[Tensor]:
    """The results of a filter that knows no gaps. It sees the nearest known values there, and the gaps stay."""
    if (found := gaps.find(batch)) is None:
        return function(batch)
    return [torch.where(found, batch, result) for result in function(nearest_filled(batch, found))]
