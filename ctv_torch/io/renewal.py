"""Bring the EXIF and XMP data that describe a picture's pixels up to date: their size, and the thumbnail."""

import io
import re
import zlib
from dataclasses import replace

import numpy as np
from PIL import Image

from ctv_torch.io import exif
from ctv_torch.io.depth import converted
from ctv_torch.io.fitting import grey_or_rgb
from ctv_torch.io.picture import Picture

_THUMBNAIL_SIDE = 160
_XMP_SIZES = (rb"exif:PixelYDimension|tiff:ImageLength", rb"exif:PixelXDimension|tiff:ImageWidth")
#: How a phone's XMP announces the gain map or the film that follows the picture in its file.
_XMP_APPENDICES = re.compile(
    rb"""\s(?:hdrgm:\w+|G?Camera:(?:MotionPhoto|MicroVideo)\w*)=(?:"[^"]*"|'[^']*')"""
    rb"|<(G?Container:Directory|hdrgm:Version|G?Camera:MotionPhoto)>.*?</\1>",
    re.DOTALL,
)


def with_checksum(picture: Picture) -> Picture:
    """`picture`, marked so that its thumbnail is kept for as long as its pixels are."""
    if not exif.has_thumbnail(picture.exif):
        return picture
    return replace(picture, _extras={**picture._extras, "_checksum": _checksum(picture)})


def renewed(picture: Picture) -> Picture:
    """`picture`, with metadata that is true of its pixels."""
    size, block, xmp = picture.pixels.shape[-3:-1], picture.exif, picture.xmp
    if block:
        block = exif.with_size(block, *size)
        if exif.has_thumbnail(block) and picture._extras.get("_checksum") != _checksum(picture):
            small = _thumbnail(picture)
            block = exif.with_thumbnail(block, lambda quality: _as_jpeg(small, quality), small.height, small.width)
    if xmp:
        for names, length in zip(_XMP_SIZES, size, strict=True):
            xmp = re.sub(rb"""((?:%s)(?:=["']|>))\d+""" % names, rb"\g<1>%d" % length, xmp)
        if b"Container:Directory" in xmp or b"MicroVideo" in xmp or b"hdrgm:Version" in xmp:
            xmp = _XMP_APPENDICES.sub(b"", xmp)
    return replace(picture, exif=block, xmp=xmp)


def _first_page(picture: Picture) -> np.ndarray:
    return picture.pixels[(0,) * (picture.pixels.ndim - 3)]


def _checksum(picture: Picture) -> tuple[tuple[int, ...], int]:
    checksum = 0
    for row in _first_page(picture):
        checksum = zlib.crc32(row.tobytes(), checksum)
    return picture.pixels.shape, checksum


def _thumbnail(picture: Picture) -> Image.Image:
    page = _first_page(picture)
    step = max(max(page.shape[:2]) // (4 * _THUMBNAIL_SIDE), 1)
    pixels = converted(grey_or_rgb(Picture(page[::step, ::step].real, colors=picture.colors)), np.uint8)
    image = Image.fromarray(pixels if pixels.shape[-1] == 3 else pixels[..., 0]).convert("RGB")
    image.thumbnail((_THUMBNAIL_SIDE, _THUMBNAIL_SIDE))
    return image


def _as_jpeg(image: Image.Image, quality: int) -> bytes:
    image.save(file := io.BytesIO(), "JPEG", quality=quality)
    return file.getvalue()
