"""Turn a TIFF's arrays into pictures."""

import math
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC

from ctv_torch.io.audit import items
from ctv_torch.io.audit import tiff as audit
from ctv_torch.io.audit.items import Item
from ctv_torch.io.formats import Refusal
from ctv_torch.io.limits import Limits
from ctv_torch.io.orientation import swaps_axes, upright
from ctv_torch.io.picture import Picture
from ctv_torch.io.tiff import codes, imagej, segments, streak, tags
from ctv_torch.io.tiff.directories import Directories, Directory
from ctv_torch.io.tiff.series import Series, find_series


def decode(file: BinaryIO, limits: Limits) -> Picture:
    """The first picture in a file, with the rest as its `others`. A validity mask goes with the picture before it."""
    directories = Directories(file)
    found, masks = find_series(file, directories)
    for series in (*found, *masks.values()):
        if any(page is None for page in series.pages) or not series.pages[0].keyframe.size:
            raise ValueError("pages are missing")
        samples = series.pages[0].keyframe.samplesperpixel
        limits.declare(math.prod(series.shape) // samples, samples)
    owners = {page.offset: number for number, series in enumerate(found) for page in series.pages}
    own_masks, owner, unused = [list[Series]() for _ in found], 0, False
    for number, page in enumerate(directories.pages()):
        owner = owners.get(page.offset, owner)
        own_masks[owner] += [masks[page.offset]] if page.offset in masks else []
        unused |= not (page.offset in owners or page.offset in masks or (number and page.is_overview))
    first, *others = (_picture(*each, directories, file, limits) for each in zip(found, own_masks, strict=True))
    # Planes may follow the last page without a directory of their own.
    runs_on = any(math.prod(x.shape) > len(x.pages) * x.pages[0].keyframe.size for x in found)
    used = {items.APPENDIX} if runs_on else set()
    held = first._extras["_held"] | ({audit.FURTHER_PAGES} if unused else set())
    return replace(first, others=tuple(others), _extras={**first._extras, "_held": held, "_used": used})


def _picture(series: Series, masks: list[Series], directories: Directories, file: BinaryIO, limits: Limits) -> Picture:
    page = series.pages[0].keyframe
    pages = [directories.at(each.offset) for each in series.pages if each.offset]
    fields, extras = tags.metadata(series, pages, directories.size)
    # To ImageJ, a palette is only a way to show intensities.
    colors = None if series.kind == "imagej" else segments.palette_of(page, extras["no_data"])
    extras |= {"_held": _held(series, pages, colors is not None and extras["georeferencing"])}
    picture = _pixels(series, file, limits, colors, extras["no_data"])
    extras["no_data"] = segments.in_memory(page, extras["no_data"])
    extras["streak"] = streak.tables_of(extras["comment"], file)
    if colors is not None:  # The marker was an index, and has become transparency.
        extras["tags"] = [[x for x in each if x.code != codes.NO_DATA] for each in extras["tags"]]
        extras["no_data"] = None
    if series.kind == "imagej":
        described, extras["imagej"] = imagej.described(page.imagej_description, pages[0], tags.resolution(pages[0]))
        extras["imagej"]["colormap"] = page.colormap if page.photometric == PHOTOMETRIC.PALETTE else None
        fields |= described
    elif series.kind == "ome" or series.kind == "mmstack":
        extras["ome"] = series.description or ""
    elif series.kind == "shaped":
        extras["shaped"] = {k: v for k, v in series.description.items() if k not in ("shape", "axes", "truncated")}
    # Map coordinates refer to the pixels as they are stored.
    orientation = 1 if extras["georeferencing"] else pages[0].number(codes.ORIENTATION, 1)
    extras["masks"] = tuple(_mask(mask, directories, orientation, file, limits) for mask in masks)
    return _upright(picture, fields | dict(series.fields), extras, pages[0], orientation)


def _mask(series: Series, directories: Directories, orientation: int, file: BinaryIO, limits: Limits) -> Picture:
    """The picture of a mask, which is zero where a pixel isn't valid."""
    page, picture = directories.at(series.pages[0].offset), _pixels(series, file, limits)
    return _upright(picture, *tags.metadata(series, [page], directories.size), page, orientation)


def _pixels(
    series: Series, file: BinaryIO, limits: Limits, palette: np.ndarray | None = None, marker: float | None = None
) -> Picture:
    page, shape, axes = series.pages[0].keyframe, series.shape, series.axes
    samples = segments.decode_pages(series.pages, math.prod(shape) // page.size, file, limits, palette, marker)
    if palette is not None:
        shape, axes = (*shape[: -1 if axes.endswith("S") else None], -1), axes.removesuffix("S") + "S"
    samples, upright_axes = _channels_last(samples.reshape(shape), axes)
    pixels, alpha, colors, premultiplied = (
        _colors(page, samples, palette is not None) if "S" in axes else (samples, None, "", False)
    )
    stored = {
        "axes": {upright_axes: axes},
        "compressed": page.compression != COMPRESSION.NONE,
        "tiled": page.is_tiled,
        "bigtiff": page.parent.is_bigtiff,
        "photometric": page.photometric,
    }
    return Picture(
        pixels,
        alpha,
        axes=upright_axes,
        colors=colors or ("grey" if pixels.shape[-1] == 1 else "bands"),
        white=segments.stored_white(page) if palette is None else None,
        _extras={"premultiplied": premultiplied, "_stored": stored},
    )


def _held(series: Series, pages: list[Directory], classes: bool) -> set[Item]:
    """What the pages hold, and what of a series no tag shows."""
    held = audit.page_items(pages)
    held |= {Item(f"the {series.kind.upper()} metadata")} if series.is_vendors else set()
    held |= {Item("the palette's indices, which became colours")} if classes else set()
    if len({tags.resolution(page) for page in pages} - {None, (1, 1)}) > 1:
        held.add(Item(items.RESOLUTION.topic, "that of the later pages"))
    return held


def _upright(
    picture: Picture, fields: dict[str, Any], extras: dict[str, Any], page: Directory, orientation: int
) -> Picture:
    """The picture with its metadata. What the page said of it is recorded, to be repeated while it is unchanged."""
    picture = upright(replace(picture, **fields, _extras={**picture._extras, **extras}), orientation)
    ratios = [tuple(page.numbers(code)) for code in codes.RESOLUTION[:2]][:: -1 if swaps_axes(orientation) else 1]
    unit = page.number(codes.RESOLUTION_UNIT, 2)
    well_formed = all(
        len(x) == 2 and isinstance(x[0], int) and 0 <= min(x) <= max(x) < 1 << 32 and x[1] for x in ratios
    )
    stored = picture._extras["_stored"] | {
        "resolution": (tuple(ratios), unit) if well_formed and 1 <= unit <= 5 else None,
        "scale": (picture.dpi, dict(picture.spacing)),
        "samples": (picture.pixels.dtype, picture.pixels.shape[-1], picture.white),
        "size": picture.pixels.shape[-3:-1],
    }
    return replace(picture, _extras={**picture._extras, "_stored": stored})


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
    extra = page.extrasamples or (kinds[1:] if (rgb and count == 4) or (palette and count == 2) else [])
    alpha, place = None, next((k - len(extra) for k, kind in enumerate(extra) if kind in kinds), None)
    if place is not None and count > len(extra):
        alpha = samples[..., place]
        samples = samples[..., :-1] if place == -1 else np.delete(samples, place, -1)
    cmyk = page.photometric == PHOTOMETRIC.SEPARATED and samples.shape[-1] == 4
    colors = "rgb" if rgb and samples.shape[-1] == 3 else "cmyk" if cmyk else ""
    return samples, alpha, colors, place is not None and extra[place] == EXTRASAMPLE.ASSOCALPHA
