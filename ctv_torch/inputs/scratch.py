"""Arrays that live in a file. They are ordinary NumPy arrays, whose pages are given back after each piece of work."""

import errno
import math
import mmap
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from ctv_torch.inputs.files import if_supported
from ctv_torch.inputs.sizes import memory_text

_SLAB_BYTES, _SLAB_VALUES = 16 << 20, 1 << 20


class _Scratch(mmap.mmap):
    """A mapping that is known to be shared with its file, so that dropping its pages loses nothing."""


def on_disk(shape: tuple[int, ...], dtype: DTypeLike, folder: Path) -> np.ndarray:
    """Zeros in a file without a name, which vanishes with the array or with the process."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if shutil.disk_usage(folder).free < size:
        raise OSError(errno.ENOSPC, f"its pixels need {memory_text(size)} on disk, and {folder} has too little space")
    with tempfile.TemporaryFile(dir=folder) as file:
        # Writing to a mapping on a full disk would end the process, so the space is claimed now.
        if hasattr(os, "posix_fallocate"):
            with if_supported():
                os.posix_fallocate(file.fileno(), 0, size)
        file.truncate(size)
        return np.frombuffer(_Scratch(file.fileno(), size), dtype).reshape(shape)


def can_release() -> bool:
    """Whether this system lets a process give back the pages of a file. Windows takes them only when it needs them."""
    return hasattr(mmap, "MADV_DONTNEED")


def release(array: object) -> None:
    """If `array` is a view of a file, take its pages out of this process's memory."""
    if (mapping := _mapping(array)) is not None and can_release():
        mapping.madvise(mmap.MADV_DONTNEED)


def is_on_disk(array: object) -> bool:
    """Whether `array` is a view of a file."""
    return _mapping(array) is not None


def copy(target: np.ndarray, source: np.ndarray) -> np.ndarray:
    """Fill and return `target`. A few pixels of a row bring in all the pages around them, so files go in slabs."""
    mapped = target if is_on_disk(target) else source
    spans = [abs(stride) * (size - 1) for stride, size in zip(mapped.strides, mapped.shape, strict=True)]
    if is_on_disk(mapped) and max(spans) > _SLAB_BYTES:
        halves = (np.array_split(array, 2, int(np.argmax(spans))) for array in (target, source))
        for part, values in zip(*halves, strict=True):
            copy(part, values)
    else:
        target[...] = source
        release(target)
        release(source)
    return target


def slabs(shape: tuple[int, ...]) -> Iterator[tuple]:
    """Indices that take an array `(..., H, W, C)` a few rows at a time."""
    *pages, height, width, channels = shape
    rows = max(_SLAB_VALUES // (width * channels), 1)
    return ((*page, slice(top, top + rows)) for page in np.ndindex(*pages) for top in range(0, height, rows))


def loaded(array: np.ndarray) -> np.ndarray:
    """`array`, in memory."""
    return copy(np.empty_like(array, subok=False), array) if is_on_disk(array) else array


def _mapping(array: object) -> mmap.mmap | None:
    shared = False
    while isinstance(array, (np.ndarray, memoryview)):
        shared = isinstance(array, np.memmap) and array.mode != "c"
        array = array.obj if isinstance(array, memoryview) else array.base
    return array if isinstance(array, _Scratch) or (shared and isinstance(array, mmap.mmap)) else None
