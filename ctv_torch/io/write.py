"""Write a PNG or JPEG file, chosen by its suffix."""

import io
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from ctv_torch.inputs.files import writing
from ctv_torch.io import png
from ctv_torch.io.picture import FORMATS, ImageFileError, Picture

_LARGEST_JPEG_SEGMENT = 65_527


def write(path: Path, picture: Picture, *, overwrite: bool) -> list[str]:
    """Write the file whole or not at all, and return a note for each thing that its format can't hold."""
    notes: list[str] = []
    try:
        content = _png(picture, notes) if FORMATS[path.suffix.lower()] == "PNG" else _jpeg(picture, notes)
        with writing(path, overwrite=overwrite) as file:
            file.write(content)
    except OSError as error:
        raise ImageFileError(f"{path}: {error.strerror or error}") from error
    return notes


def _png(picture: Picture, notes: list[str]) -> bytes:
    if picture.pixels.shape[2] == 4:
        notes.append("PNG can't hold CMYK, so the colours were converted to RGB without a profile")
        picture = replace(picture, pixels=picture.grey_or_rgb(), icc_profile=None)
    return png.encode(picture)


def _jpeg(picture: Picture, notes: list[str]) -> bytes:
    pixels, exif = picture.pixels, picture.exif or b""
    if pixels.dtype == np.uint16:
        notes.append("JPEG can't hold 16 bits, so the depth was reduced to 8")
        pixels = np.rint(pixels / 257).astype(np.uint8)
    if picture.alpha is not None:
        notes.append("JPEG can't hold transparency, so the alpha channel was left out")
    if picture.png_chunks:
        notes.append("JPEG can't hold PNG's text and gamma chunks, so they were left out")
    if len(exif) > _LARGEST_JPEG_SEGMENT:
        notes.append("JPEG can't hold this much EXIF data, so it was left out")
        exif = b""
    buffer = io.BytesIO()
    metadata = {"icc_profile": picture.icc_profile, "exif": exif and b"Exif\0\0" + exif, "dpi": picture.dpi or (0, 0)}
    _eight_bit_image(pixels).save(buffer, "JPEG", quality=95, subsampling=0, **metadata)
    return buffer.getvalue()


def _eight_bit_image(pixels: np.ndarray) -> Image.Image:
    height, width, channels = pixels.shape
    return Image.frombytes({1: "L", 3: "RGB", 4: "CMYK"}[channels], (width, height), pixels.tobytes())
