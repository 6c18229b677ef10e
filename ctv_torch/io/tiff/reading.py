"""Sort a TIFF's pages into pictures."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from ctv_torch.io.formats import Refusal
from ctv_torch.io.limits import Limits
from ctv_torch.io.orientation import upright
from ctv_torch.io.picture import Picture
from ctv_torch.io.tiff import segments, stacks, tags

_UNDESCRIBED = ("uniform", "generic")
_CANON_RAW_AT = 8


class _Series(NamedTuple):
    """Pages that form one array, and the convention that says so."""

    pages: Sequence[Any]
    shape: tuple[int, ...]
    axes: str
    kind: str


def decode(file: BinaryIO, limits: Limits) -> Picture:
    """The first picture in a file, with the rest as its `others`."""
    if file.read(_CANON_RAW_AT + 3).endswith(b"CR\x02"):
        raise Refusal("a camera's raw data must be developed first")
    file.seek(0)
    with tifffile.TiffFile(file, _multifile=False) as tiff:
        _check_pages(tiff, file)
        if not (tiff.is_ome and any(page is None for series in tiff.series for page in series)):
            return _decode(tiff, file, limits, [])
    file.seek(0)
    with tifffile.TiffFile(file, is_ome=False) as tiff:
        return _decode(tiff, file, limits, ["the OME description spans other files, so it was left out"])


def _check_pages(tiff: Any, file: BinaryIO) -> None:
    """tifffile stops silently where the chain of pages is broken."""
    if not len(tiff.pages):
        raise ValueError("it has no pages")
    file.seek(tiff.pages.next_page_offset)
    link = file.read(tiff.tiff.offsetsize)
    if any(link) or (len(link) < tiff.tiff.offsetsize and len(tiff.pages) > 1):
        raise ValueError(f"it ends after page {len(tiff.pages)}")
    first = tiff.pages.first
    tags.check_whole(first, file)
    if first.is_dng or any(page.photometric == PHOTOMETRIC.CFA for page in first.pages or ()):
        raise Refusal("a camera's raw data must be developed first")
    limit = (tiff.imagej_metadata or {}).get("images", 1)
    if isinstance(limit, int) and limit > len(tiff.pages) and tiff.series[0].kind != "imagej":
        raise ValueError(f"it has fewer than the {limit} images that it declares")


def _decode(tiff: Any, file: BinaryIO, limits: Limits, unread: list[str]) -> Picture:
    found = list(_series(tiff, unread))
    for series in found:
        samples = series.pages[0].keyframe.samplesperpixel
        limits.declare(math.prod(series.shape) // samples, samples)
    first, *others = (_picture(tiff, series, number, file, limits) for number, series in enumerate(found))
    return replace(first, others=tuple(others), _extras={**first._extras, "_unread": unread})


def _series(tiff: Any, unread: list[str]) -> Iterator[_Series]:
    """The file's arrays. tifffile would group loose pages by their size, and take smaller ones for overviews."""
    kind = tiff.series[0].kind
    loose = kind == "generic" and (len(tiff.series) > 1 or tiff.series[0].is_pyramidal)
    if kind not in (*_UNDESCRIBED, "shaped", "imagej", "ome"):
        unread.append(f"the {kind.upper()} metadata isn't understood, so it was left out")
    if not loose:
        if any(series.is_pyramidal for series in tiff.series):
            unread.append("the overviews were left out")
        yield from (_Series(list(series), series.shape, series.axes, kind) for series in tiff.series)
        return
    for number, page in enumerate(page.aspage() for page in tiff.pages):
        if page.subifds or (number and page.is_reduced):
            unread.append("the overviews were left out")
        if not (number and page.is_reduced):
            yield _Series([page], page.shape, page.axes, kind)


