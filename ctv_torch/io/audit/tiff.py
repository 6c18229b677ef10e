"""What a TIFF file or an EXIF block holds."""

import contextlib
import functools
import json
from collections.abc import Iterable, Iterator
from typing import BinaryIO
from xml.etree import ElementTree

import tifffile
from PIL import ExifTags

from ctv_torch.io import band_statistics, exif
from ctv_torch.io.audit import items
from ctv_torch.io.audit.items import Item, name_of
from ctv_torch.io.tiff import codes, imagej, streak
from ctv_torch.io.tiff.directories import ASCII, Directories, Directory, Entry

FURTHER_PAGES = Item("the pages that belong to no image")
_IMAGEJ, _OME, _GDAL = "ImageJ's description", "the OME description", "GDAL's metadata"
_SILENT = codes.ENCODING | {*codes.ROLE, *codes.RESOLUTION, codes.IMAGEJ_SIZES}
_RENEWED = (*codes.SAMPLE_LIMITS, *codes.SAMPLE_EXTREMES, codes.EXIF_WIDTH, codes.EXIF_HEIGHT)
_WHOLE = {codes.XMP: items.XMP, codes.ICC_PROFILE: items.PROFILE, codes.NO_DATA: Item("the no-data value")}
_WHOLE |= {codes.PHOTOSHOP_LAYERS: Item("Photoshop's layers (ImageSourceData, 37724)")}
_MICRO_MANAGER_HEADERS = [number.to_bytes(4, "little") for number in (54773648, 483729)]
#: GDAL ends a tile with a few bytes of its own.
_LONGEST_PADDING = 16


def file_items(file: BinaryIO) -> set[Item]:
    """What a TIFF file holds."""
    directories, found, end = Directories(file), set[Item](), 0
    pages = list(directories.pages())
    for number, page in enumerate(pages):
        if number and page.is_overview:
            found.add(Item("the overviews"))
        elif number and page.is_mask:
            found |= {Item("the validity mask")}
        inner = list(_inner_pages(page, directories))
        found |= {Item("the overviews") if each.is_overview else FURTHER_PAGES for each in inner}
        end = max(end, *map(_end_of_pixels, (page, *inner)))
    found |= page_items(page for number, page in enumerate(pages) if not (number and page.is_overview))
    file.seek(8)
    found |= {Item("Micro-Manager's summary")} if file.read(4) in _MICRO_MANAGER_HEADERS else set()
    for title in filter(None, (page.get(codes.DESCRIPTION) for page in pages[:1])):
        for offset, table in streak.tables_of(title.text, file).items():
            found.add(Item("the streak camera's calibration", "", table))
            end = max(end, offset + len(table))
    file.seek(min(max(end, directories.end) + _LONGEST_PADDING, directories.size))
    return found | set(items.appendix_items(file.read(1 << 20)))


def page_items(pages: Iterable[Directory]) -> set[Item]:
    """What the tags of these pages hold."""
    found, seen = set[Item](), set[Entry]()
    for page in pages:
        new = [entry for entry in page.entries if entry not in seen and entry.code not in codes.ENCODING]
        if not new:
            continue
        seen.update(new)
        texts = [codes.convention_of(entry.text) for entry in page.entries if entry.code == codes.DESCRIPTION]
        if page.number(codes.PHOTOMETRIC) == tifffile.PHOTOMETRIC.PALETTE and "imagej" not in texts:
            new = [entry for entry in new if entry.code != codes.COLOR_MAP]  # Its colours are the pixels.
        blocks = list(imagej.blocks_of(page))
        found |= {Item(_IMAGEJ, name_of(name.strip()), block) for name, block in blocks}
        found.update(_entry_items(entry for entry in new if not (blocks and entry.code == codes.IMAGEJ_BLOCKS)))
        found.update(_resolution_items(page))
    return found


def exif_items(block: bytes) -> set[Item]:
    """What an EXIF block holds."""
    if not (entries := exif.entries_of(block)):
        return {Item(items.EXIF, "", block)} if block[8:].strip(b"\0") else set()
    resolution = {items.RESOLUTION}.intersection(_resolution_items(Directory(0, entries, 0)))
    return {*_entry_items(entries), *resolution, *[Item(items.EXIF, "the thumbnail")] * exif.has_thumbnail(block)}


def tag_name(code: int) -> str:
    """A tag's name and number."""
    name = tifffile.TIFF.TAGS.get(code)
    return f"{name} ({code})" if name else str(code)


