"""EXIF blocks. They are changed only in place or at their end, since a maker's notes point to fixed places in them."""

import contextlib
import io
import struct
from collections.abc import Callable

from ctv_torch.io.tiff import codes
from ctv_torch.io.tiff.directories import LONG, SHORT, Directories, Directory, Entry, packed

PREFIX = b"Exif\0\0"
_HEADER = b"II*\0\x08\0\0\0"
_ENTRY_BYTES = 12
#: A JPEG has one segment for the block.
_LARGEST_BYTES = 65_490
_THUMBNAIL_QUALITIES = (80, 60, 30)


def entries_of(block: bytes | None) -> tuple[Entry, ...]:
    """The tags of the first directory. A damaged block has none."""
    with contextlib.suppress(ValueError):
        reader = Directories(io.BytesIO(block or b""))
        return reader.at(reader.first).entries
    return ()


def block_of(entries: list[Entry]) -> bytes | None:
    """The inverse of `entries_of`."""
    return _HEADER + packed(entries, len(_HEADER)) if entries else None


def has_thumbnail(block: bytes | None) -> bool:
    """Whether the block has a second directory, which describes a small copy of the picture."""
    return _Editor(block or b"").thumbnail is not None


def upright(block: bytes) -> bytes:
    """The block of a picture that has been turned."""
    editor = _Editor(block)
    for page in editor.pages:
        editor.set(page.offset, codes.ORIENTATION, 1)
    return bytes(editor.content)


def with_size(block: bytes, height: int, width: int) -> bytes:
    """The block, with this size wherever it gave one."""
    editor = _Editor(block)
    for first in editor.pages[:1]:
        editor.set(first.offset, codes.WIDTH, width)
        editor.set(first.offset, codes.HEIGHT, height)
        if (pointer := first.get(codes.EXIF)) and pointer.inner:
            editor.set(pointer.numbers[0], codes.EXIF_WIDTH, width)
            editor.set(pointer.numbers[0], codes.EXIF_HEIGHT, height)
    return bytes(editor.content)


def with_thumbnail(block: bytes, encode: Callable[[int], bytes], height: int, width: int) -> bytes:
    """The block with a new thumbnail of this size, which `encode` gives at a quality, or with none if that can't be."""
    editor = _Editor(block)
    if (page := editor.thumbnail) is None:
        return block
    start, room = page.number(codes.THUMBNAIL_OFFSET), page.number(codes.THUMBNAIL_SIZE)
    if room and block.startswith(b"\xff\xd8", start) and start + room <= len(block):
        editor.content[start : start + room] = bytes(room)
        for thumbnail in map(encode, _THUMBNAIL_QUALITIES):
            place = start if len(thumbnail) <= room or start + room == len(block) else len(block)
            if len(thumbnail) <= room or place + len(thumbnail) <= _LARGEST_BYTES:
                editor.content[place : place + len(thumbnail)] = thumbnail
                values = {codes.THUMBNAIL_OFFSET: place, codes.THUMBNAIL_SIZE: len(thumbnail)}
                for code, value in (values | {codes.WIDTH: width, codes.HEIGHT: height}).items():
                    editor.set(page.offset, code, value)
                return bytes(editor.content)
    first = editor.pages[0]
    struct.pack_into("I", editor.content, first.offset + 2 + _ENTRY_BYTES * len(first.entries), 0)
    return bytes(editor.content)


class _Editor:
    """Changes numbers in a copy of a block. What a damaged block lacks can't mislead a viewer, and is passed over."""

    def __init__(self, block: bytes) -> None:
        self.content, self.pages = bytearray(block), list[Directory]()
        if block.startswith((b"II*\0", b"MM\0*")) and len(block) >= len(_HEADER):
            self._reader = Directories(io.BytesIO(block))
            self.pages = list(self._reader.pages())[:2]

    @property
    def thumbnail(self) -> Directory | None:
        return self.pages[1] if len(self.pages) > 1 and self.pages[1].entries else None

    def set(self, directory: int, code: int, value: int) -> None:
        entry = self._reader.at(directory).get(code)
        if entry and entry.numbers != [value]:
            short = entry.kind != LONG and value < 1 << 16
            form, numbers = ("HIHH", (SHORT, 1, value, 0)) if short else ("HII", (LONG, 1, value))
            struct.pack_into(
                self._reader.order + form, self.content, self._reader.places(directory)[code] + 2, *numbers
            )
