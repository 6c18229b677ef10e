"""Samples of fewer bits than their dtype. In memory they are stretched, so that a weight means the same for all."""

import numpy as np
from numpy.typing import DTypeLike

from ctv_torch.io.picture import Picture


def stretched(samples: np.ndarray, white: int) -> np.ndarray:
    """Values from zero to `white`, as uint8 or uint16 over the whole range."""
    return _rescaled(samples, white, 255, np.uint8) if white < 256 else _rescaled(samples, white, 65535, np.uint16)


def narrowed(samples: np.ndarray, white: int) -> np.ndarray:
    """The inverse of `stretched`, which rounds any other values."""
    return _rescaled(samples, np.iinfo(samples.dtype).max, white, np.uint8 if white < 256 else np.uint16)


def converted(samples: np.ndarray, dtype: DTypeLike) -> np.ndarray:
    """The same brightness in another dtype. White is an integer's maximum and a float's one, and integers clip."""
    if samples.dtype == dtype:
        return samples
    scale = _white(np.dtype(dtype)) / _white(samples.dtype)
    values = np.multiply(samples, scale, dtype=np.result_type(samples, dtype, np.float32))
    if np.dtype(dtype).kind in "iu":
        limits = np.iinfo(np.dtype(dtype).name)
        values = np.nan_to_num(values, copy=False).round().clip(limits.min, limits.max)
    return values.astype(dtype, copy=False)


def is_wide_integer(dtype: np.dtype) -> bool:
    """Whether these are integers of more than 16 bits, which have no white that anybody uses."""
    return dtype.kind in "iu" and dtype.itemsize > 2


def white_of(picture: Picture) -> int | None:
    """The picture's `white`, unless its dtype has been changed to one that this doesn't describe."""
    wanted = np.uint8 if (picture.white or 0) < 256 else np.uint16
    return picture.white if picture.pixels.dtype == wanted and picture.white != np.iinfo(wanted).max else None


def _white(dtype: np.dtype) -> int:
    return np.iinfo(dtype).max if dtype.kind in "iu" else 1


def _rescaled(samples: np.ndarray, old: int, new: int, dtype: DTypeLike) -> np.ndarray:
    if old == new:
        return samples.astype(dtype, copy=False)
    return ((np.minimum(samples.astype(np.uint32), old) * new + old // 2) // old).astype(dtype)
