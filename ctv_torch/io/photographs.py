"""Files that are read only for their pixels, as one grey or RGB image."""

from pathlib import Path

import numpy as np

from ctv_torch.inputs.sizes import MAX_PIXELS
from ctv_torch.io.depth import converted, is_wide_integer
from ctv_torch.io.fitting import grey_or_rgb
from ctv_torch.io.picture import ImageFileError
from ctv_torch.io.reading import read


def read_photograph(path: Path, max_pixels: float = MAX_PIXELS) -> np.ndarray:
    """The pixels `(H, W, 1 or 3)`, as uint8, uint16 or float32."""
    pixels = grey_or_rgb(read(path, max_pixels=max_pixels))
    if pixels.ndim > 3 or pixels.shape[-1] not in (1, 3):
        raise ImageFileError(f"{path}: one grey or RGB image is needed, but this has shape {pixels.shape}")
    if pixels.dtype.kind == "c" or is_wide_integer(pixels.dtype):
        raise ImageFileError(f"{path}: floats or integers of up to 16 bits are needed, but this holds {pixels.dtype}")
    if pixels.dtype.kind == "f" and not np.isfinite(pixels).all():
        raise ImageFileError(f"{path}: the image contains NaN or infinite values")
    return np.ascontiguousarray(pixels if pixels.dtype.kind == "u" else converted(pixels, np.float32))
