"""Read an image file, which is recognised by its content."""

import errno
import functools
import logging
import os
import warnings
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

from PIL import Image

from ctv_torch.inputs.sizes import MAX_PIXELS
from ctv_torch.io import formats, npy, pillow, png, pnm, sidecars
from ctv_torch.io.audit.compare import with_inventory
from ctv_torch.io.formats import Refusal
from ctv_torch.io.limits import Limits
from ctv_torch.io.picture import ImageFileError, Picture
from ctv_torch.io.renewal import with_checksum
from ctv_torch.io.tiff import reading as tiff

_DECODERS: dict[formats.Format, Callable[[BinaryIO, Limits], Picture]] = {
    formats.PNG: png.decode,
    formats.TIFF: tiff.decode,
    formats.PNM: pnm.decode,
    formats.NPY: npy.decode,
} | {kind: functools.partial(pillow.decode, kind) for kind in (formats.JPEG, formats.WEBP, formats.GIF, formats.BMP)}

# The decoders remark on harmless things such as interlacing. Without a handler, Python would print each remark.
for _library in ("imagecodecs", "tifffile", "PIL"):
    logging.getLogger(_library).addHandler(logging.NullHandler())


def read(path: str | os.PathLike[str], *, max_pixels: float = MAX_PIXELS) -> Picture:
    """Return the upright picture in a PNG, JPEG, TIFF, WebP, GIF, BMP, PNM or `.npy` file, whatever its name.

    Args:
        max_pixels: A file that declares more is refused before it is decoded. All the pages of a stack count.

    Raises:
        ImageFileError: The file is missing, damaged, too large or not an image.
    """
    if isinstance(max_pixels, bool) or not isinstance(max_pixels, (int, float)):
        raise TypeError(f"max_pixels must be a number, not {max_pixels!r}.")
    if not max_pixels > 0:
        raise ValueError(f"max_pixels must be positive, not {max_pixels}.")
    return read_within(Path(path), Limits(max_pixels))


def read_within(path: Path, limits: Limits) -> Picture:
    """`read`. A large TIFF or `.npy` file goes piece by piece into the arrays that `limits` hands out."""
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # Pillow warns of odd EXIF blocks.
            head = file.read(formats.HEAD_BYTES)
            if not (kind := formats.recognise(head)):
                raise Refusal(f"not a {formats.NAMES} image" if head else "the file is empty")
            file.seek(0)
            picture = with_inventory(with_checksum(_DECODERS[kind](file, limits)), file, kind)
        return _with_sidecars(picture, path)
    except (Refusal, Image.DecompressionBombError) as error:
        raise ImageFileError(f"{path}: {error}") from error
    except MemoryError:
        raise
    except Exception as error:  # Decoders raise nearly every type on damaged files.
        # A damaged file may make a decoder seek to an invalid place.
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
            raise ImageFileError(f"{path}: {error.strerror}") from error
        raise ImageFileError(f"{path}: the image is damaged or truncated ({_brief(error)})") from error


def _with_sidecars(picture: Picture, path: Path) -> Picture:
    """Sidecars refer to the pixels as they are stored, so they don't fit a picture that was turned."""
    size = picture.pixels.shape[-3:-1]
    found = sidecars.beside(path, size[1])
    extras = {**picture._extras, "_sidecars": found, "_stored_size": None if "_turned" in picture._extras else size}
    if extras.get("no_data") is None and picture.white is None:
        extras["no_data"] = sidecars.no_data_in(found)
    return replace(picture, _extras=extras)


def _brief(error: Exception) -> str:
    return " ".join(str(error).split())[:120] or type(error).__name__
