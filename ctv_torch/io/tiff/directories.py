"""The directories of a TIFF file or an EXIF block, with each tag's value as bytes.

tifffile and Pillow interpret the tags that they know and pass over damaged ones, so neither can copy a tag exactly.
"""

import contextlib
import io
import struct
from collections.abc import Iterable, Iterator
from typing import BinaryIO, NamedTuple

import numpy as np

from ctv_torch.io.tiff import codes

BYTE, ASCII, SHORT, LONG, UNDEFINED, DOUBLE, LONG8 = 1, 2, 3, 4, 7, 12, 16
RATIONALS = (5, 10)
#: The dtype of each of TIFF's types. A rational is two of these numbers.
_DTYPES = {1: "u1", 2: "u1", 3: "u2", 4: "u4", 5: "u4", 6: "i1", 7: "u1", 8: "i2", 9: "i4", 10: "i4", 11: "f4"}
_DTYPES |= {12: "f8", 13: "u4", 16: "u8", 17: "i8", 18: "u8"}
_SIZES = {kind: int(dtype[1]) * (2 if kind in RATIONALS else 1) for kind, dtype in _DTYPES.items()}
_LARGEST_VALUE_BYTES = 64 << 20
#: EXIF's directory may point to one more.
_DEEPEST = 2


class Entry(NamedTuple):
    """A tag. `value` is little-endian, and None if it is damaged or enormous. `inner` is the directory it points to."""

    code: int
    kind: int
    value: bytes | None
    inner: "tuple[Entry, ...] | None" = None

    @property
    def size(self) -> int:
        """The count of its values."""
        return len(self.value or b"") // _SIZES.get(self.kind, 1)

    @property
    def numbers(self) -> list:
        """Its values. A rational gives two."""
        return np.frombuffer(self.value, "<" + _DTYPES[self.kind]).tolist() if self.value else []

    @property
    def text(self) -> bytes:
        """Its value without the zeros that end a text."""
        return (self.value or b"").rstrip(b"\0")


class Directory(NamedTuple):
    """The tags of a page. `link` is the offset of the next page, or zero."""

    offset: int
    entries: tuple[Entry, ...]
    link: int

    def get(self, code: int) -> Entry | None:
        """The first entry with this code."""
        return next((entry for entry in self.entries if entry.code == code), None)

    def numbers(self, code: int) -> list:
        """The values of a tag, if there is one."""
        return entry.numbers if (entry := self.get(code)) else []

    def number(self, code: int, default: int = 0) -> int:
        """The first value of a tag of integers."""
        return value if isinstance(value := next(iter(self.numbers(code)), default), int) else default

    @property
    def is_overview(self) -> bool:
        """Whether the page is a smaller copy of another."""
        return bool(self.number(codes.SUBFILE_TYPE) & 1)

    @property
    def is_mask(self) -> bool:
        """Whether the page says which pixels of another are valid."""
        return bool(self.number(codes.SUBFILE_TYPE) & 4) or self.number(codes.PHOTOMETRIC) == 4


