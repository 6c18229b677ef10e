"""Turning a picture upright, so that no viewer needs to."""

import contextlib
import re
import struct
from dataclasses import replace

import numpy as np
from PIL import ExifTags

from ctv_torch.io.picture import Picture

EXIF_PREFIX = b"Exif\0\0"
_ENTRY_BYTES, _SHORT = 12, 3


def upright(picture: Picture, orientation: object) -> Picture:
    """`picture`, which was stored with this EXIF orientation, as it should be seen. Its arrays are views."""
    if orientation not in range(2, 9):
        return picture
    rows, swapped = picture.pixels.ndim - 3, orientation in range(5, 9)
    flipped = [axis for axis, flips in ((rows, (3, 4, 7, 8)), (rows + 1, (2, 3, 6, 7))) if orientation in flips]

    def turn(samples: np.ndarray) -> np.ndarray:
        return np.flip(samples.swapaxes(rows, rows + 1) if swapped else samples, tuple(flipped))

    if swapped:
        spacing = {{"X": "Y", "Y": "X"}.get(axis, axis): step for axis, step in picture.spacing.items()}
        picture = replace(picture, dpi=picture.dpi and picture.dpi[::-1], spacing=spacing)
    return replace(
        picture,
        pixels=turn(picture.pixels),
        alpha=None if picture.alpha is None else turn(picture.alpha),
        exif=picture.exif and _exif_upright(picture.exif),
        xmp=picture.xmp and re.sub(rb"""(tiff:Orientation(?:=["']|>))\d""", rb"\g<1>1", picture.xmp),
    )


def _exif_upright(block: bytes) -> bytes:
    """Only the one entry is changed, since a maker's notes point to fixed places. The thumbnail is let go."""
    order, result = "<" if block.startswith(b"II") else ">", bytearray(block)
    with contextlib.suppress(struct.error):  # What a damaged block lacks can't mislead a viewer.
        (start,) = struct.unpack_from(order + "I", block, 4)
        (count,) = struct.unpack_from(order + "H", block, start)
        end = start + 2 + _ENTRY_BYTES * count
        for place in range(start + 2, end, _ENTRY_BYTES):
            if struct.unpack_from(order + "H", block, place) == (ExifTags.Base.Orientation,):
                struct.pack_into(order + "HIHH", result, place + 2, _SHORT, 1, 1, 0)
        struct.pack_into("I", result, end, 0)
    return bytes(result)
