"""PNG's chunks. Pillow reduces 16-bit colour to 8 bits, and imagecodecs ignores metadata, so this joins the two."""

import io
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import PngImagePlugin

from ctv_torch.io.depth import narrowed
from ctv_torch.io.formats import Refusal
from ctv_torch.io.limits import Limits
from ctv_torch.io.picture import Picture, with_alpha_apart, with_alpha_joined
from ctv_torch.io.pillow import METRES_PER_INCH, with_metadata

Chunk = tuple[bytes, bytes]

_SIGNATURE = b"\x89PNG\r\n\x1a\n"
_KEPT = (b"cHRM", b"cICP", b"gAMA", b"sRGB", b"iTXt", b"tEXt", b"zTXt")
_XMP, _COMMENT = b"XML:com.adobe.xmp\0", b"Comment\0"
#: The colour type for each number of samples.
_COLOR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}
_FILTER_UP, _LONGEST_CHUNK = 2, 1 << 30


def decode(file: BinaryIO, limits: Limits) -> Picture:
    """The picture in a file. Palettes become RGB, and a transparent colour becomes alpha."""
    head = file.read(26)
    width, height, bits, color_type = struct.unpack(">IIBB", head[16:].ljust(10, b"\0"))
    limits.declare(width * height if head[12:16] == b"IHDR" else 0)
    chunks = list(_chunks(head + file.read()))
    if any(name == b"acTL" and int.from_bytes(data[:4]) > 1 for name, data in chunks):
        raise Refusal("animated PNG is not supported. Save the frames as a TIFF stack")
    # libpng warns about metadata that it dislikes, so it sees only what defines the pixels.
    needed = (chunk for chunk in chunks if chunk[0] in (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND"))
    samples = np.atleast_3d(imagecodecs.png_decode(_joined(needed)))
    kept = [
        (name, data) for name, data in chunks if name in _KEPT and not data.startswith((_XMP, b"Raw profile type exif"))
    ]
    white = 2**bits - 1 if bits < 8 and color_type == 0 and samples.shape[2] == 1 else None
    picture = with_alpha_apart(samples, white=white, _extras={"png_chunks": kept})
    # Pillow stops reading at the pixels, but metadata may follow them.
    described = [chunk for chunk in chunks if chunk[0] not in (b"IDAT", b"IEND", b"fcTL", b"fdAT", b"acTL")]
    with PngImagePlugin.PngImageFile(io.BytesIO(_joined([*described, (b"IDAT", b"")]))) as image:
        return with_metadata(picture, image)


def encode(picture: Picture, file: BinaryIO, notes: list[str]) -> None:
    """Write a grey or RGB picture. On smooth images, one filter and libdeflate match libpng's size in far less time."""
    samples = with_alpha_joined(picture)
    height, width, count = samples.shape
    if count == 1 and picture.white in (1, 3, 15):
        bits = picture.white.bit_length()
        rows = np.packbits(np.unpackbits(narrowed(samples, picture.white), -1)[..., -bits:].reshape(height, -1), -1)
    else:
        bits = 8 * samples.itemsize
        rows = np.ascontiguousarray(samples, samples.dtype.newbyteorder(">")).reshape(height, -1).view(np.uint8)
    filtered = np.empty((height, 1 + rows.shape[1]), np.uint8)
    filtered[:, 0], filtered[:, 1:] = _FILTER_UP, rows
    filtered[1:, 1:] -= rows[:-1]
    stream = bytes(imagecodecs.deflate_encode(filtered))  # type: ignore[arg-type]
    header = struct.pack(">IIBBBBB", width, height, bits, _COLOR_TYPES[count], 0, 0, 0)
    data = [(b"IDAT", stream[start : start + _LONGEST_CHUNK]) for start in range(0, len(stream), _LONGEST_CHUNK)]
    file.write(_joined([(b"IHDR", header), *_metadata(picture), *data, (b"IEND", b"")]))


def _metadata(picture: Picture) -> Iterator[Chunk]:
    yield from picture._extras.get("png_chunks", ())
    if picture.icc_profile:
        yield b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc_profile)
    if picture.exif:
        yield b"eXIf", picture.exif
    if picture.xmp:
        yield b"iTXt", _XMP + bytes(4) + picture.xmp
    if comment := picture._extras.get("comment"):
        yield b"tEXt", _COMMENT + comment.replace(b"\0", b"")
    if picture.dpi:
        yield b"pHYs", struct.pack(">IIB", *(round(dots / METRES_PER_INCH) for dots in picture.dpi), 1)


def _chunks(content: bytes) -> Iterator[Chunk]:
    start, name = len(_SIGNATURE), b""
    while name != b"IEND":
        size, name = int.from_bytes(content[start : start + 4]), content[start + 4 : start + 8]
        data = content[start + 8 : start + 8 + size]
        if start + size + 12 > len(content):
            raise ValueError("it ends too early")
        if content[start : start + size + 12] != _chunk(name, data):
            raise ValueError("a checksum is wrong")
        yield name, data
        start += size + 12


def _joined(chunks: Iterable[Chunk]) -> bytes:
    return _SIGNATURE + b"".join(_chunk(*chunk) for chunk in chunks)


def _chunk(name: bytes, data: bytes) -> bytes:
    return len(data).to_bytes(4) + name + data + zlib.crc32(data, zlib.crc32(name)).to_bytes(4)
