"""How ImageJ describes a stack: lines of `key=value` in Java's escapes, and a tag of labels, colours and regions.

The versions of tifffile differ in what they escape and add, so both are passed on as they were written.
"""

import itertools
import math
import re
import struct
from collections.abc import Iterator
from typing import Any

import numpy as np

from ctv_torch.io.picture import Picture
from ctv_torch.io.tiff import codes, units
from ctv_torch.io.tiff.directories import BYTE, LONG, Directory, Entry

#: The keys that are written anew, from the picture.
RENEWED = ("ImageJ", "SCIFIO", "images", "channels", "slices", "frames", "spacing", "unit")
_SIZE_KEYS = {"C": "channels", "Q": "channels", "Z": "slices", "T": "frames"}
#: The blocks of UTF-16 or of doubles, with the bytes of a number. The others have one byte order in every file.
_NUMBER_BYTES = {b"info": 2, b"labl": 2, b"prop": 2, b"rang": 8}
_LITTLE_ENDIAN, _BIG_ENDIAN = b"JIJI", b"IJIJ"


def lines_of(description: str) -> dict[str, str]:
    """Each key with its value, still escaped."""
    pairs = (line.partition("=") for line in re.split(r"[\r\n]", description.rstrip("\0")))
    return {key.strip(): value.strip() for key, _, value in pairs if key.strip()}


def described(description: str, page: Directory, dots: tuple[float, float] | None) -> tuple[dict[str, Any], Any]:
    """The fields of a `Picture` with these pixels per unit, and what `description_of` and `tags_of` need."""
    lines = lines_of(description)
    unit = _unescaped(lines.get("unit", "")) or None
    spacing = {"Y": 1 / dots[1], "X": 1 / dots[0]} if dots and "unit" in lines else {}
    if "spacing" in lines or spacing:
        spacing = {"Z": abs(_depth(lines)), **spacing}
    spacing = {axis: size * _scale(lines, axis, unit) for axis, size in spacing.items()}
    return {"spacing": units.usable(spacing), "unit": unit}, {"lines": lines, "blocks": list(blocks_of(page))}


def description_of(picture: Picture, shape: tuple[int, ...], axes: str) -> bytes:
    """The description of a picture that is stored with this shape, whose axes end in "YXS"."""
    old = picture._extras["imagej"]["lines"]
    sizes = {_SIZE_KEYS[axis]: size for axis, size in zip(axes, shape, strict=True) if axis in _SIZE_KEYS and size > 1}
    lines = {"ImageJ": old.get("ImageJ", "1.11a"), "images": math.prod(shape[:-3]), **sizes}
    lines |= {key: value for key, value in old.items() if key not in RENEWED or (key == "spacing" and picture.spacing)}
    lines |= {"hyperstack": "true"} if len(sizes) > 1 else {}
    lines |= {"unit": picture.unit.replace("\\", "\\u005C")} if picture.unit else {}
    for axis in picture.spacing:
        if math.isnan(_scale(old, axis, picture.unit)):
            lines.pop(f"{axis.lower()}unit")
    if "Z" in picture.spacing and not math.isclose(depth := _own_size(picture, "Z"), abs(_depth(old))):
        lines["spacing"] = depth
    return "".join(f"{_escaped(key)}={_escaped(str(value))}\n" for key, value in lines.items()).encode()


def resolution_of(picture: Picture) -> tuple[float, float]:
    """The pixels per unit, across and down."""
    return 1 / picture.spacing["X"], 1 / _own_size(picture, "Y")


def blocks_of(page: Directory) -> Iterator[tuple[bytes, bytes]]:
    """The type and the little-endian content of each block in ImageJ's tag. A damaged tag has none."""
    tag, sizes = page.get(codes.IMAGEJ_BLOCKS), page.numbers(codes.IMAGEJ_SIZES)
    content = (tag and tag.value) or b""
    if content[:4] not in (_LITTLE_ENDIAN, _BIG_ENDIAN) or not all(isinstance(x, int) and x >= 0 for x in sizes):
        return
    if not sizes or sum(sizes) > len(content) or sizes[0] % 8 != 4:
        return
    order = "<" if content.startswith(_LITTLE_ENDIAN) else ">"
    header = struct.iter_unpack(order + "II", content[4 : sizes[0]])
    names = (name.to_bytes(4) for name, count in header for _ in range(count))
    for name, (start, stop) in zip(names, itertools.pairwise(itertools.accumulate(sizes)), strict=False):
        block, width = content[start:stop], _NUMBER_BYTES.get(name, 1) if order == ">" else 1
        yield name, np.frombuffer(block, f"u{width}", len(block) // width).byteswap().tobytes()


def tags_of(picture: Picture) -> list[Entry]:
    """The two tags that hold the blocks."""
    if not (blocks := picture._extras["imagej"]["blocks"]):
        return []
    groups = itertools.groupby(name for name, _ in blocks)
    header = b"".join(struct.pack("<II", int.from_bytes(name), len(list(group))) for name, group in groups)
    parts = [_LITTLE_ENDIAN + header, *(block for _, block in blocks)]
    sizes = struct.pack(f"<{len(parts)}I", *map(len, parts))
    return [Entry(codes.IMAGEJ_SIZES, LONG, sizes), Entry(codes.IMAGEJ_BLOCKS, BYTE, b"".join(parts))]


def _depth(lines: dict[str, str]) -> float:
    """ImageJ leaves a depth of one unit unsaid."""
    try:
        return float(lines.get("spacing", 1))
    except ValueError:
        return math.nan


def _scale(lines: dict[str, str], axis: str, unit: str | None) -> float:
    """How many of `unit` make the unit of an axis, which may have its own `yunit` or `zunit`."""
    own = lines.get(f"{axis.lower()}unit") if axis in "YZ" else None
    return units.ratio(_unescaped(own), unit) if own and unit else 1.0


def _own_size(picture: Picture, axis: str) -> float:
    scale = _scale(picture._extras["imagej"]["lines"], axis, picture.unit)
    return float(f"{picture.spacing[axis] / (1 if math.isnan(scale) else scale):.15g}")


def _unescaped(value: str) -> str:
    text = re.sub(r"\\u([\dA-Fa-f]{4})", lambda code: chr(int(code[1], 16)), value)
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def _escaped(text: str) -> str:
    """Printable ASCII, so that no value can start a line of its own."""

    def escape(match: re.Match[str]) -> str:
        return "\\u" + match[0].encode("utf-16-be", "surrogatepass").hex(" ", 2).upper().replace(" ", "\\u")

    return re.sub(r"[^ -~]", escape, text)
