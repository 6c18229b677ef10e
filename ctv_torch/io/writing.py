"""Write an image file, whose format is chosen by its suffix."""

import contextlib
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ctv_torch.inputs.files import writing
from ctv_torch.io import formats, npy, pillow, png, pnm, sidecars
from ctv_torch.io.audit.compare import losses
from ctv_torch.io.fitting import check_fit, fitted
from ctv_torch.io.formats import Refusal
from ctv_torch.io.picture import FormatWarning, ImageFileError, Picture
from ctv_torch.io.renewal import renewed
from ctv_torch.io.tiff import writing as tiff

#: Each takes the picture, the file, and a list for notes of what it had to change.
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

    The file is written whole or not at all. What the picture or its own file held is kept, renewed, or named in a
    `FormatWarning`. That includes the sidecars of its file, which only the commands copy.

    Args:
        overwrite: Whether an existing file is replaced.

    Raises:
        ImageFileError: The file can't be written, or its format can't hold the picture's channels or pages.
    """
    _write(Path(path), picture if isinstance(picture, Picture) else Picture(picture), overwrite, with_sidecars=False)


def write_with_sidecars(path: Path, picture: Picture, *, overwrite: bool) -> None:
    """`write`, and copy those sidecars of the picture's file that stay true."""
    _write(path, picture, overwrite, with_sidecars=True)


def check_writable(path: Path, picture: Picture, overwrite: bool) -> None:
    """Refuse now what `write_with_sidecars` would refuse of a picture of this form."""
    with _naming(path):
        check_fit(picture, formats.format_for(path))
        if not overwrite:
            sidecars.check_free(sidecars.copies(picture, path, renew=False))


def _write(path: Path, picture: Picture, overwrite: bool, *, with_sidecars: bool) -> None:
    with _naming(path), contextlib.ExitStack() as files:
        kind, notes = formats.format_for(path), list[str]()
        picture = fitted(picture, kind, notes)
        if kind is formats.TIFF and path.stem.lower().endswith(".ome"):
            picture = tiff.as_ome(picture)
        copies = sidecars.copies(picture, path)
        missing = [copy for copy in copies if not copy.is_there()]
        if with_sidecars and not overwrite:
            sidecars.check_free(missing)
        # The image is opened first, so it gets its name last, and a run that is resumed finds no image without them.
        file = files.enter_context(writing(path, overwrite=overwrite))
        _ENCODERS[kind](replace(renewed(picture), others=tuple(map(renewed, picture.others))), file, notes)
        notes += losses(picture, file, kind)
        notes += sidecars.notes_on(picture, path, [copy for copy in copies if with_sidecars or copy not in missing])
        for note in dict.fromkeys(notes):  # If warnings are errors, the file is then left as it was.
            warnings.warn(f"{path}: {note}", FormatWarning, stacklevel=3)
        for copy in missing * with_sidecars:
            copy.write(files.enter_context(writing(copy.target, overwrite=overwrite)))


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except (Refusal, OSError) as error:
        raise ImageFileError(f"{path}: {getattr(error, 'strerror', None) or error}") from error
