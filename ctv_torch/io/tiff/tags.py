"""The tags of a TIFF page that survive: resolution, colour profile, EXIF, XMP and georeferencing."""

import io
import struct
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
from PIL import ExifTags, Image, TiffImagePlugin

from ctv_torch.io.orientation import EXIF_PREFIX
from ctv_torch.io.picture import Picture

#: A tag as tifffile writes it: its code or name, type, count and value, and whether only the first page has it.
Tag = tuple[int | str, int, int, Any, bool]

_BYTE, _ASCII, _LONG, _UNDEFINED = 1, 2, 4, 7
_DESCRIPTION, _XMP, _ICC_PROFILE, _NO_DATA = 270, 700, 34675, 42113
#: GeoTIFF's tags, GDAL's two, and the coefficients of a satellite's camera model.
_GEOREFERENCING = (33550, 33922, 34264, 34735, 34736, 34737, 42112, _NO_DATA, 50844)
#: The white point, the primaries and IPTC.
_OTHERS = (318, 319, 33723)
#: The tags that TIFF shares with EXIF's first directory, and EXIF's two further directories.
_WORDS = (271, 272, 306, 315, 33432)
_DIRECTORIES = {ExifTags.IFD.Exif: "ExifTag", ExifTags.IFD.GPSInfo: "GPSTag"}
_UNITS_PER_INCH = {2: 1.0, 3: 2.54}


def metadata(page: Any, file: BinaryIO) -> tuple[dict[str, Any], dict[str, Any]]:
    """The fields of a `Picture`, and its extras."""
    dots, scale = resolution(page), _UNITS_PER_INCH.get(page.resolutionunit)
    fields = {
        "dpi": (dots[0] * scale, dots[1] * scale) if dots and scale else None,
        "icc_profile": _raw(page, _ICC_PROFILE, file),
        "xmp": _raw(page, _XMP, file),
        "exif": _exif(page, file),
    }
    extras = {"georeferencing": _copied(page, _GEOREFERENCING, file), "tiff": _copied(page, _OTHERS, file)}
    return fields, extras | {"no_data": no_data(page)}


def check_whole(page: Any, file: BinaryIO) -> None:
    """tifffile passes over a tag whose value was cut off, and a stack without its description would be misread."""
    layout = page.parent.tiff
    file.seek(page.offset)
    (count,) = struct.unpack(layout.tagnoformat, file.read(layout.tagnosize))
    codes = {struct.unpack_from(layout.tagformat1, file.read(layout.tagsize))[0] for _ in range(count)}
    if lost := codes.intersection((_DESCRIPTION, _ICC_PROFILE, *_GEOREFERENCING)).difference(page.tags.keys()):
        raise ValueError(f"its tag {min(lost)} can't be read")


def resolution(page: Any) -> tuple[float, float] | None:
    """The pixels per unit, across and down."""
    ratios = [page.tags.valueof(name) for name in ("XResolution", "YResolution")]
    if all(isinstance(ratio, tuple) and len(ratio) == 2 and min(ratio) > 0 for ratio in ratios):
        return ratios[0][0] / ratios[0][1], ratios[1][0] / ratios[1][1]
    return None


def no_data(page: Any) -> float | None:
    """The value that marks pixels without data, as GDAL declares it."""
    try:
        return float(page.tags.valueof(_NO_DATA).replace(",", "."))
    except (AttributeError, TypeError, ValueError):
        return None


def extra_tags(picture: Picture, writer: Any, bigtiff: bool) -> Iterator[Tag]:
    """The tags for a picture's first page. tifffile can't write EXIF's directories, so they are put in the file now."""
    yield from picture._extras.get("georeferencing", ())
    yield from picture._extras.get("tiff", ())
    if picture.xmp:
        yield _XMP, _BYTE, len(picture.xmp), picture.xmp, True
    exif = _parsed_exif(picture)
    for code in _WORDS:
        if isinstance(text := exif.get(code), str):
            yield code, _ASCII, 0, text.encode("latin-1", "replace"), True
    for code, name in _DIRECTORIES.items():
        if entries := _directory(exif, code):
            header = b"II+\0\x08\0\0\0" + bytes(8) if bigtiff else b"II*\0" + bytes(4)
            directory = TiffImagePlugin.ImageFileDirectory_v2(header, group=code)
            directory.update(entries)
            writer.filehandle.seek(0, io.SEEK_END)
            writer.filehandle.write(bytes(writer.filehandle.tell() % 2))
            offset = writer.filehandle.tell()
            writer.filehandle.write(directory.tobytes(offset))
            yield name, 16 if bigtiff else _LONG, 1, offset, True


def with_usable_exif(picture: Picture, notes: list[str]) -> Picture:
    """Other formats hold EXIF as it is, but for a TIFF it must be taken apart and put together again."""
    try:
        with warnings.catch_warnings(action="error"):
            _parsed_exif(picture).tobytes()
    except Exception:  # Pillow raises nearly every type on a damaged block.
        notes.append("the EXIF data is damaged, so it was left out")
        return replace(picture, exif=None)
    return picture


def exif_description(picture: Picture) -> bytes | None:
    """The title in a picture's EXIF block."""
    text = _parsed_exif(picture).get(ExifTags.Base.ImageDescription)
    return text.encode("latin-1", "replace") if isinstance(text, str) else None


def _parsed_exif(picture: Picture) -> Image.Exif:
    exif = Image.Exif()
    exif.load(picture.exif or b"")
    return exif


def _directory(exif: Image.Exif, code: int) -> Mapping[int, Any]:
    """A directory's entries, without the one that points to yet another."""
    return {tag: value for tag, value in exif.get_ifd(code).items() if tag != ExifTags.IFD.Interop}


def _exif(page: Any, file: BinaryIO) -> bytes | None:
    if not any(code in page.tags for code in (*_WORDS, *_DIRECTORIES)):
        return None
    stored, kept = Image.Exif(), Image.Exif()
    stored.endian, stored.bigtiff = page.parent.byteorder, page.parent.is_bigtiff
    stored.load_from_fp(file, page.offset)
    kept.update({code: stored[code] for code in _WORDS if code in stored})
    kept.update({code: entries for code in _DIRECTORIES if (entries := _directory(stored, code))})
    return kept.tobytes().removeprefix(EXIF_PREFIX) if kept else None


def _raw(page: Any, code: int, file: BinaryIO) -> bytes | None:
    if (tag := page.tags.get(code)) is None:
        return None
    file.seek(tag.valueoffset)
    return file.read(tag.valuebytecount)


def _copied(page: Any, codes: tuple[int, ...], file: BinaryIO) -> list[Tag]:
    """Tags as they are stored, in the byte order that we write. IPTC is bytes, whatever type it declares."""
    tags: list[Tag] = []
    for code in codes:
        if content := _raw(page, code, file):
            tag = page.tags[code]
            kind, count = (_UNDEFINED, len(content)) if code == 33723 else (int(tag.dtype), tag.count)
            if kind not in (_BYTE, _ASCII, _UNDEFINED):
                number = np.dtype(page.parent.byteorder + tag.dataformat[-1])
                content = np.frombuffer(content, number).astype(number.newbyteorder("<")).tobytes()
            tags.append((code, kind, count, content, True))
    return tags
