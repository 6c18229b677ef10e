"""Write pictures as a TIFF, in the manner of the one that they came from, and always without loss."""

import functools
import io
import json
import math
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile

from ctv_torch.io import band_statistics
from ctv_torch.io.formats import Refusal
from ctv_torch.io.picture import Picture
from ctv_torch.io.tiff import codes, imagej, ome, streak, tags
from ctv_torch.io.tiff.directories import ASCII, LONG, LONG8, RATIONALS, Entry, packed
from ctv_torch.io.tiff.pages import Pages

_LARGEST_CLASSIC_BYTES = 7 << 29
_IMAGEJ_DTYPES = (np.uint8, np.uint16, np.int16, np.float32)


def as_ome(picture: Picture) -> Picture:
    """`picture`, marked to be written with an OME description."""
    return replace(picture, _extras={"ome": "", **picture._extras})


def encode(picture: Picture, file: BinaryIO, notes: list[str]) -> None:
    """Write a picture and its others, each followed by its validity mask."""
    convention, pictures = _convention(picture), [picture, *picture.others]
    stacks, description = [Pages(each, convention) for each in pictures], None
    if convention == "ome":
        try:
            description = ome.description_of(pictures, [(stack.shape, stack.axes) for stack in stacks], notes)
        except tifffile.OmeXmlError as error:
            raise Refusal(f"OME can't hold {picture.pixels.dtype} with the axes {picture.axes} ({error})") from error
    elif convention == "imagej":
        description = imagej.description_of(picture, stacks[0].shape, stacks[0].axes)
    parts = []
    for stack in stacks:
        # OME numbers the pages, so none may come between its images.
        room = stack is stacks[-1] if convention == "ome" else convention != "imagej"
        parts += [stack, *(Pages(mask, "") for mask in stack.masks() if room)]
    large = sum(part.nbytes for part in parts) > _LARGEST_CLASSIC_BYTES
    bigtiff = (large or picture._extras.get("_stored", {}).get("bigtiff", False)) and convention != "imagej"
    handle = tifffile.FileHandle(file, "wb", name="picture.tif")
    with tifffile.TiffWriter(handle, bigtiff=bigtiff, byteorder="<", ome=False) as writer:
        for part in parts:
            entries = _tags(part, writer, notes)
            if convention == "shaped":
                _describe(entries[0], _shaped(part), first=False)
            elif description and part is parts[0]:
                _describe(entries[0], description, first=True)
            if convention == "imagej":
                entries[0] += imagej.tags_of(picture)
                _write_for_imagej(part, entries, writer, large)
            else:
                _write(part, entries, writer)


def _convention(picture: Picture) -> str:
    """Who describes the stack: "imagej", "ome", tifffile's "shaped", or "" for nobody."""
    extras, stack = picture._extras, picture.axes[:-3]
    if "imagej" in extras and "ome" not in extras:
        plain = picture.alpha is None and not picture.others and picture.pixels.dtype in _IMAGEJ_DTYPES
        in_order = [letter for letter in "TZQ" if letter in stack] == list(stack)
        one_page_each = picture.colors == "grey" or (picture.colors == "rgb" and picture.pixels.dtype == np.uint8)
        if plain and (in_order or (stack == "I" and one_page_each)):
            return "imagej"
    if "ome" in extras or picture.spacing:
        return "ome"
    return "shaped" if "shaped" in extras or stack not in ("", "I") else ""


def _shaped(stack: Pages) -> bytes:
    end = None if stack.shape[-1] > 1 else -1
    facts = {"shape": stack.shape[:end], **stack.picture._extras.get("shaped", {}), "axes": stack.axes[:end]}
    return json.dumps(facts).encode()


def _describe(entries: list[Entry], description: bytes, *, first: bool) -> None:
    """A page may have two descriptions. tifffile finds its own in either place, but other readers take the first."""
    entries.insert(0 if first else len(entries), Entry(codes.DESCRIPTION, ASCII, description))


def _tags(stack: Pages, writer: Any, notes: list[str]) -> list[list[Entry]]:
    """The tags of each page, with those that describe its samples renewed."""
    picture, indices, renewed = stack.picture, list(np.ndindex(stack.shape[:-3])), []
    for index, entries in zip(indices, tags.of_pages(picture, len(indices), notes), strict=True):
        measure = functools.cache(functools.partial(stack.statistics, index))
        if any(entry.code in (*codes.SAMPLE_LIMITS, *codes.SAMPLE_EXTREMES) for entry in entries):
            entries = tags.with_extremes(entries, measure()["MINIMUM"], measure()["MAXIMUM"])
        page = []
        for entry in filter(None, map(stack.adapted, entries)):
            if entry.code == codes.GDAL_METADATA:
                entry = entry._replace(value=band_statistics.renewed(entry.text, measure)[0])
            elif entry.code == codes.DESCRIPTION and (tables := picture._extras.get("streak")):
                entry = entry._replace(value=streak.with_tables_moved(entry.text, tables, lambda x: _append(x, writer)))
            page += [entry] if entry.value else []
        renewed.append(page)
    return renewed


def _write(stack: Pages, entries: list[list[Entry]], writer: Any) -> None:
    """tifffile keeps a stack's pixels in one piece only if it writes all its pages at once, with the same tags."""
    if _are_alike(entries):
        writer.write(stack.segments(), **stack.options(), **_tag_options(entries, writer))
        return
    for index, page in zip(np.ndindex(stack.shape[:-3]), entries, strict=True):
        writer.write(stack.segments([index]), **stack.options(one_page=True), **_tag_options([page], writer))


def _write_for_imagej(stack: Pages, entries: list[list[Entry]], writer: Any, large: bool) -> None:
    """ImageJ needs the pixels in one piece. Past 4 GB, it takes them to follow the first page, and reads no other."""
    if not large:
        writer.write(stack.segments(), **stack.options(), **_tag_options(entries, writer))
        return
    indices = np.ndindex(stack.shape[:-3])
    writer.write(stack.segments([next(indices)]), **stack.options(one_page=True), **_tag_options(entries[:1], writer))
    writer.filehandle.seek(0, io.SEEK_END)
    for band in stack.segments(indices):
        writer.filehandle.write(band)


def _are_alike(entries: list[list[Entry]]) -> bool:
    first, *later = map(set, entries)
    return all(page == later[0] and page <= first for page in later)


def _tag_options(entries: list[list[Entry]], writer: Any) -> dict[str, Any]:
    """The first page's tags. Those that all pages have are repeated on each."""
    first, *later = entries
    common = set(first).intersection(*later)
    extra = [(*_for_tifffile(entry, writer), entry not in common) for entry in first]
    return {"extratags": extra, "metadata": None, "software": False, "buffersize": 8 << 20}


def _for_tifffile(entry: Entry, writer: Any) -> tuple[int | str, int, int, Any]:
    if entry.inner is None:
        return entry.code, entry.kind, entry.size, entry.numbers if entry.kind in RATIONALS else entry.value
    # tifffile can't write EXIF's directories, so they are put in the file now. It takes their tags only by name.
    offset, big = _append(b"", writer), writer.tiff.is_bigtiff
    _append(packed(entry.inner, offset, big), writer)
    return tifffile.TIFF.TAGS[entry.code], LONG8 if big else LONG, 1, offset


def _append(content: bytes, writer: Any) -> int:
    """Write at the end of the file, at an even offset, and return that."""
    handle = writer.filehandle
    handle.seek(0, io.SEEK_END)
    offset = 2 * math.ceil(handle.tell() / 2)
    handle.write(bytes(offset - handle.tell()) + content)
    return offset
