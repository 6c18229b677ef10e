"""PNG's chunks. Pillow reduces 16-bit colour to 8 bits, and imagecodecs ignores metadata, so this joins the two."""

import contextlib
import struct
import zlib
from collections.abc import Iterable, Iterator
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from ctv_torch.io import exif
from ctv_torch.io.depth import narrowed
from ctv_torch.io.formats import Refusal
from ctv_torch.io.limits import Limits
from ctv_torch.io.picture import Picture, with_alpha_apart, with_alpha_joined
from ctv_torch.io.pillow import METRES_PER_INCH, with_metadata

Chunk = tuple[bytes, bytes]

SIGNATURE = b"\x89PNG\r\n\x1a\n"
TEXTS = (b"iTXt", b"tEXt", b"zTXt")
#: The background colour and the significant bits, whose form depends on the pixels'.
RENEWED = (b"bKGD", b"sBIT")
#: The chunks that stay true of other pixels, although their names don't say that they are safe to copy.
_KEPT = (b"cHRM", b"cICP", b"cLLI", b"gAMA", b"mDCV", b"pCAL", b"sCAL", b"sPLT", b"sRGB", b"sTER", b"tIME")
_RAW_EXIF, _LONGEST_INFLATED = b"Raw profile type exif\0", 256 << 20
_XMP, _COMMENT = b"XML:com.adobe.xmp\0", b"Comment\0"
#: The colour type for each number of samples.
_COLOR_TYPES = {1: 0, 2: 4, 3: 2, 4: 6}
_FILTER_UP, _LONGEST_CHUNK = 2, 1 << 30


