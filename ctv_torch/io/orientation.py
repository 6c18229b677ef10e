"""Turning a picture upright, so that no viewer needs to."""

import re
from dataclasses import replace

import numpy as np

from ctv_torch.io import exif
from ctv_torch.io.picture import Picture
from ctv_torch.io.renewal import renewed


def swaps_axes(orientation: object) -> bool:
    """Whether the rows of a picture with this EXIF orientation are shown as columns."""
    return orientation in range(5, 9)


def upright(picture: Picture, orientation: object) -> Picture:
    """`picture`, which was stored with this EXIF orientation, as it should be seen. Its arrays are views."""
    if orientation not in range(2, 9):
        return picture
    rows, swapped = picture.pixels.ndim - 3, swaps_axes(orientation)
    flipped = [axis for axis, flips in ((rows, (3, 4, 7, 8)), (rows + 1, (2, 3, 6, 7))) if orientation in flips]

    def turn(samples: np.ndarray) -> np.ndarray:
        return np.flip(samples.swapaxes(rows, rows + 1) if swapped else samples, tuple(flipped))

    if swapped:
        spacing = {{"X": "Y", "Y": "X"}.get(axis, axis): step for axis, step in picture.spacing.items()}
        picture = replace(picture, dpi=picture.dpi and picture.dpi[::-1], spacing=spacing)
    picture = replace(
        picture,
        pixels=turn(picture.pixels),
        alpha=None if picture.alpha is None else turn(picture.alpha),
        exif=picture.exif and exif.upright(picture.exif),
        xmp=picture.xmp and re.sub(rb"""(tiff:Orientation(?:=["']|>))\d""", rb"\g<1>1", picture.xmp),
        _extras={**picture._extras, "_turned": True},
    )
    return renewed(picture)
