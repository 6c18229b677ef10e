"""Decode the strips or tiles of TIFF pages into one array, a few at a time."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, PHOTOMETRIC

from ctv_torch.inputs import scratch
from ctv_torch.io.depth import stretched
from ctv_torch.io.formats import Refusal
from ctv_torch.io.limits import Limits
from ctv_torch.io.tiff import codes

_SLAB_BYTES = 8 << 20
_JPEG = (COMPRESSION.JPEG, COMPRESSION.OJPEG, COMPRESSION.ALT_JPEG, COMPRESSION.JPEG_LOSSY)
#: The compressions whose output is the samples' bytes, with no size of its own.
_OF_BYTES = ("LZW", "ADOBE_DEFLATE", "DEFLATE", "PIXTIFF", "PACKBITS", "LZMA", "ZSTD", "ZSTD_DEPRECATED")
_READABLE = ("MINISWHITE", "MINISBLACK", "RGB", "PALETTE", "SEPARATED", "YCBCR", "MASK")


def decode_pages(
    pages: Sequence[Any], count: int, file: BinaryIO, limits: Limits, palette: np.ndarray | None, marker: float | None
) -> np.ndarray:
    """`(count, planes, depth, H, W, samples)`, with black as zero and white as an unsigned dtype's maximum.

    With a `palette`, indices become colours. Tiles that a sparse file leaves out hold the `marker`. ImageJ stores a
    stack above 4 GB as one page that the others follow.
    """
    first = pages[0].keyframe
    convert = _conversion(first, palette)
    for page in pages:
        _check_segments(page)
        _check_lengths(page, file)
    probe = convert(np.zeros((1, 1, 1, first.shaped[-1]), first.dtype))
    samples = limits.zeros((count, *first.shaped[:-1], probe.shape[-1]), probe.dtype)
    for number, target in enumerate(samples):
        page = pages[min(number, len(pages) - 1)]
        plain = first.is_final and (count > len(pages) or page.is_contiguous)
        skipped = max(number + 1 - len(pages), 0) * first.nbytes
        for values, (plane, deep, top, left, _), shape in _rows(page, skipped, file) if plain else _segments(page):
            part = target[plane, deep : deep + shape[0], top : top + shape[1], left : left + shape[2]]
            if values is None:  # GDAL leaves out the tiles that have no data.
                part[...] = convert(np.full((1, 1, 1, first.shaped[-1]), marker or 0).astype(first.dtype))
            else:
                part[...] = convert(values[tuple(map(slice, part.shape[:3]))])
            scratch.release(samples)
    return samples


def palette_of(page: Any, no_data: float | None) -> np.ndarray | None:
    """The colours `(entries, samples)` of a page's indices, or None if those are grey levels as they stand.

    A palette of greys has one sample. Where an index stands for no data, another sample holds the opacity.
    """
    if page.photometric != PHOTOMETRIC.PALETTE:
        return None
    colors = page.colormap.T
    # Most writers widen 8-bit colours, by repeating the byte or by shifting it.
    if colors.max() < 256 or not (colors % 257).any() or not (colors % 256).any():
        colors = (colors >> 8 if colors.max() > 255 else colors).astype(np.uint8)
    if (colors == colors[:, :1]).all() and codes.ICC_PROFILE not in page.tags:
        colors = colors[:, :1]
        if page.bitspersample == 8 * colors.itemsize and np.array_equal(colors[:, 0], np.arange(2**page.bitspersample)):
            return None
    if no_data is not None and page.samplesperpixel == 1 and not (valid := np.arange(len(colors)) != no_data).all():
        colors = np.column_stack([colors, (valid * np.iinfo(colors.dtype).max).astype(colors.dtype)])
    return colors


def in_memory(page: Any, value: float | None) -> float | None:
    """What a stored value becomes when a page without a palette is decoded."""
    white = stored_white(page) or (np.iinfo(page.dtype).max if page.dtype.kind == "u" else 0)
    if value is None or value % 1 or not (0 <= value <= white and 0 < white < 1 << 53):
        return value
    return float(_levels(page)(np.array([value], page.dtype))[0])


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
    # A sparse file gives neither a place nor a length. Some writers give an empty tile a place.
    pairs = zip(page.dataoffsets, counts, strict=True)
    if any((count and not offset) or (offset and not count and not first.is_tiled) for offset, count in pairs):
        raise ValueError("a strip or tile has no place or no length")
    sparse = not all(counts)
    short = (
        first.compression == COMPRESSION.NONE
        and not sparse
        and sum(counts) * 8 < first.size * np.min(first.bitspersample)
    )
    if (len(counts) < math.prod(first.chunked) and not first.is_final) or (short and not first.is_subsampled):
        raise ValueError("it has too little data for its size")


def _check_lengths(page: Any, file: BinaryIO) -> None:
    """From version 2026.11 on, tifffile fills up a strip or tile that is too short, so each is measured first."""
    first, (_, _, height, width, samples) = page.keyframe, page.keyframe.shaped
    name = getattr(first.compression, "name", "")
    if first.is_final or first.is_volumetric or name not in ("NONE", "JPEG", *_OF_BYTES):
        return
    bits = sum(first.bitspersample) if isinstance(first.bitspersample, tuple) else first.bitspersample * samples
    rows, columns = (first.tilelength, first.tilewidth) if first.is_tiled else (first.rowsperstrip, width)
    down, across, row_bytes = -(-height // rows), -(-width // columns), -(-columns * bits // 8)
    segments = zip(range(math.prod(first.chunked)), page.dataoffsets, page.databytecounts, strict=False)
    for number, offset, size in (segment for segment in segments if segment[2]):
        file.seek(offset)
        if name == "JPEG":  # The decoder would make the rest grey.
            whole = first.jpegheader is not None or b"\xff\xd9" in file.read(size)
        else:
            size = size if name == "NONE" else _decompressed_size(file.read(size), first, rows * columns * samples)
            top, left = number // across % down * rows, number % across * columns
            used, cropped = min(rows, height - top), -(-min(columns, width - left) * bits // 8)
            whole = size >= used * row_bytes or size == used * cropped or first.is_subsampled
        if not whole:
            raise ValueError(f"its {'tile' if first.is_tiled else 'strip'} {number + 1} ends too early")


def _decompressed_size(content: bytes, page: Any, samples: int) -> int:
    content = bytes(imagecodecs.bitorder_decode(content)) if page.fillorder == 2 else content
    return len(tifffile.TIFF.DECOMPRESSORS[page.compression](content, out=samples * page.dtype.itemsize))


def _conversion(page: Any, palette: np.ndarray | None) -> Callable[[np.ndarray], np.ndarray]:
    name = getattr(page.photometric, "name", page.photometric)
    if name not in _READABLE:
        raw = name in ("CFA", "LINEAR_RAW")
        raise Refusal(
            "a camera's raw data must be developed first" if raw else f"TIFF's colour model {name} is not supported"
        )
    if page.dtype is None:
        raise Refusal(f"samples of {page.bitspersample} bits in TIFF's format {page.sampleformat} are not supported")
    if palette is not None:
        return lambda values: np.concatenate(
            [palette[values[..., 0].astype(np.intp)], _widened(values[..., 1:], palette)], -1
        )
    if name == "YCBCR" and (page.compression not in _JPEG or page.shaped[0] > 1):
        if page.is_subsampled or page.shaped[-1] != 3 or page.dtype != np.uint8:
            raise Refusal("this kind of YCbCr TIFF is not supported. Save it as RGB")
        return _from_ycbcr
    return _levels(page)


def _levels(page: Any) -> Callable[[np.ndarray], np.ndarray]:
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
