"""Write pictures as a TIFF, in the manner of the one that they came from, and always without loss."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from ctv_torch.inputs import scratch
from ctv_torch.io.depth import narrowed
from ctv_torch.io.formats import Refusal
from ctv_torch.io.picture import Picture
from ctv_torch.io.tiff import stacks, tags

_TILE = 256
#: A page above this size is tiled, so that neither we nor its readers need all of it at once.
_LARGEST_PAGE_BYTES = 32 << 20
_LARGEST_CLASSIC_BYTES = 7 << 29
_IMAGEJ_DTYPES = (np.uint8, np.uint16, np.int16, np.float32)


def as_ome(picture: Picture) -> Picture:
    """`picture`, marked to be written with an OME description."""
    return replace(picture, _extras={"ome": "", **picture._extras})


def encode(picture: Picture, file: BinaryIO, notes: list[str]) -> None:
    """Write a picture and its others."""
    pictures = [tags.with_usable_exif(each, notes) for each in (picture, *picture.others)]
    convention = _convention(picture, notes)
    stacked = [_Stack(each, convention) for each in pictures]
    imagej = convention == "imagej"
    bigtiff = not imagej and sum(stack.nbytes for stack in stacked) > _LARGEST_CLASSIC_BYTES
    description = None
    if convention == "ome":
        try:
            description = stacks.ome_xml(pictures, [(stack.shape, stack.axes) for stack in stacked], notes)
        except tifffile.OmeXmlError as error:
            raise Refusal(f"OME can't hold {picture.pixels.dtype} with the axes {picture.axes} ({error})") from error
    handle = tifffile.FileHandle(file, "wb", name="picture.tif")
    with tifffile.TiffWriter(handle, bigtiff=bigtiff, byteorder="<", imagej=imagej, ome=False) as writer:
        for stack in stacked:
            options = stack.options() | stack.description()
            options |= {"description": description} if description and stack is stacked[0] else {}
            extra = list(tags.extra_tags(stack.picture, writer, bigtiff))
            writer.write(stack.segments(), extratags=extra, software=False, buffersize=8 << 20, **options)


def _convention(picture: Picture, notes: list[str]) -> str:
    """Who describes the stack: "imagej", "ome", tifffile's "shaped", or "" for nobody."""
    extras = picture._extras
    if "imagej" in extras:
        plain = picture.alpha is None and not picture.others and picture.pixels.dtype in _IMAGEJ_DTYPES
        in_order = [letter for letter in "TZQ" if letter in picture.axes] == list(picture.axes[:-3])
        if plain and in_order and "ome" not in extras:
            return "imagej"
        notes.append("the file is no longer in ImageJ's form, so its display settings and labels were left out")
    if "ome" in extras or picture.spacing:
        return "ome"
    return "shaped" if "shaped" in extras or picture.axes not in ("YXC", "IYXC") else ""


