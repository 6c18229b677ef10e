"""A picture as the pages of a TIFF, and their samples as they are stored."""

import math
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from tifffile import PHOTOMETRIC

from ctv_torch.inputs import scratch
from ctv_torch.io import band_statistics
from ctv_torch.io.depth import narrowed
from ctv_torch.io.picture import Picture
from ctv_torch.io.tiff import codes, imagej, tags
from ctv_torch.io.tiff.directories import SHORT, Entry

Index = tuple[int, ...]

_TILE = 256
#: A page above this size is tiled, so that neither we nor its readers need all of it at once.
_LARGEST_PAGE_BYTES = 32 << 20
_ROWS_MEASURED = 32


class Pages:
    """`shape` is `(..., H, W, samples)`, and `axes` ends in "YXS"."""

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

    def options(self, *, one_page: bool = False) -> dict[str, Any]:
        """How tifffile is to store the samples of all the pages, or of one."""
        picture, samples, dtype = self.picture, self.shape[-1], self.picture.pixels.dtype
        photometric, colors = self._photometric()
        alpha = (
            [] if picture.alpha is None else ["assocalpha" if picture._extras.get("premultiplied") else "unassalpha"]
        )
        options: dict[str, Any] = {
            "shape": self.shape[-3 if one_page else 0 : None if samples > 1 else -1],
            "dtype": bool if self._bits == 1 else dtype,
            "bitspersample": self._bits or None,
            "photometric": photometric,
            "planarconfig": "contig" if samples > 1 else None,
            "extrasamples": ["unspecified"] * (samples - colors - len(alpha)) + alpha,
            "tile": (_TILE, _TILE) if self._tiled else None,
        }
        if self._stored.get("compressed", True) and self._bits < 2 and self._convention != "imagej":
            predictor = dtype.kind in "iu" and dtype.itemsize < 8 and not self._bits
            options |= {"compression": "zlib", "compressionargs": {"level": 1}, "predictor": predictor}
        if self._convention == "imagej" and dtype == np.uint8 and samples == 1:
            colormap = picture._extras["imagej"]["colormap"]
            options |= {} if colormap is None else {"colormap": colormap, "photometric": PHOTOMETRIC.PALETTE}
        return options | dict(zip(("resolution", "resolutionunit"), self._resolution(), strict=False))

    def masks(self) -> tuple[Picture, ...]:
        """The picture's validity masks, unless its size has changed."""
        return self.picture._extras.get("masks", ()) if self._stored.get("size") == self.shape[-3:-1] else ()

    def adapted(self, entry: Entry) -> Entry | None:
        """A tag that was read as it now has to be, or None if it no longer holds."""
        picture = self.picture
        if entry.code == codes.ORIENTATION and picture._extras.get("_turned"):
            return Entry(entry.code, SHORT, b"\1\0")
        if entry.code == codes.NO_DATA and (marker := self._no_data()) is not None:
            same = marker == (old := tags.no_data(entry)) or (math.isnan(marker) and math.isnan(old or 0))
            return entry if same else entry._replace(value=b"%.17g" % marker)
        alike = self._stored.get("samples") == (picture.pixels.dtype, picture.pixels.shape[-1], picture.white)
        return entry if alike or entry.code not in codes.PER_SAMPLE else None

    def statistics(self, page: Index) -> band_statistics.Statistics:
        """Those of a page's samples."""
        return band_statistics.measure(self._bands(page, _ROWS_MEASURED), self._no_data())

    def segments(self, pages: Iterable[Index] | None = None) -> Iterator[np.ndarray | bytes]:
        """The tiles or pages. ImageJ has no tiles, so there a page goes in bands of raw bytes."""
        height, width = self.shape[-3:-1]
        raw = self._convention == "imagej"
        rows, columns = _TILE if self._tiled or raw else height, _TILE if self._tiled else width
        for page in np.ndindex(self.shape[:-3]) if pages is None else pages:
            for band in self._bands(page, rows):
                if raw:
                    yield band.astype(band.dtype.newbyteorder("<"), copy=False).tobytes()
                else:
                    yield from (band[:, left : left + columns] for left in range(0, width, columns))

    def _bands(self, page: Index, rows: int) -> Iterator[np.ndarray]:
        for top in range(0, self.shape[-3], rows):
            parts = [scratch.loaded(part[page][top : top + rows]) for part in self._parts]
            yield self._as_stored(np.concatenate(parts, -1))

    def _as_stored(self, samples: np.ndarray) -> np.ndarray:
        if self._photometric()[0] == PHOTOMETRIC.MINISWHITE and samples.dtype.kind == "u":
            samples[..., 0] = ~samples[..., 0]
        return samples > 127 if self._bits == 1 else narrowed(samples, 2**self._bits - 1) if self._bits else samples

    def _no_data(self) -> float | None:
        marker, dtype = self.picture._extras.get("no_data"), self.picture.pixels.dtype
        if marker is not None and dtype.kind == "u" and dtype.itemsize < 8 and 0 <= marker <= np.iinfo(dtype).max:
            return marker if marker % 1 else float(self._as_stored(np.array([marker], dtype))[0])
        return marker

    def _resolution(self) -> tuple:
        """The pixels per unit and the unit, or nothing."""
        picture = self.picture
        if self._stored.get("resolution") and self._stored["scale"] == (picture.dpi, picture.spacing):
            return self._stored["resolution"]
        if self._convention == "imagej" and {"X", "Y"} <= set(picture.spacing):
            return imagej.resolution_of(picture), {"cm": "centimeter", "inch": "inch"}.get(picture.unit or "", "none")
        return (picture.dpi, "inch") if picture.dpi else ()

    def _photometric(self) -> tuple[int, int]:
        """What the samples are, and how many of them that explains."""
        channels, was = self._parts[0].shape[-1], self._stored.get("photometric")
        if self.picture.colors == "cmyk" and channels == 4:
            return PHOTOMETRIC.SEPARATED, 4
        if channels >= 3 and (self.picture.colors == "rgb" or was == PHOTOMETRIC.RGB):
            return PHOTOMETRIC.RGB, 3
        if was == PHOTOMETRIC.MASK and self._bits == 1:
            return PHOTOMETRIC.MASK, 1
        return PHOTOMETRIC.MINISWHITE if was == PHOTOMETRIC.MINISWHITE else PHOTOMETRIC.MINISBLACK, 1
