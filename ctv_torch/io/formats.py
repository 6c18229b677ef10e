"""The file formats: how each is recognised, and what it can hold."""

import re
from pathlib import Path
from typing import NamedTuple


class Refusal(ValueError):
    """Why a file that may well be intact can't be read or written. The caller adds its name."""


class Format(NamedTuple):
    """One format. `holds` names the pixels that it can store besides one grey or RGB image of 8 bits."""

    name: str
    suffixes: tuple[str, ...]
    signature: bytes
    holds: frozenset[str]
    longest_side: int = 2**31 - 1


def _holds(words: str) -> frozenset[str]:
    return frozenset(words.split())


_ANY_ARRAY = "16-bit any-dtype bands stack"

PNG = Format("PNG", (".png",), rb"\x89PNG", _holds("16-bit alpha"))
JPEG = Format("JPEG", (".jpg", ".jpeg"), rb"\xff\xd8", _holds("cmyk"), 65500)
TIFF = Format(
    "TIFF", (".tif", ".tiff"), rb"II[*+]\0|MM\0[*+]", _holds(f"white alpha cmyk premultiplied others {_ANY_ARRAY}")
)
WEBP = Format("WebP", (".webp",), rb"RIFF....WEBP", _holds("alpha animation"), 16383)
GIF = Format("GIF", (".gif",), rb"GIF8[79]a", _holds("alpha animation"), 65535)
BMP = Format("BMP", (".bmp",), rb"BM.{12}[\x0c\x10\x28\x34\x38\x40\x6c\x7c]\0\0\0", _holds("alpha"))
PNM = Format("PNM", (".pnm", ".pbm", ".pgm", ".ppm"), rb"P[1-6]\s*(#|\s\d)", _holds("16-bit white"))
NPY = Format("NPY", (".npy",), rb"\x93NUMPY", _holds(_ANY_ARRAY))

FORMATS = (PNG, JPEG, TIFF, WEBP, GIF, BMP, PNM, NPY)
BY_SUFFIX = {suffix: kind for kind in FORMATS for suffix in kind.suffixes}
NAMES = "PNG, JPEG, TIFF, WebP, GIF, BMP, PNM or NPY"
#: A file is recognised by this many of its first bytes.
HEAD_BYTES = 32


def recognise(head: bytes) -> Format | None:
    """The format of a file that starts like this."""
    return next((kind for kind in FORMATS if re.match(kind.signature, head, re.DOTALL)), None)


def format_of(path: Path) -> Format | None:
    """The format of a file's content, if it is a regular file that can be read."""
    try:
        if not path.is_file():
            return None
        with path.open("rb") as file:
            return recognise(file.read(HEAD_BYTES))
    except OSError:
        return None


def format_for(path: Path) -> Format:
    """The format that a file of this name is written in."""
    if path.suffix.lower() not in BY_SUFFIX:
        raise Refusal(f"the output's name must end in {', '.join(BY_SUFFIX)}")
    return BY_SUFFIX[path.suffix.lower()]
