"""NumPy's own files. Only the header is parsed and the numbers mapped, so nothing is ever unpickled."""

import math
import os
from typing import BinaryIO

import numpy as np

from ctv_torch.inputs import scratch
from ctv_torch.io.depth import stretched
from ctv_torch.io.formats import Refusal
from ctv_torch.io.limits import Limits
from ctv_torch.io.picture import Picture

_SLAB_BYTES = 16 << 20


def header_of(file: BinaryIO) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The array's shape, whether it is in Fortran's order, and its dtype. The file is left at its first number."""
    old = np.lib.format.read_magic(file) == (1, 0)
    return (np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0)(file)


def decode(file: BinaryIO, limits: Limits) -> Picture:
    """The picture of an array that is `(H, W)` or `(..., H, W, C)`."""
    shape, fortran, dtype = header_of(file)
    if dtype.kind not in "biufc":
        raise Refusal(
            f"it holds {'Python objects, which are never unpickled' if dtype.hasobject else dtype}, not numbers"
        )
    if len(shape) < 2 or min(shape) < 1:
        raise Refusal(f"its array has shape {shape}, but an image is (H, W) or (..., H, W, C)")
    full = (*shape, 1) if len(shape) == 2 else shape
    limits.declare(math.prod(full[:-1]), full[-1])
    if os.fstat(file.fileno()).st_size < file.tell() + math.prod(shape) * dtype.itemsize:
        raise ValueError("it ends too early")
    stored = np.memmap(file, dtype, "r", file.tell(), full, "F" if fortran else "C")
    extras = {"_channel_axis": len(shape) > 2}
    if dtype.kind == "b":
        return Picture(stretched(np.asarray(stored) != 0, 1), white=1, _extras=extras)
    pixels = (
        limits.zeros(full[::-1], dtype.newbyteorder("=")).T if fortran else limits.zeros(full, dtype.newbyteorder("="))
    )
    return Picture(scratch.copy(pixels, stored), _extras=extras)


def encode(picture: Picture, file: BinaryIO, notes: list[str]) -> None:
    """Write the pixels. One grey image is `(H, W)`, unless it came from an array with a channel axis."""
    pixels, dtype = picture.pixels, np.dtype(bool) if picture.white == 1 else picture.pixels.dtype
    plain = pixels.shape[2:] == (1,) and not picture._extras.get("_channel_axis")
    header = {"descr": dtype.str, "fortran_order": False, "shape": pixels.shape[: 2 if plain else None]}
    np.lib.format.write_array_header_1_0(file, header)
    for page in np.ndindex(pixels.shape[:-3]):
        for rows in np.array_split(pixels[page], pixels[page].nbytes // _SLAB_BYTES + 1):
            file.write(scratch.loaded(rows).astype(dtype, copy=False).tobytes() if rows.size else b"")