def decode(file: BinaryIO, limits: Limits) -> Picture:
    """The picture in a file. Palettes become RGB or grey, and a transparent colour becomes alpha."""
    head = file.read(26)
    width, height, bits, color_type = struct.unpack(">IIBB", head[16:].ljust(10, b"\0"))
    limits.declare(width * height if head[12:16] == b"IHDR" else 0)
    chunks = list(chunks_of(head + file.read()))
    if any(name == b"acTL" and int.from_bytes(data[:4]) > 1 for name, data in chunks):
        raise Refusal("animated PNG is not supported. Save the frames as a TIFF stack")
    # libpng warns about metadata that it dislikes, so it sees only what defines the pixels.
    needed = (chunk for chunk in chunks if chunk[0] in (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND"))
    samples = np.atleast_3d(imagecodecs.png_decode(_joined(needed)))
    found = dict(reversed(chunks))
    palette = np.frombuffer(found[b"PLTE"], np.uint8).reshape(-1, 3) if color_type == 3 else None
    if palette is not None and (palette == palette[:, :1]).all() and b"iCCP" not in found:
        samples = np.ascontiguousarray(samples[..., 2:])
    white = 2**bits - 1 if bits < 8 and color_type == 0 and samples.shape[2] == 1 else None
    extras = {
        "png_chunks": [chunk for chunk in chunks if _is_copied(*chunk)],
        "profile_name": found.get(b"iCCP", b"")[:79].partition(b"\0")[0],
        "background": _background(found.get(b"bKGD", b""), palette, bits),
        "significant_bits": (samples.dtype, list(found.get(b"sBIT", b"")), color_type > 3),
    }
    return with_metadata(with_alpha_apart(samples, white=white, _extras=extras), _info(chunks))


def role_of(name: bytes, data: bytes) -> str:
    """The field of a `Picture` that a chunk holds, or ""."""
    if name == b"eXIf" or (name in TEXTS and data.startswith(_RAW_EXIF)):
        return "exif"
    return "xmp" if name in TEXTS and data.startswith(_XMP) else "icc_profile" if name == b"iCCP" else ""


def exif_of(name: bytes, data: bytes) -> bytes:
    """The EXIF block in a chunk, which is empty if that is damaged. ImageMagick writes it as hexadecimal text."""
    with contextlib.suppress(ValueError):
        block = data if name == b"eXIf" else bytes.fromhex(b"".join(_content(name, data).split()[2:]).decode())
        return block.removeprefix(exif.PREFIX)
    return b""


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
    file.write(_joined([(b"IHDR", header), *_metadata(picture), *_renewed(picture, bits), *data, (b"IEND", b"")]))


def _metadata(picture: Picture) -> Iterator[Chunk]:
    yield from (chunk for chunk in picture._extras.get("png_chunks", ()) if not (picture.dpi and chunk[0] == b"pHYs"))
    if picture.icc_profile:
        yield (
            b"iCCP",
            (picture._extras.get("profile_name") or b"ICC profile") + b"\0\0" + zlib.compress(picture.icc_profile),
        )
    if picture.exif:
        yield b"eXIf", picture.exif
    if picture.xmp:
        yield b"iTXt", _XMP + bytes(4) + picture.xmp
    if comment := picture._extras.get("comment"):
        yield b"tEXt", _COMMENT + comment.replace(b"\0", b"")
    if picture.dpi:
        yield b"pHYs", struct.pack(">IIB", *(round(dots / METRES_PER_INCH) for dots in picture.dpi), 1)


def _renewed(picture: Picture, bits: int) -> Iterator[Chunk]:
    channels = picture.pixels.shape[-1]
    if background := picture._extras.get("background"):
        color = background if channels == 3 else [sum(background) / 3]
        yield b"bKGD", struct.pack(f">{channels}H", *(round(share * (2**bits - 1)) for share in color))
    dtype, old, had_alpha = picture._extras.get("significant_bits", (None, [], False))
    if len(old) > had_alpha and dtype == picture.pixels.dtype:
        colors, alpha = (old[:-1], old[-1]) if had_alpha else (old, bits)
        new = (colors if len(colors) == channels else [max(colors)] * channels) + [alpha] * (picture.alpha is not None)
        yield b"sBIT", bytes(min(count, bits) for count in new)


def _is_copied(name: bytes, data: bytes) -> bool:
    """A small last letter says that a chunk doesn't depend on the pixels. A resolution with a unit becomes `dpi`."""
    safe = name in _KEPT or (name[:1].islower() and name[3:].islower())
    return safe and not role_of(name, data) and not (name == b"pHYs" and data[8:] == b"\1")


def _info(chunks: list[Chunk]) -> dict[str, Any]:
    """The metadata, under Pillow's names. Pillow itself refuses a file with a long text, or with a damaged one."""
    info: dict[str, Any] = {}
    for name, data in chunks:
        if role := role_of(name, data):
            info[role] = info.get(role) or (exif_of if role == "exif" else _content)(name, data)
        elif name == b"pHYs" and data[8:] == b"\1":
            info["dpi"] = [dots * METRES_PER_INCH for dots in struct.unpack(">II", data[:8])]
    return {name: value for name, value in info.items() if value}


def _content(name: bytes, data: bytes) -> bytes:
    """What follows the keyword of a text or a profile, inflated. It is empty if it is damaged or enormous."""
    content, compressed = data.partition(b"\0")[2], name != b"tEXt"
    if name == b"iTXt":
        content, compressed = content[2:].split(b"\0", 2)[-1], any(content[:1])
    elif compressed:
        content = content[1:]
    if not compressed:
        return content
    with contextlib.suppress(zlib.error):
        inflated = (stream := zlib.decompressobj()).decompress(content, _LONGEST_INFLATED)
        return inflated if stream.eof else b""
    return b""


def _background(data: bytes, palette: np.ndarray | None, bits: int) -> list[float]:
    """The colour as red, green and blue from zero to one, or nothing."""
    if palette is not None:
        return (palette[data[0]] / 255).tolist() if len(data) == 1 and data[0] < len(palette) else []
    if len(data) not in (2, 6):
        return []
    return np.broadcast_to(np.minimum(np.frombuffer(data, ">u2") / (2**bits - 1), 1), 3).tolist()


def chunks_of(content: bytes) -> Iterator[Chunk]:
    """The name and data of each chunk in a file."""
    start, name = len(SIGNATURE), b""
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
    return SIGNATURE + b"".join(_chunk(*chunk) for chunk in chunks)


def _chunk(name: bytes, data: bytes) -> bytes:
    return len(data).to_bytes(4) + name + data + zlib.crc32(data, zlib.crc32(name)).to_bytes(4)
