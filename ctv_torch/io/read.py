"""Read a PNG or JPEG file, recognised by its content."""

import io
import logging
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import ExifTags, Image, UnidentifiedImageError

from ctv_torch.io import png
from ctv_torch.io.picture import ImageFileError, Picture

_EXIF_PREFIX = b"Exif\0\0"
_SIGNATURES = (b"\x89PNG", b"\xff\xd8")
# libpng remarks on harmless things such as interlacing. Without a handler, Python would print each remark.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


def read(path: Path) -> Picture:
    """The picture in a file, turned upright. Any failure is an `ImageFileError`."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise ImageFileError(f"{path}: {error.strerror or error}") from error
    if not content.startswith(_SIGNATURES):
        raise ImageFileError(f"{path}: {'not a PNG or JPEG image' if content else 'the file is empty'}")
    try:
        with warnings.catch_warnings(action="ignore"):  # Pillow warns of large images and of odd EXIF blocks.
            return _decode(content)
    except UnidentifiedImageError as error:
        raise ImageFileError(f"{path}: the image is damaged or truncated (its header can't be read)") from error
    except (Image.DecompressionBombError, NotImplementedError) as error:
        raise ImageFileError(f"{path}: {error}") from error
    except MemoryError:
        raise
    except Exception as error:  # Decoders raise nearly every type on damaged files.
        raise ImageFileError(f"{path}: the image is damaged or truncated ({error})") from error


def _decode(content: bytes) -> Picture:
    with Image.open(io.BytesIO(content), formats=("PNG", "JPEG")) as image:
        if image.format != "PNG":
            picture = Picture(np.atleast_3d(np.array(image)))
        elif getattr(image, "is_animated", False):
            raise NotImplementedError("animated images are not supported")
        else:
            pixels, alpha, chunks = png.decode(content)
            picture = Picture(pixels, alpha, png_chunks=chunks)
        tags, dpi = image.getexif(), image.info.get("dpi")
        exif = image.info.get("exif")
        orientation = tags.get(ExifTags.Base.Orientation, 1)
        usable_dpi = (float(dpi[0]), float(dpi[1])) if dpi and all(0 < dots < 65536 for dots in dpi) else None
        picture = replace(picture, icc_profile=image.info.get("icc_profile"), dpi=usable_dpi)
        if orientation in range(2, 9):
            tags[ExifTags.Base.Orientation] = 1
            # XMP text repeats the orientation, and a viewer that follows it would turn the picture again.
            chunks = tuple(chunk for chunk in picture.png_chunks if b"tiff:Orientation" not in chunk[1])
            picture, exif = replace(_upright(picture, orientation), png_chunks=chunks), tags.tobytes()
        return replace(picture, exif=exif and exif.removeprefix(_EXIF_PREFIX))


def _upright(picture: Picture, orientation: int) -> Picture:
    def turn(samples: np.ndarray) -> np.ndarray:
        samples = samples.swapaxes(0, 1) if orientation >= 5 else samples
        rows, columns = (-1 if orientation in flips else 1 for flips in ((3, 4, 7, 8), (2, 3, 6, 7)))
        return np.ascontiguousarray(samples[::rows, ::columns])

    dpi = picture.dpi[::-1] if picture.dpi and orientation >= 5 else picture.dpi
    return replace(
        picture, pixels=turn(picture.pixels), alpha=None if picture.alpha is None else turn(picture.alpha), dpi=dpi
    )
