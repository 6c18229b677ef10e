"""Write an image file, whose format is chosen by its suffix."""

import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ctv_torch.inputs.files import writing
from ctv_torch.io import formats, npy, pillow, png, pnm
from ctv_torch.io.fitting import check_fit, fitted
from ctv_torch.io.formats import Refusal
from ctv_torch.io.picture import FormatWarning, ImageFileError, Picture
from ctv_torch.io.tiff import writing as tiff

#: Each takes the picture, the file, and a list for notes of what it had to leave out.
_ENCODERS: dict[formats.Format, Callable[[Picture, BinaryIO, list[str]], None]] = {
    formats.PNG: png.encode,
    formats.JPEG: pillow.encode_jpeg,
    formats.TIFF: tiff.encode,
    formats.WEBP: pillow.encode_webp,
    formats.GIF: pillow.encode_gif,
    formats.BMP: pillow.encode_bmp,
    formats.PNM: pnm.encode,
    formats.NPY: npy.encode,
}


def write(path: str | os.PathLike[str], picture: Picture | np.ndarray, *, overwrite: bool = True) -> None:
    """Write a picture, or pixels `(H, W)` or `(..., H, W, C)`, in the format that the suffix names.

    The file is written whole or not at all. Each thing that its format can't hold gives a `FormatWarning`.

    Args:
        overwrite: Whether an existing file is replaced.

    Raises:
        ImageFileError: The file can't be written, or its format can't hold the picture's channels or pages.
    """
    path, notes = Path(path), list[str]()
    picture = picture if isinstance(picture, Picture) else Picture(picture)
    try:
        kind = formats.format_for(path)
        picture = fitted(picture, kind, notes)
        if kind is formats.TIFF and path.stem.lower().endswith(".ome"):
            picture = tiff.as_ome(picture)
        with writing(path, overwrite=overwrite) as file:
            _ENCODERS[kind](picture, file, notes)
            for note in dict.fromkeys(notes):  # If warnings are errors, the file is then left as it was.
                warnings.warn(f"{path}: {note}", FormatWarning, stacklevel=2)
    except (Refusal, OSError) as error:
        raise ImageFileError(f"{path}: {getattr(error, 'strerror', None) or error}") from error


def check_writable(path: Path, picture: Picture) -> None:
    """Refuse now what `write` would refuse of a picture of this form."""
    try:
        check_fit(picture, formats.format_for(path))
    except Refusal as error:
        raise ImageFileError(f"{path}: {error}") from error
