"""Sort a TIFF's pages into arrays, by whichever convention describes them."""

import contextlib
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any, BinaryIO, NamedTuple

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

    `kind` is "plain", "imagej", "ome", "shaped", "mmstack", or tifffile's name for a vendor's convention.
    `description` is what an "ome" or "shaped" one says, and `fields` are those of a `Picture` that no tag gives.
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
    found = _by_ome(file, xml, images) or _by_micro_manager(tiff, chain, images)
    found = found or _by_other_conventions(_opened(file, is_ome=False) if tiff.is_ome else tiff, chain, images)
    return [series for series in found if getattr(series.pages[0], "offset", None) not in masks], masks


def _opened(file: BinaryIO, **flags: Any) -> Any:
    """tifffile would join a Micro-Manager file with its neighbours, and newer versions regroup a GeoTIFF's pages."""
    file.seek(0)
    return tifffile.TiffFile(file, _multifile=False, is_mmstack=False, is_geotiff=False, **flags)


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


def _by_micro_manager(tiff: Any, chain: list[Directory], images: list[dict[str, Any]]) -> list[Series]:
    """An image for each stage position, by the file's own index. This serves where the OME description doesn't."""
    header = (tiff.is_micromanager and tiff.micromanager_metadata) or {}
    if "IndexMap" not in header:
        return []
    plane = tiff.pages.first.tags.valueof(_MICRO_MANAGER_TAG)
    fields = images[0] if images else _micro_manager_fields(header.get("Summary", {}), plane)
    numbers, positions = {page.offset: k for k, page in enumerate(chain)}, dict[int, dict[tuple[int, ...], int]]()
    for channel, depth, time, position, offset in header["IndexMap"].tolist():
        if offset in numbers:
            positions.setdefault(position, {})[time, depth, channel] = numbers[offset]
    if sum(map(len, positions.values())) != len(chain):
        return _plain(tiff, chain, fields)
    found = []
    for _, planes in sorted(positions.items()):
        pages = [tiff.pages[number].aspage() for _, number in sorted(planes.items())]
        sizes = dict(zip("TZC", (len(set(values)) for values in zip(*planes, strict=True)), strict=True))
        if math.prod(sizes.values()) != len(pages):  # An acquisition that was cut short fills no whole array.
            sizes = {"I": len(pages)}
        sizes = {axis: size for axis, size in sizes.items() if size > 1}
        shape, axes = (*sizes.values(), *pages[0].shape), "".join(sizes) + pages[0].axes
        found.append(Series(pages, shape, axes, "mmstack", None, fields))
    return found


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
    alone = [_alone(tiff.pages[number])._replace(fields=fields) for number in numbers]
    # tifffile's hash leaves out the palette and the orientation, which a writer may give for the first page only.
    forms = {series.pages[0].hash for series in alone}
    views = [{page.get(code) for page in chain} - {None} for code in (codes.COLOR_MAP, codes.ORIENTATION)]
    derived = len(numbers) < len(chain) or any(page.get(codes.SUB_PAGES) for page in chain)
    if len(alone) == 1 or derived or max(map(len, (forms, *views))) > 1:
        return alone
    return [Series([x.pages[0] for x in alone], (len(alone), *alone[0].shape), "I" + alone[0].axes, fields=fields)]


def _alone(page: Any) -> Series:
    page = page.aspage()
    return Series([page], page.shape, page.axes)