class _Stack:
    """A picture as pages: `shape` is `(..., H, W, samples)`, and `axes` ends in "YXS"."""

    def __init__(self, picture: Picture, convention: str) -> None:
        self.picture, self._convention, self._stored = picture, convention, picture._extras.get("_stored", {})
        self._parts = [picture.pixels] if picture.alpha is None else [picture.pixels, picture.alpha[..., None]]
        stack, channels = picture.axes[:-3], picture.pixels.shape[-1]
        was = self._stored.get("axes", {}).get(picture.axes, "")
        rgb = picture.colors == "rgb" and (convention != "imagej" or picture.pixels.dtype == np.uint8)
        paged = (convention in ("imagej", "ome") and not rgb and "S" not in was) or "C" in was.partition("Y")[0]
        if (
            (paged or (convention == "imagej" and not rgb))
            and channels > 1
            and picture.alpha is None
            and "Q" not in stack
        ):
            place = was.index("C") if "C" in was[:-2] and convention != "imagej" else len(stack)
            self._parts, stack = [np.moveaxis(picture.pixels, -1, place)[..., None]], f"{stack[:place]}C{stack[place:]}"
        elif "C" in was and "S" in was:
            stack = stack.replace("Q", "C", 1)
        self.shape = (*self._parts[0].shape[:-1], sum(part.shape[-1] for part in self._parts))
        self.axes, self.nbytes = stack + "YXS", sum(part.nbytes for part in self._parts)
        white = picture.white or 0
        self._bits = white.bit_length() if white & (white + 1) == 0 and convention != "imagej" else 0
        self._bits *= self._bits > 1 or (self.shape[-1] == 1 and convention != "ome")
        large = math.prod(self.shape[-3:]) * picture.pixels.itemsize > _LARGEST_PAGE_BYTES
        self._tiled = (large or self._stored.get("tiled", False)) and convention != "imagej"

    def options(self) -> dict[str, Any]:
        """How tifffile is to store the samples."""
        picture, samples, dtype = self.picture, self.shape[-1], self.picture.pixels.dtype
        photometric, colors = self._photometric()
        alpha = (
            [] if picture.alpha is None else ["assocalpha" if picture._extras.get("premultiplied") else "unassalpha"]
        )
        options: dict[str, Any] = {
            "shape": self.shape if samples > 1 else self.shape[:-1],
            "dtype": bool if self._bits == 1 else dtype,
            "bitspersample": self._bits or None,
            "photometric": photometric,
            "planarconfig": "contig" if samples > 1 else None,
            "extrasamples": ["unspecified"] * (samples - colors - len(alpha)) + alpha,
            "tile": (_TILE, _TILE) if self._tiled else None,
            "iccprofile": picture.icc_profile,
        }
        if self._stored.get("compressed", True) and self._bits < 2 and self._convention != "imagej":
            predictor = dtype.kind in "iu" and dtype.itemsize < 8 and not self._bits
            options |= {"compression": "zlib", "compressionargs": {"level": 1}, "predictor": predictor}
        if self._convention == "imagej" and {"X", "Y"} <= set(picture.spacing):
            options["resolution"] = (1 / picture.spacing["X"], 1 / picture.spacing["Y"])
        elif picture.dpi:
            options |= {"resolution": picture.dpi, "resolutionunit": "inch"}
        return options

    def description(self) -> dict[str, Any]:
        """What tifffile is to say about the pages."""
        extras, axes = self.picture._extras, self.axes if self.shape[-1] > 1 else self.axes[:-1]
        if self._convention == "imagej":
            colormap = extras["imagej"]["colormap"] if self.picture.pixels.dtype == np.uint8 else None
            shown = {} if colormap is None else {"colormap": colormap, "photometric": None}
            return {"metadata": stacks.imagej_metadata(self.picture, axes), **shown}
        if self._convention == "shaped":
            return {"metadata": {**extras.get("shaped", {}), "axes": axes}}
        title = None if self._convention else extras.get("comment") or tags.exif_description(self.picture)
        return {"metadata": None, "description": title}

    def segments(self) -> Iterator[np.ndarray | bytes]:
        """The tiles or pages. ImageJ has no tiles, so there a page goes in bands of raw bytes."""
        height, width = self.shape[-3:-1]
        raw = self._convention == "imagej"
        rows, columns = _TILE if self._tiled or raw else height, _TILE if self._tiled else width
        for page in np.ndindex(self.shape[:-3]):
            for top in range(0, height, rows):
                band = np.concatenate([scratch.loaded(part[page][top : top + rows]) for part in self._parts], -1)
                if self._photometric()[0] == PHOTOMETRIC.MINISWHITE and band.dtype.kind == "u":
                    band[..., 0] = ~band[..., 0]
                band = band > 127 if self._bits == 1 else narrowed(band, 2**self._bits - 1) if self._bits else band
                if raw:
                    yield band.astype(band.dtype.newbyteorder("<"), copy=False).tobytes()
                else:
                    yield from (band[:, left : left + columns] for left in range(0, width, columns))

    def _photometric(self) -> tuple[int, int]:
        """What the samples are, and how many of them that explains."""
        channels, was = self._parts[0].shape[-1], self._stored.get("photometric")
        if self.picture.colors == "cmyk" and channels == 4:
            return PHOTOMETRIC.SEPARATED, 4
        if channels >= 3 and (self.picture.colors == "rgb" or was == PHOTOMETRIC.RGB):
            return PHOTOMETRIC.RGB, 3
        return PHOTOMETRIC.MINISWHITE if was == PHOTOMETRIC.MINISWHITE else PHOTOMETRIC.MINISBLACK, 1
