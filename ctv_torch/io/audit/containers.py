"""What a file holds, for each format but TIFF."""

import io
import math
import re
import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from ctv_torch.io import bmp, exif, jpeg, npy, png, pnm
from ctv_torch.io.audit import items
from ctv_torch.io.audit.items import Item, name_of
from ctv_torch.io.audit.tiff import exif_items

_FURTHER_PICTURES = Item("the further pictures (a preview, a stereo view or an HDR gain map)")
#: Apple's iDOT only speeds up decoding, and hIST counts the entries of a palette.
_PNG_ENCODING = (b"IHDR", b"PLTE", b"IDAT", b"IEND", b"tRNS", b"hIST", b"iDOT")
_WEBP_ENCODING = (b"VP8 ", b"VP8L", b"VP8X", b"ALPH", b"ANIM", b"ANMF")
_GIF_IMAGE, _GIF_EXTENSION, _GIF_END, _GIF_CONTROL, _GIF_COMMENT = 0x2C, 0x21, 0x3B, 0xF9, 0xFE
_GIF_APPLICATIONS = {b"XMP DataXMP": items.XMP, b"ICCRGBG1012": items.PROFILE}
#: Loop counts, and the gamma that ImageMagick states in every GIF.
_GIF_ENCODING = (b"NETSCAPE2.0", b"ANIMEXTS1.0", b"ImageMagick")


def png_items(file: BinaryIO) -> Iterator[Item]:
    """What a PNG file holds."""
    content, end = file.read(), len(png.SIGNATURE)
    for name, data in png.chunks_of(content):
        end += len(data) + 12
        keyword, role = data[:80].partition(b"\0")[0], png.role_of(name, data)
        if role == "exif":
            block = png.exif_of(name, data)
            yield from exif_items(block) if block else [Item(items.EXIF, "", data)]
        elif role:
            yield items.XMP if role == "xmp" else items.PROFILE
        elif name == b"tEXt" and keyword == b"Comment":
            yield from items.comment_items(data[len(keyword) :])
        elif name in png.TEXTS:
            yield Item("PNG's text", name_of(keyword), data)
        elif name == b"pHYs":
            yield from _density_items(data[:4], data[4:8], has_unit=data[8:] == b"\1")
        elif name not in _PNG_ENCODING:
            yield Item(items.CHUNKS, name_of(name), b"" if name in png.RENEWED else data)
    yield from items.appendix_items(content[end:])


def jpeg_items(file: BinaryIO) -> Iterator[Item]:
    """What a JPEG file holds."""
    segments, appendix = jpeg.segments_of(file.read())
    roles = [jpeg.role_of(*segment) for segment in segments]
    for (marker, data), role in zip(segments, roles, strict=True):
        if role == "jfif":
            yield from _density_items(data[8:10], data[10:12], has_unit=data[7:8] in (b"\1", b"\2"))
            yield from [Item("the JFIF thumbnail")] * any(data[12:14])
        elif role == "comment":
            yield from items.comment_items(data)
        elif role == "photoshop":
            yield Item("the IPTC and Photoshop data", "", data)
        elif role in ("xmp", "icc_profile"):
            yield items.XMP if role == "xmp" else items.PROFILE
        elif role in ("", "stale"):
            identifier = re.split(rb"[^ -~]", data[:40])[0]
            yield Item(items.SEGMENTS, f"APP{marker - jpeg.APP0} {name_of(identifier)}".strip(), data)
    blocks = [data[len(exif.PREFIX) :] for (_, data), role in zip(segments, roles, strict=True) if role == "exif"]
    yield from exif_items(b"".join(blocks))
    if "further pictures" in roles and b"\xff\xd8" in appendix:
        yield _FURTHER_PICTURES
    else:
        yield from items.appendix_items(appendix)


def webp_items(file: BinaryIO) -> Iterator[Item]:
    """What a WebP file holds."""
    content, place, frames = file.read(), 12, 0
    end = 8 + int.from_bytes(content[4:8], "little")
    while place + 8 <= min(end, len(content)):
        name, size = struct.unpack_from("<4sI", content, place)
        if name == b"EXIF":
            yield from exif_items(content[place + 8 : place + 8 + size].removeprefix(exif.PREFIX))
        elif name not in _WEBP_ENCODING:
            yield {b"ICCP": items.PROFILE, b"XMP ": items.XMP}.get(name, Item(items.CHUNKS, name_of(name)))
        place, frames = place + 8 + size + size % 2, frames + (name == b"ANMF")
    yield from [items.TIMING] * (frames > 1)
    yield from items.appendix_items(content[end:])


def gif_items(file: BinaryIO) -> Iterator[Item]:
    """What a GIF file holds."""

    def skip_palette(flags: int) -> None:
        file.seek(3 * (2 << (flags & 7)) * (flags >> 7), io.SEEK_CUR)

    def blocks() -> list[bytes]:
        return list(iter(lambda: file.read(int.from_bytes(file.read(1))), b""))

    header, frames = file.read(13), 0
    yield from [items.ASPECT_RATIO] * (header[12] not in (0, 49))
    skip_palette(header[10])
    while (start := file.read(1)) and start[0] != _GIF_END:
        if start[0] == _GIF_IMAGE:
            skip_palette(int.from_bytes(file.read(9)[8:]))
            file.read(1)
            frames += bool(blocks())
        elif start[0] == _GIF_EXTENSION:
            label, data = int.from_bytes(file.read(1)), blocks() or [b""]
            if label == _GIF_COMMENT:
                yield from items.comment_items(b"".join(data))
            elif label != _GIF_CONTROL and data[0] not in _GIF_ENCODING:
                yield _GIF_APPLICATIONS.get(data[0], Item("GIF's extensions", name_of(data[0])))
    yield from [items.TIMING] * (frames > 1)
    yield from items.appendix_items(file.read())


def bmp_items(file: BinaryIO) -> Iterator[Item]:
    """What a BMP file holds."""
    header = file.read(bmp.HEAD_BYTES)
    length, version = (int.from_bytes(header[place : place + 4], "little") for place in (2, 14))
    if version >= 40:
        yield from _density_items(header[38:42], header[42:46], has_unit=True)
    if color_space := bmp.color_space_of(header):
        yield Item("BMP's colour space", "", color_space)
    if bmp.has_profile(header):
        yield items.PROFILE
    elif length > len(header):
        file.seek(length)
        yield from items.appendix_items(file.read())


def pnm_items(file: BinaryIO) -> Iterator[Item]:
    """What a PBM, PGM or PPM file holds."""
    header = pnm.header_of(file)
    yield from items.comment_items(header.comment)
    if header.kind > 3:
        file.seek(header.end + header.binary_size)
        yield from items.appendix_items(file.read())
    elif re.search(rb"(?m)^P[1-6]\s", file.read()):
        yield items.APPENDIX


def npy_items(file: BinaryIO) -> Iterator[Item]:
    """What a NumPy file holds."""
    shape, _, dtype = npy.header_of(file)
    file.seek(math.prod(shape) * np.dtype(dtype).itemsize, io.SEEK_CUR)
    yield from items.appendix_items(file.read(1 << 20))


def _density_items(across: bytes, down: bytes, *, has_unit: bool) -> Iterator[Item]:
    if any(across) and any(down) and (has_unit or across != down):
        yield items.RESOLUTION if has_unit else items.ASPECT_RATIO
