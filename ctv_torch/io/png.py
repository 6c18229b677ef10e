"""PNG's chunks. Pillow reduces 16-bit colour to 8 bits, and imagecodecs ignores metadata, so this joins the two."""

import struct
import zlib
from collections.abc import Iterator

import imagecodecs
import numpy as np

from ctv_torch.io.picture import Picture

_SIGNATURE_BYTES, _HEADER_END = 8, 33
_KEPT = (b"cHRM", b"cICP", b"gAMA", b"sRGB", b"iTXt", b"tEXt", b"zTXt")
_METRES_PER_INCH = 0.0254


def decode(content: bytes) -> tuple[np.ndarray, np.ndarray | None, tuple[tuple[bytes, bytes], ...]]:
    """The pixels `(H, W, C)`, the alpha, and the chunks to keep. Palettes and depths below 8 bits are expanded."""
    chunks = list(_chunks(content))
    # libpng warns about metadata that it dislikes, so it sees only what defines the pixels.
    needed = (_chunk(*chunk) for chunk in chunks if chunk[0] in (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND"))
    samples = np.atleast_3d(imagecodecs.png_decode(content[:_SIGNATURE_BYTES] + b"".join(needed)))
    kept = tuple(chunk for chunk in chunks if chunk[0] in _KEPT)
    return (samples[..., :-1], samples[..., -1], kept) if samples.shape[2] in (2, 4) else (samples, None, kept)


def encode(picture: Picture) -> bytes:
    """The file of a grey or RGB picture."""
    samples = picture.pixels if picture.alpha is None else np.dstack([picture.pixels, picture.alpha])
    content = bytes(imagecodecs.png_encode(np.ascontiguousarray(samples[..., 0] if samples.shape[2] == 1 else samples)))
    chunks = list(picture.png_chunks)
    if picture.icc_profile:
        chunks.append((b"iCCP", b"ICC profile\0\0" + zlib.compress(picture.icc_profile)))
    if picture.exif:
        chunks.append((b"eXIf", picture.exif))
    if picture.dpi:
        chunks.append((b"pHYs", struct.pack(">IIB", *(round(dots / _METRES_PER_INCH) for dots in picture.dpi), 1)))
    return content[:_HEADER_END] + b"".join(_chunk(*chunk) for chunk in chunks) + content[_HEADER_END:]


def _chunks(content: bytes) -> Iterator[tuple[bytes, bytes]]:
    start, name = _SIGNATURE_BYTES, b""
    while name != b"IEND":
        size, name = int.from_bytes(content[start : start + 4]), content[start + 4 : start + 8]
        data = content[start + 8 : start + 8 + size]
        if start + size + 12 > len(content):
            raise ValueError("it ends too early")
        if content[start : start + size + 12] != _chunk(name, data):
            raise ValueError("a checksum is wrong")
        yield name, data
        start += size + 12


def _chunk(name: bytes, data: bytes) -> bytes:
    return len(data).to_bytes(4) + name + data + zlib.crc32(data, zlib.crc32(name)).to_bytes(4)
