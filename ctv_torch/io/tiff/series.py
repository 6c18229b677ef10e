"""Sort a TIFF's pages into arrays, by whichever convention describes them."""

import contextlib
import os
from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from ctv_torch.io.formats import Refusal
from ctv_torch.io.tiff import codes, ome, units
from ctv_torch.io.tiff.directories import Directories, Directory

_CANON_RAW_AT = 8
_RAW = "a camera's raw data must be developed first"
#: Without these a page would be misread, or misplaced on a map.
_VITAL_TAGS = (codes.DESCRIPTION, codes.ICC_PROFILE, *codes.GEOREFERENCING, codes.GDAL_METADATA, codes.NO_DATA)
_MICRO_MANAGER_TAG = 51123


class Series(NamedTuple):
    """tifffile's pages that form one array.

    `kind` is "plain", "imagej", "ome", "shaped", or tifffile's name for a vendor's convention. `description` is what
    an "ome" or "shaped" one says, and `fields` are those of a `Picture` that come from outside the page's tags.
    """

    pages: Sequence[Any]
    shape: tuple[int, ...]
    axes: str
    kind: str = "plain"
    description: Any = None
    fields: Mapping[str, Any] = {}

    @property
    def is_vendors(self) -> bool:
        """Whether the pages are laid out in a way that can't be written."""
        return self.kind not in ("plain", "imagej", "ome", "shaped", "mmstack")


def find_series(file: BinaryIO, directories: Directories) -> tuple[list[Series], dict[int, Series]]:
    """The file's images, and its validity masks by their offsets. Overviews are passed over."""
    file.seek(0)
    if file.read(_CANON_RAW_AT + 3).endswith(b"CR\x02"):
        raise Refusal(_RAW)
    tiff, chain = _opened(file), list(directories.pages())
    _check_pages(tiff, file, chain)
    masks = {
        page.offset: _alone(tiff.pages[number])
        for number, page in enumerate(chain)
        if number and page.is_mask and not page.is_overview
    }
    xml, images = "", list[dict[str, Any]]()
    if tiff.is_ome and not tiff.is_shaped:
        xml, images = ome.local_images(tiff.ome_metadata, os.path.basename(str(getattr(file, "name", ""))))
    found = _by_ome(file, xml, images) or _by_micro_manager(tiff, file, chain, images)
    found = found or _by_other_conventions(_opened(file, is_ome=False) if tiff.is_ome else tiff, chain, images)
    return [series for series in found if getattr(series.pages[0], "offset", None) not in masks], masks


def _opened(file: BinaryIO, **flags: Any) -> Any:
    """Under its own name, tifffile would read a Micro-Manager file's neighbours too. Closing is left to the caller."""
    file.seek(0)
    flags = {"is_mmstack": False, "is_geotiff": False, "is_ndtiff": False} | flags
    return tifffile.TiffFile(file, name="picture.tif", _multifile=False, **flags)


def _check_pages(tiff: Any, file: BinaryIO, chain: list[Directory]) -> None:
    """tifffile stops silently where the chain of pages is broken, and passes over a tag that was cut off."""
    if not (len(tiff.pages) and chain):
        raise ValueError("it has no pages")
    file.seek(tiff.pages.next_page_offset)
    link = file.read(tiff.tiff.offsetsize)
    if any(link) or (len(link) < tiff.tiff.offsetsize and len(tiff.pages) > 1):
        raise ValueError(f"it ends after page {len(tiff.pages)}")
    first = tiff.pages.first
    if lost := [entry.code for entry in chain[0].entries if entry.code in _VITAL_TAGS and entry.code not in first.tags]:
        raise ValueError(f"its tag {min(lost)} can't be read")
    if first.is_dng or any(page.photometric == PHOTOMETRIC.CFA for page in first.pages or ()):
        raise Refusal(_RAW)


def _by_ome(file: BinaryIO, xml: str, images: list[dict[str, Any]]) -> list[Series]:
    found = list(_opened(file, omexml=xml).series) if xml else []
    if len(found) != len(images) or any(series.kind != "ome" or None in list(series) for series in found):
        return []
    return [Series(list(x), x.shape, x.axes, "ome", xml, fields) for x, fields in zip(found, images, strict=True)]


def _by_micro_manager(tiff: Any, file: BinaryIO, chain: list[Directory], images: list[dict[str, Any]]) -> list[Series]:
    """An image for each stage position, by the file's own index. This serves where the OME description doesn't."""
    if not (tiff.is_micromanager and (indexed := _opened(file, is_mmstack=None)).is_mmstack):
        return []
    series, summary = indexed.series[0], indexed.micromanager_metadata["Summary"]
    fields = images[0] if images else _micro_manager_fields(summary, tiff.pages.first.tags.valueof(_MICRO_MANAGER_TAG))
    by_offset = {page.offset: number for number, page in enumerate(chain)}
    numbers = [by_offset.get(getattr(page, "offset", 0)) for page in series]
    if series.kind != "mmstack" or None in numbers:  # An acquisition that was cut short fills no whole array.
        return _plain(tiff, chain, fields)
    depth = len(series.shape) - tiff.pages.first.ndim
    order = np.reshape(np.array(numbers), series.shape[:depth])
    positions = np.moveaxis(order, series.axes.index("R"), 0) if "R" in series.axes else order[None]
    shape, axes = (*positions.shape[1:], *series.shape[depth:]), series.axes.replace("R", "")
    return [Series([tiff.pages[int(k)] for k in each.flat], shape, axes, "mmstack", None, fields) for each in positions]


def _micro_manager_fields(summary: dict[str, Any], plane: Any) -> dict[str, Any]:
    with contextlib.suppress(AttributeError, TypeError, ValueError):
        across = float(summary.get("PixelSize_um") or plane.get("PixelSizeUm"))
        if across > 0:
            spacing = {"Z": abs(float(summary.get("z-step_um") or 0)), "Y": across, "X": across}
            return {"spacing": units.usable(spacing), "unit": "µm"}
    return {}


def _by_other_conventions(tiff: Any, chain: list[Directory], images: list[dict[str, Any]]) -> list[Series]:
    fields, kind = images[0] if images else {}, tiff.series[0].kind
    if kind in ("uniform", "generic"):
        declared = (tiff.imagej_metadata or {}).get("images", 1)
        if isinstance(declared, int) and declared > len(tiff.pages) and not images:
            raise ValueError(f"it has fewer than the {declared} images that it declares")
        return _plain(tiff, chain, fields)
    shaped = (tiff.shaped_metadata or ()) if kind == "shaped" else ()
    return [
        Series(list(series), series.shape, series.axes, kind, shaped[number] if shaped else None, fields)
        for number, series in enumerate(tiff.series)
    ]


def _plain(tiff: Any, chain: list[Directory], fields: Mapping[str, Any]) -> list[Series]:
    """One stack if all pages are alike, and else each alone. tifffile would take smaller ones for overviews."""
    numbers = [k for k, page in enumerate(chain) if not (k and (page.is_overview or page.is_mask))]
    forms = {tuple(tuple(chain[k].numbers(code)) for code in codes.PAGE_FORM) for k in numbers}
    alone = [_alone(tiff.pages[number])._replace(fields=fields) for number in numbers]
    if len(numbers) == 1 or len(forms) > 1 or any(page.is_mask for page in chain):
        return alone
    return [Series([x.pages[0] for x in alone], (len(alone), *alone[0].shape), "I" + alone[0].axes, fields=fields)]


def _alone(page: Any) -> Series:
    page = page.aspage()
    return Series([page], page.shape, page.axes)
