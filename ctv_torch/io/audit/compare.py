"""Compare what a picture's file held with what its result holds."""

import struct
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import BinaryIO

from ctv_torch.io import formats
from ctv_torch.io.audit import containers, items, tiff
from ctv_torch.io.audit.items import Item
from ctv_torch.io.picture import Picture

_LISTERS: dict[formats.Format, Callable[[BinaryIO], Iterable[Item]]] = {
    formats.PNG: containers.png_items,
    formats.JPEG: containers.jpeg_items,
    formats.TIFF: tiff.file_items,
    formats.WEBP: containers.webp_items,
    formats.GIF: containers.gif_items,
    formats.BMP: containers.bmp_items,
    formats.PNM: containers.pnm_items,
    formats.NPY: containers.npy_items,
}
_PARTS_NAMED = 12


def with_inventory(picture: Picture, file: BinaryIO, kind: formats.Format) -> Picture:
    """The picture that was read from a file, with the list of what that holds besides the picture's public fields.

    Those are listed when they are written, so that it is no loss if the user clears one. A decoder may have given each
    of several pictures its share as the extra "_held", and have named in "_used" what it has turned into pixels.
    """
    pictures = [picture, *picture.others]
    held = [set(each._extras.get("_held", ())) for each in pictures]
    held[0] |= _contents(file, kind).difference(*held)
    first, *others = (
        replace(each, _extras={**each._extras, "_held": own - _in_fields(each) - picture._extras.get("_used", set())})
        for each, own in zip(pictures, held, strict=True)
    )
    return replace(first, others=tuple(others))


def losses(picture: Picture, file: BinaryIO, kind: formats.Format) -> list[str]:
    """A note that names all that the picture or its source held, and that the file written from it doesn't."""
    wanted = set[Item]().union(*(_in_fields(x) | x._extras.get("_held", set()) for x in (picture, *picture.others)))
    if not wanted:
        return []
    written, lost = _contents(file, kind), defaultdict[str, dict[str, None]](dict)
    for item in sorted(wanted - written):
        lost[item.topic][item.part] = None
    partly = {items.TAGS, items.CHUNKS, items.SEGMENTS} | {item.topic for item in written}
    phrases = [_phrase(topic, list(filter(None, parts)), topic in partly) for topic, parts in lost.items()]
    return [f"left out {'; '.join(phrases)}"] if phrases else []


def _contents(file: BinaryIO, kind: formats.Format) -> set[Item]:
    file.seek(0)
    found = set[Item]()
    try:
        found.update(_LISTERS[kind](file))
    except (ValueError, IndexError, OverflowError, RecursionError, struct.error):
        found.add(Item("metadata that can't be read"))
    return found


def _in_fields(picture: Picture) -> set[Item]:
    fields = {items.PROFILE: picture.icc_profile, items.XMP: picture.xmp}
    fields |= {items.RESOLUTION: picture.dpi, items.SPACING: picture.spacing}  # type: ignore[dict-item]
    return {item for item, value in fields.items() if value} | tiff.exif_items(picture.exif or b"")


def _phrase(topic: str, parts: list[str], partly: bool) -> str:
    if not (parts and partly):
        return f"part of {topic}" if partly else topic
    names = ", ".join(parts[:_PARTS_NAMED]) + f" and {len(parts) - _PARTS_NAMED} more" * (len(parts) > _PARTS_NAMED)
    return f"{topic} {names}" if topic in (items.TAGS, items.CHUNKS, items.SEGMENTS) else f"{names} from {topic}"