class Directories:
    """Reads a file's directories. `end` is how far those that were read, and their values, reach."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.size, self.end = file, file.seek(0, io.SEEK_END), 0
        # Tags may overlap, so a small file could ask for any amount of memory.
        self._allowance = 2 * self.size + (1 << 20)
        self._values: dict[tuple[int, int, int], bytes] = {}
        self._directories: dict[int, Directory] = {}
        head = self._read(0, 8)
        if head[:4] not in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            raise ValueError("it has no TIFF header")
        self.order, big = "<" if head[:1] == b"I" else ">", b"+" in head[:4]
        self._count, self._offset, self._entry = (struct.Struct(self.order + part) for part in _layout(big))
        (self.first,) = self._offset.unpack(self._read(8, 8) if big else head[4:])

    def at(self, offset: int, depth: int = 0) -> Directory:
        """The directory at an offset. It is a ValueError if there is none."""
        if offset not in self._directories:
            rows = list(self._rows(offset))
            after = offset + self._count.size + len(rows) * self._entry.size
            link = 0
            with contextlib.suppress(ValueError):  # Some writers leave out the last link.
                (link,) = self._offset.unpack(self._read(after, self._offset.size))
            self._directories[offset] = Directory(offset, tuple(self._entry_of(*row, depth) for row in rows), link)
        return self._directories[offset]

    def pages(self) -> Iterator[Directory]:
        """The chain of directories, as far as it is intact."""
        offset, seen = self.first, set()
        with contextlib.suppress(ValueError):
            while offset and offset not in seen:
                seen.add(offset)
                yield (page := self.at(offset))
                offset = page.link

    def places(self, offset: int) -> dict[int, int]:
        """Where each entry of a directory stands in the file."""
        start = offset + self._count.size
        return {row[0]: start + number * self._entry.size for number, row in enumerate(self._rows(offset))}

    def _rows(self, offset: int) -> Iterator[tuple[int, int, int, bytes]]:
        if offset < 8:
            raise ValueError("a directory lies in the header")
        (count,) = self._count.unpack(self._read(offset, self._count.size))
        if offset == self.first:  # Viewers obey what there is of a damaged EXIF block.
            count = min(count, (self.size - offset - self._count.size) // self._entry.size)
        return self._entry.iter_unpack(self._read(offset + self._count.size, count * self._entry.size))

    def _entry_of(self, code: int, kind: int, count: int, field: bytes, depth: int) -> Entry:
        try:
            size = count * _SIZES[kind]
            if code in codes.EXIF_DIRECTORIES and depth < _DEEPEST:
                # A BigTIFF's offset may still be of four bytes.
                offset = int.from_bytes(field[: max(size, 4)], "little" if self.order == "<" else "big")
                return Entry(code, LONG, offset.to_bytes(8, "little"), self.at(offset, depth + 1).entries)
            kind = UNDEFINED if code == codes.IPTC else kind  # IPTC is bytes, whatever type it declares.
            if size <= len(field):
                return Entry(code, kind, self._little_endian(field[:size], kind))
            key = (offset := self._offset.unpack(field)[0], size, kind)
            if size > _LARGEST_VALUE_BYTES:
                self.end = max(self.end, offset + size)
                return Entry(code, kind, None)
            if key not in self._values:
                self._values[key] = self._little_endian(self._read(offset, size), kind)
            return Entry(code, kind, self._values[key])
        except (KeyError, ValueError):
            return Entry(code, kind, None)

    def _little_endian(self, value: bytes, kind: int) -> bytes:
        return value if self.order == "<" else np.frombuffer(value, _DTYPES[kind]).byteswap().tobytes()

    def _read(self, offset: int, size: int) -> bytes:
        if offset + size > self.size or size > self._allowance:
            raise ValueError("a directory or a tag lies outside the file")
        self._allowance, self.end = self._allowance - size, max(self.end, offset + size)
        self._file.seek(offset)
        return self._file.read(size)


def packed(entries: Iterable[Entry], offset: int, big: bool = False) -> bytes:
    """A little-endian directory that is to stand at an even `offset`, followed by its values and inner directories."""
    count, pointer, row = (struct.Struct("<" + part) for part in _layout(big))
    kept = sorted((entry for entry in entries if entry.value), key=lambda entry: entry.code)
    table, rest = bytearray(count.pack(len(kept))), bytearray()
    start = offset + count.size + len(kept) * row.size + pointer.size
    for entry in kept:
        place, value = start + len(rest), entry.value or b""
        if entry.inner is not None:
            table += row.pack(entry.code, LONG8 if big else LONG, 1, pointer.pack(place))
            rest += packed(entry.inner, place, big)
        elif len(value) > pointer.size:
            table += row.pack(entry.code, entry.kind, entry.size, pointer.pack(place))
            rest += value + bytes(len(value) % 2)
        else:
            table += row.pack(entry.code, entry.kind, entry.size, value)
    return bytes(table + pointer.pack(0) + rest)


def _layout(big: bool) -> tuple[str, str, str]:
    """The forms of a directory's count, of an offset and of an entry."""
    return ("Q", "Q", "HHQ8s") if big else ("H", "I", "HHI4s")