def _inner_pages(page: Directory, directories: Directories) -> Iterator[Directory]:
    for offset in page.numbers(codes.SUB_PAGES):
        with contextlib.suppress(ValueError, TypeError):
            yield directories.at(offset)


def _end_of_pixels(page: Directory) -> int:
    ends = (map(sum, zip(page.numbers(starts), page.numbers(sizes), strict=False)) for starts, sizes in codes.SEGMENTS)
    return max((end for group in ends for end in group if isinstance(end, int)), default=0)


def _resolution_items(page: Directory) -> Iterator[Item]:
    across, down = page.numbers(codes.X_RESOLUTION), page.numbers(codes.Y_RESOLUTION)
    if len(across) == len(down) == 2 and min(across + down) > 0:
        if page.number(codes.RESOLUTION_UNIT, 2) != 1:
            yield items.RESOLUTION
        elif across[0] * down[1] != down[0] * across[1]:
            yield items.ASPECT_RATIO


def _entry_items(entries: Iterable[Entry]) -> Iterator[Item]:
    for entry in entries:
        code = entry.code
        if code in _SILENT or entry.text == codes.TIFFFILE or entry.value == b"":
            continue
        if entry.inner is not None:
            yield from _inner_items(entry)
        elif code == codes.DESCRIPTION and entry.value:
            yield from _description_items(entry.text)
        elif code == codes.GDAL_METADATA and entry.value:
            yield from _gdal_items(entry.text)
        elif code in _WHOLE:
            yield _WHOLE[code]
        elif code in codes.GEOREFERENCING:
            yield Item("the georeferencing", tag_name(code), _value(entry))
        else:
            yield Item(items.EXIF if code in codes.EXIF_TEXTS else items.TAGS, tag_name(code), _value(entry))


def _inner_items(pointer: Entry) -> Iterator[Item]:
    names = ExifTags.GPSTAGS if pointer.code == codes.GPS else ExifTags.TAGS
    for entry in pointer.inner or ():
        if entry.inner is not None:
            yield from _inner_items(entry)
        elif entry.value != b"":
            yield Item(items.EXIF, names.get(entry.code, str(entry.code)), _value(entry))


def _value(entry: Entry) -> bytes:
    if entry.value is None:
        return b"unreadable"
    return b"" if entry.code in _RENEWED else entry.text if entry.kind == ASCII else entry.value


def _description_items(text: bytes) -> Iterable[Item]:
    convention = codes.convention_of(text)
    if convention == "ome":
        return _ome_items(text)
    if convention == "imagej":
        keys = imagej.lines_of(text.decode("ascii", "ignore"))
        parts = [Item(_IMAGEJ, name_of(key.encode())) for key in keys if key not in imagej.RENEWED and "\\" not in key]
        return parts + [items.SPACING] * ("unit" in keys or "spacing" in keys)
    if convention == "shaped":
        with contextlib.suppress(ValueError):
            keys = json.loads(text) if text.startswith(b"{") else {}
            rest = [key for key in keys if key not in ("shape", "axes", "truncated")]
            return [Item("the TIFF's description", name_of(key.encode(errors="replace"))) for key in rest]
    return items.comment_items(text)


@functools.lru_cache(maxsize=1)
def _ome_items(xml: bytes) -> frozenset[Item]:
    try:
        root = ElementTree.fromstring(xml.decode(errors="replace"))
    except ElementTree.ParseError:
        return frozenset([Item(_OME, "", xml)])
    found = set()
    for element in root.iterfind(".//*"):
        name = name_of(element.tag.rpartition("}")[2].encode())
        if name == "Pixels":
            sizes = [key for key in ("PhysicalSizeX", "PhysicalSizeY", "PhysicalSizeZ") if key in element.attrib]
            found |= {Item(_OME, name_of(key.encode())) for key in element.attrib if key != "Interleaved"}
            found |= {items.SPACING} if sizes else set()
        elif name not in ("TiffData", "UUID"):
            found.add(Item(_OME, name, repr((sorted(element.items()), (element.text or "").strip())).encode()))
    return frozenset(found)


def _gdal_items(xml: bytes) -> Iterator[Item]:
    try:
        root = ElementTree.fromstring(xml)
    except (ElementTree.ParseError, LookupError, ValueError):
        yield Item(_GDAL, "", xml)
        return
    for element in root:
        name = element.get("name", element.tag)
        if name != f"{band_statistics.PREFIX}APPROXIMATE":
            value = "" if name.startswith(band_statistics.PREFIX) else repr((sorted(element.items()), element.text))
            yield Item(_GDAL, name_of(name.encode()), value.encode())
