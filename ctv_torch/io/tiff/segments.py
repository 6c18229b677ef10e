"""Decode the strips or tiles of TIFF pages into one array, a few at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO

import numpy as np
from PIL import Image
from tifffile import COMPRESSION, PHOTOMETRIC

from ctv_torch.inputs import scratch
from ctv_torch.io.depth import stretched
from ctv_torch.io.formats import Refusal
from ctv_torch.io.limits import Limits
from ctv_torch.io.tiff.tags import no_data

_SLAB_BYTES = 8 << 20
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
_READABLE = ("MINISWHITE", "MINISBLACK", "RGB", "PALETTE", "SEPARATED", "YCBCR", "MASK")


def decode_pages(pages: Sequence[Any], count: int, file: BinaryIO, limits: Limits, palette: bool) -> np.ndarray:
    """`(count, planes, depth, H, W, samples)`, with black as zero and white as an unsigned dtype's maximum.

    With `palette`, indices become colours. ImageJ stores a stack above 4 GB as one page that the others follow.
    """
    first = pages[0].keyframe
    convert = _conversion(first, palette)
    for page in pages:
        _check_segments(page)
    probe = convert(np.zeros((1, 1, 1, first.shaped[-1]), first.dtype))
    samples = limits.zeros((count, *first.shaped[:-1], probe.shape[-1]), probe.dtype)
    for number, target in enumerate(samples):
        page = pages[min(number, len(pages) - 1)]
        plain = first.is_final and (count > len(pages) or page.is_contiguous)
        skipped = max(number + 1 - len(pages), 0) * first.nbytes
        for values, (plane, deep, top, left, _), shape in _rows(page, skipped, file) if plain else _segments(page):
            part = target[plane, deep : deep + shape[0], top : top + shape[1], left : left + shape[2]]
            if values is None:  # GDAL leaves out the tiles that have no data.
                part[...] = np.array(no_data(first) or 0).astype(part.dtype)
            else:
                part[...] = convert(values[tuple(map(slice, part.shape[:3]))])
            scratch.release(samples)
    return samples


def stored_white(page: Any) -> int | None:
    """The value for white of a page whose bits don't fill their dtype."""
    bits = page.bitspersample
    return 2**bits - 1 if page.dtype.kind in "bu" and isinstance(bits, int) and bits % 8 and bits < 16 else None


def _segments(page: Any) -> Iterator[tuple[Any, ...]]:
    return page.segments(sort=True, buffersize=_SLAB_BYTES, maxworkers=1)


def _rows(page: Any, skipped: int, file: BinaryIO) -> Iterator[tuple[Any, ...]]:
    """Like `_segments`, for an uncompressed page, which is often a single strip of any size."""
    first = page.keyframe
    planes, depth, height, width, samples = first.shaped
    dtype = first.dtype.newbyteorder(page.parent.byteorder)
    step = max(_SLAB_BYTES // (width * samples * dtype.itemsize), 1)
    file.seek(page.dataoffsets[0] + skipped)
    for plane, deep in np.ndindex(planes, depth):
        for top in range(0, height, step):
            shape = (1, min(step, height - top), width, samples)
            values = np.frombuffer(file.read(math.prod(shape) * dtype.itemsize), dtype)
            yield values.reshape(shape), (plane, deep, top, 0, 0), shape


def _check_segments(page: Any) -> None:
    """tifffile would fill what is missing with zeros."""
    first, counts = page.keyframe, page.databytecounts
    ends = np.add(page.dataoffsets, counts, dtype=float)
    if ends.max() > page.parent.filehandle.size:
        raise ValueError("it ends too early")
    sparse = not all(counts)
    short = (
        first.compression == COMPRESSION.NONE
        and not sparse
        and sum(counts) * 8 < first.size * np.min(first.bitspersample)
    )
    if (len(counts) < math.prod(first.chunked) and not first.is_final) or (short and not first.is_subsampled):
        raise ValueError("it has too little data for its size")


def _conversion(page: Any, palette: bool) -> Callable[[np.ndarray], np.ndarray]:
    name = getattr(page.photometric, "name", page.photometric)
    if name not in _READABLE:
        raw = name in ("CFA", "LINEAR_RAW")
        raise Refusal(
            "a camera's raw data must be developed first" if raw else f"TIFF's colour model {name} is not supported"
        )
    if page.dtype is None:
        raise Refusal(f"samples of {page.bitspersample} bits in TIFF's format {page.sampleformat} are not supported")
    if palette:
        colors = page.colormap.T
        # Most writers widen 8-bit colours, by repeating the byte or by shifting it.
        narrow = not (colors % 257).any() or not (colors % 256).any()
        colors = (
            (colors >> 8 if colors.max() > 255 else colors).astype(np.uint8) if narrow or colors.max() < 256 else colors
        )
        return lambda values: np.concatenate(
            [colors[values[..., 0].astype(np.intp)], _widened(values[..., 1:], colors)], -1
        )
    if name == "YCBCR" and (page.compression not in _JPEG or page.shaped[0] > 1):
        if page.is_subsampled or page.shaped[-1] != 3 or page.dtype != np.uint8:
            raise Refusal("this kind of YCbCr TIFF is not supported. Save it as RGB")
        return _from_ycbcr
    white = stored_white(page)
    inverted = page.photometric == PHOTOMETRIC.MINISWHITE and page.dtype.kind in "bu"

    def convert(values: np.ndarray) -> np.ndarray:
        values = stretched(values, white) if white else values
        return np.concatenate([~values[..., :1], values[..., 1:]], -1) if inverted else values

    return convert


def _widened(alpha: np.ndarray, colors: np.ndarray) -> np.ndarray:
    return alpha.astype(colors.dtype) * colors.dtype.type(257 if colors.itemsize > alpha.itemsize else 1)


def _from_ycbcr(values: np.ndarray) -> np.ndarray:
    image = Image.frombytes("YCbCr", (values.size // 3, 1), values.tobytes())
    return np.asarray(image.convert("RGB")).reshape(values.shape)
