"""A map's no-data value marks the same pixels after a restoration as before it."""

import math

import numpy as np

from ctv_torch.inputs import scratch
from ctv_torch.io.depth import narrowed, stretched, white_of
from ctv_torch.io.picture import Picture

#: GDAL takes a float within a few roundings of the marker for the marker.
_FLOAT_ROUNDINGS = 8


def keep_marks(result: Picture, original: Picture, *, fills_gaps: bool = False) -> None:
    """Change the result's pixels in place, so that no valid one has the no-data value, and every gap still has it.

    A valid pixel that landed on the marker moves by one level, towards its old value.
    """
    old, new = original._extras.get("no_data"), result._extras.get("no_data")
    if old is None or new is None or result.pixels.shape != original.pixels.shape or result.pixels.dtype.kind == "c":
        return
    dtype = result.pixels.dtype
    if dtype.kind in "iu" and not np.iinfo(dtype).min <= new <= np.iinfo(dtype).max:
        return
    with np.errstate(over="ignore", invalid="ignore"):
        for index in scratch.slabs(result.pixels.shape):
            before, values = scratch.loaded(original.pixels[index]), scratch.loaded(result.pixels[index])
            gaps = np.isnan(before) if math.isnan(old) else before == old
            marked, below, above = _at_marker(values, new, white_of(result))
            landed, filled = marked & ~gaps, gaps & ~marked & (not fills_gaps)
            if landed.any() or filled.any():
                values = values.copy()
                values[landed], values[filled] = np.where(before[landed] > old, above, below), np.array(new)
                scratch.copy(result.pixels[index], values)


def _at_marker(values: np.ndarray, marker: float, white: int | None) -> tuple[np.ndarray, float, float]:
    """Which values a reader of the file would take for the marker, and the nearest on each side that it wouldn't."""
    if not math.isfinite(marker):
        return np.zeros(values.shape, bool), marker, marker
    if values.dtype.kind == "f":
        floats = np.finfo(values.dtype)
        step = max(_FLOAT_ROUNDINGS * float(floats.eps) * abs(marker), float(floats.tiny))
        return abs(values - marker) < step / 2, marker - step, marker + step
    if white and white > 255 and 0 <= marker < 1 << 16:  # The file has fewer levels than the dtype.
        level = int(narrowed(np.array(marker, np.uint16), white))
        below, above = stretched(np.array([level - 1 if level else 1, level + (1 if level < white else -1)]), white)
        return narrowed(values, white) == level, below, above
    limits = np.iinfo(values.dtype)
    return values == marker, marker + (-1 if marker > limits.min else 1), marker + (1 if marker < limits.max else -1)