def _picture(tiff: Any, series: _Series, number: int, file: BinaryIO, limits: Limits) -> Picture:
    page = series.pages[0].keyframe
    # To ImageJ, a palette is only a way to show intensities.
    palette = page.photometric == PHOTOMETRIC.PALETTE and series.kind != "imagej"
    if None in series.pages or not page.size:
        raise ValueError("pages are missing")
    samples = segments.decode_pages(series.pages, math.prod(series.shape) // page.size, file, limits, palette)
    shape, axes = series.shape, series.axes
    if palette:
        shape, axes = (*shape[: -1 if axes.endswith("S") else None], -1), axes.removesuffix("S") + "S"
    samples, upright_axes = _channels_last(samples.reshape(shape), axes)
    pixels, alpha, colors, premultiplied = (
        _colors(page, samples, palette) if "S" in axes else (samples, None, "", False)
    )
    fields, extras = tags.metadata(page, file)
    extras |= {"premultiplied": premultiplied, "_stored": _stored(page, axes, upright_axes)}
    if series.kind == "imagej" or series.kind == "ome":
        imagej = series.kind == "imagej"
        described = (
            stacks.imagej_description(tiff, page) if imagej else stacks.ome_description(tiff.ome_metadata, number)
        )
        fields, extras = fields | described[0], extras | described[1]
    elif series.kind == "shaped":
        extras["shaped"] = {
            k: v for k, v in tiff.shaped_metadata[number].items() if k not in ("shape", "axes", "truncated")
        }
    elif series.kind in _UNDESCRIBED and not (tiff.is_imagej or page.is_ome or page.is_shaped):
        extras["comment"] = page.description.encode()
    colors = colors or ("grey" if pixels.shape[-1] == 1 else "bands")
    white = None if palette else segments.stored_white(page)
    picture = Picture(pixels, alpha, axes=upright_axes, colors=colors, white=white, _extras=extras, **fields)
    # Map coordinates refer to the pixels as they are stored.
    return picture if extras["georeferencing"] else upright(picture, page.tags.valueof("Orientation"))


def _channels_last(samples: np.ndarray, axes: str) -> tuple[np.ndarray, str]:
    """`(..., H, W, C)` and its axes. The channels are a pixel's samples, or else the pages that count as channels."""
    if "Y" not in axes or "X" not in axes:
        raise Refusal(f"its axes are {axes}, but an image has Y and X")
    if not (channels := "S" if "S" in axes else "C" if "C" in axes else ""):
        samples, axes, channels = samples[..., None], axes + "S", "S"
    last = [axes.index(letter) for letter in ("Y", "X", channels)]
    stack = [place for place in range(len(axes)) if place not in last]
    return samples.transpose(*stack, *last), "".join(axes[place] for place in stack).replace("C", "Q") + "YXC"


def _colors(page: Any, samples: np.ndarray, palette: bool) -> tuple[np.ndarray, np.ndarray | None, str, bool]:
    """The pixels, the alpha, what the channels are, and whether they are multiplied by the alpha."""
    count, kinds = samples.shape[-1], [EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA]
    rgb = palette or page.photometric in (PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR)
    extra = page.extrasamples or (kinds[1:] if rgb and count == 4 else [])
    alpha, place = None, next((k - len(extra) for k, kind in enumerate(extra) if kind in kinds), None)
    if place is not None and count > len(extra):
        alpha = samples[..., place]
        samples = samples[..., :-1] if place == -1 else np.delete(samples, place, -1)
    cmyk = page.photometric == PHOTOMETRIC.SEPARATED and samples.shape[-1] == 4
    colors = "rgb" if rgb and samples.shape[-1] == 3 else "cmyk" if cmyk else ""
    return samples, alpha, colors, place is not None and extra[place] == EXTRASAMPLE.ASSOCALPHA


def _stored(page: Any, axes: str, upright_axes: str) -> dict[str, Any]:
    """How the picture was stored, so that it can be stored alike."""
    return {
        "axes": {upright_axes: axes},
        "compressed": page.compression != COMPRESSION.NONE,
        "tiled": page.is_tiled,
        "photometric": page.photometric,
    }
