"""PBM, PGM and PPM, in text or binary. Pillow would reduce 16-bit colour to 8 bits."""

import re
from typing import BinaryIO, NamedTuple

import numpy as np

from ctv_torch.io.depth import narrowed, stretched
from ctv_torch.io.limits import Limits
from ctv_torch.io.picture import Picture

_COMMENT = rb"#[^\r\n]*+"
_NUMBER = rb"(?:\s|" + _COMMENT + rb")++(\d{1,20})"
_HEADER = re.compile(rb"P([14])" + 2 * _NUMBER + rb"()\s|P([2356])" + 3 * _NUMBER + rb"\s")
_LONGEST_HEADER = 1 << 16


class Header(NamedTuple):
    """`kind` is the digit after the P, and `end` is where the samples start."""

    kind: int
    width: int
    height: int
    white: int
    comment: bytes
    end: int

    @property
    def binary_size(self) -> int:
        """The bytes of the samples, unless they are text."""
        sample = (1 + (self.white > 255)) * (3 if self.kind == 6 else 1)
        return self.height * (-(-self.width // 8) if self.kind == 4 else self.width * sample)


def header_of(file: BinaryIO) -> Header:
    """The header of the first picture. The file is left at its end."""
    header = _HEADER.match(file.read(_LONGEST_HEADER))
    if not header:
        raise ValueError("its header can't be read")
    kind, width, height, white = (int(number or 1) for number in header.groups() if number is not None)
    if not (width and height and 0 < white < 65536):
        raise ValueError(f"it declares {width}x{height} pixels with white as {white}")
    comment = b"\n".join(line[1:].strip() for line in re.findall(_COMMENT, header[0]))
    return Header(kind, width, height, white, comment, file.seek(header.end()))


def decode(file: BinaryIO, limits: Limits) -> Picture:
    """The first picture in a file."""
    kind, width, height, white, comment, _ = header_of(file)
    limits.declare(width * height)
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
    return Picture(pixels, white=None if white in (255, 65535) else white, _extras={"comment": comment})


def encode(picture: Picture, file: BinaryIO, notes: list[str]) -> None:
    """Write the binary form that fits the picture."""
    height, width, channels = picture.pixels.shape
    white = picture.white or np.iinfo(picture.pixels.dtype).max
    values = narrowed(picture.pixels, white)
    lines = (picture._extras.get("comment") or b"").replace(b"\0", b"").splitlines()
    comment = b"".join(b"# %s\n" % line for line in lines)
    comment *= len(comment) < _LONGEST_HEADER - 64
    if (channels, white) == (1, 1):
        file.write(b"P4\n%s%d %d\n" % (comment, width, height) + np.packbits(values[..., 0] == 0, 1).tobytes())
    else:
        file.write(b"P%d\n%s%d %d\n%d\n" % (5 if channels == 1 else 6, comment, width, height, white))
        file.write(values.astype(values.dtype.newbyteorder(">"), copy=False).tobytes())


def _first(values: np.ndarray, count: int) -> np.ndarray:
    if len(values) < count:
        raise ValueError("it ends too early")
    return values[:count]
