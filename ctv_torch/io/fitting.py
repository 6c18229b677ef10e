"""Reduce a picture's pixels to what a format can hold, with a note for each thing that they lose."""

import math
from dataclasses import replace

import numpy as np

from ctv_torch.inputs import scratch
from ctv_torch.io.depth import converted, is_wide_integer, narrowed, stretched, white_of
from ctv_torch.io.formats import Format, Refusal
from ctv_torch.io.picture import Picture


def check_fit(picture: Picture, kind: Format) -> None:
    """Refuse a picture of which the format would lose pages, channels or pixels."""
    *stack, height, width, channels = picture.pixels.shape
    pages, advice = math.prod(stack), "Write a .tif file"
    if picture.others and "others" not in kind.holds:
        raise Refusal(f"{kind.name} can't hold {1 + len(picture.others)} separate images. {advice}")
    if pages > 1 and not ("stack" in kind.holds or ("animation" in kind.holds and len(stack) == 1)):
        raise Refusal(f"{kind.name} can't hold a stack of {pages} images. {advice}")
    if picture.colors == "bands" and channels not in (1, 3) and "bands" not in kind.holds:
        raise Refusal(f"{kind.name} can't hold {channels} channels that aren't colours. {advice}")
    if picture.pixels.dtype.kind == "c" and "any-dtype" not in kind.holds:
        raise Refusal(f"{kind.name} can't hold complex numbers. {advice}")
    if max(height, width) > kind.longest_side:
        raise Refusal(f"{kind.name} can't hold more than {kind.longest_side} pixels a side. {advice}")


def fitted(picture: Picture, kind: Format, notes: list[str]) -> Picture:
    """`picture` as the format's encoder takes it. The encoder passes over the metadata that it can't write."""
    check_fit(picture, kind)
    if picture.pixels.dtype.kind == "b":
        picture = replace(picture, pixels=stretched(picture.pixels, 1), white=1)
    picture = _with_depth(_with_levels(_with_colors(picture, kind, notes), notes), kind, notes)
    if picture.pixels.ndim > 3 and math.prod(picture.pixels.shape[:-3]) == 1 and "stack" not in kind.holds:
        only = (0,) * (picture.pixels.ndim - 3)
        alpha = None if picture.alpha is None else picture.alpha[only]
        picture = replace(picture, pixels=picture.pixels[only], alpha=alpha, axes="")
    return replace(picture, others=tuple(fitted(other, kind, notes) for other in picture.others))


def grey_or_rgb(picture: Picture) -> np.ndarray:
    """The pixels, with CMYK converted to RGB without its profile."""
    if picture.colors != "cmyk":
        return picture.pixels
    light = 1 - converted(picture.pixels, np.float32)
    return converted(light[..., :3] * light[..., 3:], picture.pixels.dtype)


def _with_colors(picture: Picture, kind: Format, notes: list[str]) -> Picture:
    if picture.alpha is not None and "alpha" not in kind.holds:
        notes.append(f"{kind.name} can't hold transparency, so the alpha channel was left out")
        picture = replace(picture, alpha=None)
    if picture.alpha is not None and picture._extras.get("premultiplied") and "premultiplied" not in kind.holds:
        opacity = converted(picture.alpha, np.float32)[..., None]
        straight = converted(picture.pixels, np.float32) / np.where(opacity > 0, opacity, 1)
        picture = replace(picture, pixels=converted(straight, picture.pixels.dtype))
    if picture.colors == "cmyk" and not {"cmyk", "bands"} & kind.holds:
        notes.append(f"{kind.name} can't hold CMYK, so the colours were converted to RGB without a profile")
        picture = replace(picture, pixels=grey_or_rgb(picture), colors="rgb", icc_profile=None)
    return picture


def _with_levels(picture: Picture, notes: list[str]) -> Picture:
    """Rounding to fewer than 8 bits would undo a restoration, so such a depth is kept only where it loses nothing."""
    white = white_of(picture)
    if white and white < 255:
        levels = np.arange(256, dtype=np.uint8)
        between = stretched(narrowed(levels, white), white) != levels
        arrays = [picture.pixels] if picture.alpha is None else [picture.pixels, picture.alpha]
        slabs = (slab for x in arrays for slab in np.array_split(x, min(x.nbytes >> 24, len(x) - 1) + 1))
        if any(slab.dtype != np.uint8 or between[scratch.loaded(slab)].any() for slab in slabs):
            notes.append(f"the values no longer fit {white + 1} levels, so the depth was raised to 8 bits")
            white = None
    return replace(picture, white=white)


def _with_depth(picture: Picture, kind: Format, notes: list[str]) -> Picture:
    pixels, dtype = picture.pixels, picture.pixels.dtype.newbyteorder("=")
    if not ("any-dtype" in kind.holds or dtype == np.uint8 or (dtype == np.uint16 and "16-bit" in kind.holds)):
        if is_wide_integer(dtype):
            raise Refusal(
                f"{kind.name} can't hold {dtype} values. Convert them to uint8 or uint16, or write a .tif file"
            )
        dtype = np.dtype(np.uint16 if "16-bit" in kind.holds and dtype.itemsize > 1 else np.uint8)
        clipped = not (pixels.min() >= 0 and (pixels.dtype.kind != "f" or pixels.max() <= 1))
        notes.append(
            f"{kind.name} can't hold {'16 bits' if pixels.dtype == np.uint16 else f'{pixels.dtype} values'}, so they "
            f"were {'clipped to the range from 0 to 1 and ' * clipped}rounded to {8 * dtype.itemsize} bits"
        )
        picture = replace(picture, white=None)
    if (picture.white or 0) > 255 and "white" not in kind.holds:
        notes.append(f"{kind.name} can't hold {picture.white} as white, so the values were stretched to 16 bits")
    alpha = None if picture.alpha is None else converted(picture.alpha, dtype)
    return replace(picture, pixels=converted(pixels, dtype), alpha=alpha)
