"""What reading a file may cost."""

import math
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from ctv_torch.inputs import scratch
from ctv_torch.inputs.sizes import MAX_PIXELS
from ctv_torch.io.formats import Refusal


class Limits:
    """Counts a file's declared pixels and hands out arrays, which past `memory` bytes are files in `folder`."""

    def __init__(self, max_pixels: float = MAX_PIXELS, memory: float = math.inf, folder: Path = Path()) -> None:
        self._max_pixels, self._memory, self._folder, self._declared = max_pixels, memory, folder, 0

    def declare(self, pixels: int, channels: int = 1) -> None:
        """Refuse a size before any memory is taken for it. Many channels count as several images of four."""
        self._declared += pixels * -(-channels // 4)
        if self._declared > self._max_pixels:
            raise Refusal(
                f"it declares {self._declared:,} pixels, but the limit is {self._max_pixels:,.0f}. "
                "Raise it with --max-pixels, or max_pixels in Python"
            )

    def fits(self, size: int) -> bool:
        """Whether this many bytes may be held in memory. If so, they are counted."""
        fits = size <= self._memory
        self._memory -= size * fits
        return fits

    def zeros(self, shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
        """An array in memory if it fits, and else on disk."""
        if self.fits(math.prod(shape) * np.dtype(dtype).itemsize):
            return np.zeros(shape, dtype)
        return scratch.on_disk(shape, dtype, self._folder)
