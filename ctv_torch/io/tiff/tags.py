"""A TIFF's tags as the fields and extras of a picture, and back. A tag that isn't known is copied, if that is safe."""

import struct
from collections.abc import Iterable
from typing import Any

import tifffile

from ctv_torch.io import exif
from ctv_torch.io.picture import Picture
from ctv_torch.io.tiff import codes
from ctv_torch.io.tiff.directories import ASCII, BYTE, DOUBLE, LONG, SHORT, UNDEFINED, Directory, Entry
from ctv_torch.io.tiff.series import Series

_UNITS_PER_INCH = {2: 1.0, 3: 2.54}
_NEVER_COPIED = codes.ENCODING | codes.BOUND_TO_FILE | {*codes.RESOLUTION, codes.IMAGEJ_SIZES, codes.IMAGEJ_BLOCKS}
_IN_EXIF = (*codes.EXIF_TEXTS, codes.EXIF, codes.GPS)
_IN_FIELDS = (*_IN_EXIF, codes.XMP, codes.ICC_PROFILE, codes.DESCRIPTION)
_OF_MAPS = (*codes.GEOREFERENCING, codes.GDAL_METADATA, codes.NO_DATA)
#: The vendors whose layouts readers recognise only by tags that are never copied.
_KNOWN_BY_BOUND_TAGS = ("fluoview", "lsm", "mdgel", "nih", "sis", "stk")
#: Makers' notes that start like this count their offsets from their own start, so they can be moved.
_MOVABLE_NOTES = (b"Apple iOS", b"FUJIFILM", b"Nikon\0\2", b"OLYMPUS\0", b"OM SYSTEM", b"PENTAX \0")


def metadata(series: Series, pages: list[Directory], file_size: int) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of a `Picture`, and its extras.

    The extra "tags" has the rest of each page's tags, and "repeated" names those of the fields that every page had.
    """
    first, *later = ([x for x in page.entries if _can_copy(x, series, page, file_size)] for page in pages)
    first = [x for x in first if not (x.code == codes.DESCRIPTION and codes.convention_of(x.text))]
    in_fields = {entry.code: entry for entry in reversed(first) if entry.code in _IN_FIELDS}
    repeated = {entry for entry in in_fields.values() if all(entry in page for page in later)}
    own = [[x for x in first if x not in in_fields.values()], *([x for x in y if x not in repeated] for y in later)]
    dots, scale = resolution(pages[0]), _UNITS_PER_INCH.get(pages[0].number(codes.RESOLUTION_UNIT, 2))
    values = {code: entry.value for code, entry in in_fields.items()}
    fields = {
        "dpi": (dots[0] * scale, dots[1] * scale) if dots and scale else None,
        "icc_profile": values.get(codes.ICC_PROFILE),
        "xmp": values.get(codes.XMP),
        "exif": exif.block_of([entry for code, entry in in_fields.items() if code in _IN_EXIF]),
    }
    return fields, {
        "tags": own,
        "repeated": {entry.code for entry in repeated},
        "comment": (values.get(codes.DESCRIPTION) or b"").rstrip(b"\0"),
        "georeferencing": any(entry.code in _OF_MAPS for entry in first),
        "no_data": no_data(pages[0].get(codes.NO_DATA)),
    }


def resolution(page: Directory) -> tuple[float, float] | None:
    """The pixels per unit, across and down."""
    across, down = page.numbers(codes.X_RESOLUTION), page.numbers(codes.Y_RESOLUTION)
    if len(across) == len(down) == 2 and all(isinstance(x, int) and x > 0 for x in across + down):
        return across[0] / across[1], down[0] / down[1]
    return None


def no_data(tag: Entry | None) -> float | None:
    """The value that marks pixels without data, as GDAL declares it."""
    try:
        return float(tag.text.replace(b",", b".")) if tag else None
    except ValueError:
        return None


def of_pages(picture: Picture, count: int, notes: list[str]) -> list[list[Entry]]:
    """The tags of each of `count` pages, apart from the encoding, the resolution and the stack's description."""
    extras = picture._extras
    fields = {x.code: x for x in exif.entries_of(picture.exif) if x.value and x.code not in _NEVER_COPIED}
    fields.pop(codes.ORIENTATION, None)
    for code, kind, value in (
        (codes.DESCRIPTION, ASCII, extras.get("comment")),
        (codes.XMP, BYTE, picture.xmp),
        (codes.ICC_PROFILE, UNDEFINED, picture.icc_profile),
    ):
        fields |= {code: Entry(code, kind, value)} if value else {}
    if (title := fields.get(codes.DESCRIPTION)) and codes.convention_of(title.text):
        del fields[codes.DESCRIPTION]  # Readers would take it for the layout of the pages.
    for entry in fields.get(codes.EXIF, Entry(0, 0, None)).inner or ():
        if entry.code == codes.MAKER_NOTE and not entry.text.startswith(_MOVABLE_NOTES):
            notes.append("the maker's notes in the EXIF data had to be moved, so some of them may be unreadable")
    first, *later = extras.get("tags") or [[]]
    first = [entry for entry in first if entry.code not in fields or entry.code == codes.DESCRIPTION]
    if len(later) != count - 1:
        later = [[entry for entry in first if later and all(entry in page for page in later)]] * (count - 1)
    repeated = [entry for code, entry in fields.items() if code in extras.get("repeated", ())]
    return [[*fields.values(), *first], *([*repeated, *page] for page in later)]


def with_extremes(entries: Iterable[Entry], least: list[float], greatest: list[float]) -> list[Entry]:
    """The tags of a page whose bands now span these values."""

    def renewed(entry: Entry) -> Entry:
        if entry.code in codes.SAMPLE_EXTREMES:
            values = least if entry.code == codes.SAMPLE_EXTREMES[0] else greatest
            return Entry(entry.code, DOUBLE, struct.pack(f"<{len(values)}d", *values))
        if entry.code in codes.SAMPLE_LIMITS and entry.kind == SHORT and 0 <= min(least) <= max(greatest) < 1 << 16:
            bound, values = (min, least) if entry.code == codes.SAMPLE_LIMITS[0] else (max, greatest)
            widened = [round(bound(old, *values)) for old in entry.numbers]
            return entry._replace(value=struct.pack(f"<{len(widened)}H", *widened))
        return entry

    return [renewed(entry) for entry in entries]


def _can_copy(entry: Entry, series: Series, page: Directory, file_size: int) -> bool:
    code = entry.code
    if not entry.value or entry.kind > DOUBLE or code in _NEVER_COPIED or entry.text == codes.TIFFFILE:
        return False
    known_by_texts = series.is_vendors and series.kind not in _KNOWN_BY_BOUND_TAGS
    if known_by_texts and code not in (*_OF_MAPS, codes.ICC_PROFILE, codes.EXIF, codes.GPS):
        # Readers would recognise the vendor's layout by its texts or private tags, and would look for it in vain.
        return code < codes.FIRST_PRIVATE and code not in (codes.DESCRIPTION, codes.SOFTWARE)
    if code == codes.DESCRIPTION:  # Bio-Formats puts ImageJ's description on the later pages of an OME file.
        return codes.convention_of(entry.text) in ("", "imagej" if series.kind == "ome" else "")
    if code == codes.COLOR_MAP:
        return page.number(codes.PHOTOMETRIC) != tifffile.PHOTOMETRIC.PALETTE
    may_be_offset = entry.kind == LONG and entry.size == 1 and 8 <= entry.numbers[0] < file_size
    return not (may_be_offset and code not in tifffile.TIFF.TAGS)
