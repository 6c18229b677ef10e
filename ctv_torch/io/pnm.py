"""PBM, PGM and PPM, in text or binary. Pillow would reduce 16-bit colour to 8 bits."""

import re
from typing import BinaryIO

import numpy as np

from ctv_torch.io.depth import narrowed, stretched
from ctv_torch.io.limits import Limits
from ctv_torch.io.picture import Picture

_COMMENT = rb"#[^\r\n]*+"
_NUMBER = rb"(?:\s|" + _COMMENT + rb")++(\d{1,20})"
_HEADER = re.compile(rb"P([14])" + 2 * _NUMBER + rb"()\s|P([2356])" + 3 * _NUMBER + rb"\s")
_LONGEST_HEADER = 1 << 16


def decode(file: BinaryIO, limits: Limits) -> Picture:
    """The first picture in a file."""
    header = _HEADER.match(file.read(_LONGEST_HEADER))
    if not header:
        raise ValueError("its header can't be read")
    kind, width, height, white = (int(number or 1) for number in header.groups() if number is not None)
    if not (width and height and 0 < white < 65536):
        raise ValueError(f"it declares {width}x{height} pixels with white as {white}")
    limits.declare(width * height)
    file.seek(header.end())
    content, channels = file.read(), 3 if kind in (3, 6) else 1
    if kind == 4:
        rows = _first(np.frombuffer(content, np.uint8), height * -(-width // 8)).reshape(height, -1)
        values = np.unpackbits(rows, 1, count=width).ravel()
    elif kind > 4:
        dtype = np.dtype(">u2" if white > 255 else "u1")
        values = np.frombuffer(content, dtype, len(content) // dtype.itemsize).copy()
    else:
        words = re.findall(rb"\S" if kind == 1 else rb"\S+", re.sub(_COMMENT, b"", content))
        values = np.array(words[: height * width * channels]).astype(np.uint16)
    samples = _first(values, height * width * channels).reshape(height, width, channels)
    pixels = stretched(samples == 0 if kind in (1, 4) else samples, white)
    return Picture(pixels, white=None if white in (255, 65535) else white)


def encode(picture: Picture, file: BinaryIO, notes: list[str]) -> None:
    """Write the binary form that fits the picture."""
    height, width, channels = picture.pixels.shape
    white = picture.white or np.iinfo(picture.pixels.dtype).max
    values = narrowed(picture.pixels, white)
    if (channels, white) == (1, 1):
        file.write(b"P4\n%d %d\n" % (width, height) + np.packbits(values[..., 0] == 0, 1).tobytes())
    else:
        file.write(b"P%d\n%d %d\n%d\n" % (5 if channels == 1 else 6, width, height, white))
        file.write(values.astype(values.dtype.newbyteorder(">"), copy=False).tobytes())


def _first(values: np.ndarray, count: int) -> np.ndarray:
    if len(values) < count:
        raise ValueError("it ends too early")
    return values[:count]
