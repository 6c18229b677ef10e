"""Arrays that live in a file. They are ordinary NumPy arrays, whose pages are given back after each piece of work."""

import errno
import math
import mmap
import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from ctv_torch.inputs.sizes import memory_text

_SLAB_BYTES = 16 << 20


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
            os.posix_fallocate(file.fileno(), 0, size)
        file.truncate(size)
        return np.frombuffer(_Scratch(file.fileno(), size), dtype).reshape(shape)


def release(array: object) -> None:
    """If `array` is a view of a file, take its pages out of this process's memory."""
    if (mapping := _mapping(array)) is not None and hasattr(mmap, "MADV_DONTNEED"):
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


def loaded(array: np.ndarray) -> np.ndarray:
    """`array`, in memory."""
    return copy(np.empty_like(array, subok=False), array) if is_on_disk(array) else array


def _mapping(array: object) -> mmap.mmap | None:
    shared = False
    while isinstance(array, (np.ndarray, memoryview)):
        shared = isinstance(array, np.memmap) and array.mode != "c"
        array = array.obj if isinstance(array, memoryview) else array.base
    return array if isinstance(array, _Scratch) or (shared and isinstance(array, mmap.mmap)) else None
