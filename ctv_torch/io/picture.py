"""An image file's pixels, and what else it holds that should survive."""

from dataclasses import dataclass

import numpy as np
from PIL import Image

FORMATS = {".png": "PNG", ".jpg": "JPEG", ".jpeg": "JPEG"}


class ImageFileError(ValueError):
    """A file can't be read or written as an image. The message names the file and the cause."""


@dataclass(frozen=True, eq=False)
class Picture:
    """Upright pixels `(H, W, C)` and alpha `(H, W)` in uint8 or uint16. Four channels are CMYK."""

    pixels: np.ndarray
    alpha: np.ndarray | None = None
    icc_profile: bytes | None = None
    #: The EXIF block, from its TIFF header on.
    exif: bytes | None = None
    dpi: tuple[float, float] | None = None
    #: A PNG's chunks that describe its colours or hold text, as names and contents.
    png_chunks: tuple[tuple[bytes, bytes], ...] = ()

    def grey_or_rgb(self) -> np.ndarray:
        """The pixels `(H, W, 1 or 3)`. CMYK is converted, without its profile."""
        height, width, channels = self.pixels.shape
        if channels != 4:
            return self.pixels
        return np.array(Image.frombytes("CMYK", (width, height), self.pixels.tobytes()).convert("RGB"))
