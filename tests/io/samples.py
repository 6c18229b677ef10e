"""Small files as instruments and map programs write them."""

import io
import json
import struct
import warnings
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import tifffile
from PIL import ExifTags, Image

from ctv_torch.io import FormatWarning, read, write
from tests.pixels import random_pixels

GREY, RGB = random_pixels(12, 17), random_pixels(12, 17, 3)
GEO = [(33550, 12, 3, (10.0, 10.0, 0.0), True), (34735, 3, 8, (1, 1, 0, 1, 1024, 0, 1, 1), True)]
WORLD = "10\n0\n0\n-10\n500000\n4000000\n"


def notes_of(source, target, **changes):
    """Copy a file, with `changes` to its picture, and return what is said about it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FormatWarning)
        write(target, replace(read(source), **changes))
    return "\n".join(str(warning.message) for warning in caught)


def save_map(name, pixels, no_data=None, tags=(), **options):
    marker = [] if no_data is None else [(42113, 2, 0, str(no_data), True)]
    tifffile.imwrite(name, pixels, extratags=[*GEO, *marker, *tags], metadata=None, **options)


def camera_exif(orientation=1):
    """A block with a size and, in a second directory, a black thumbnail."""
    exif = Image.Exif()
    exif.update({ExifTags.Base.Orientation: orientation, ExifTags.Base.Make: "Maker", ExifTags.Base.Software: "1.0"})
    exif[ExifTags.IFD.Exif] = {0xA002: 17, 0xA003: 12, ExifTags.Base.ISOSpeedRatings: 800}
    block = bytearray(exif.tobytes()[6:])
    Image.new("RGB", (17, 12)).save(small := io.BytesIO(), "JPEG")
    struct.pack_into(">I", block, 10 + 12 * len(exif), len(block))
    second = struct.pack(">H" + "HHII" * 2 + "I", 2, 513, 4, 1, len(block) + 30, 514, 4, 1, small.tell(), 0)
    return b"Exif\0\0" + bytes(block) + second + small.getvalue()


def add_chunks(name, *chunks):
    """Put chunks before a PNG's pixels."""
    content = Path(name).read_bytes()
    place = content.index(b"IDAT") - 4
    added = b"".join(len(data).to_bytes(4) + kind + data + zlib.crc32(kind + data).to_bytes(4) for kind, data in chunks)
    Path(name).write_bytes(content[:place] + added + content[place:])


def ome_of(images):
    """The description of images of three time points, each given as the file and the page of its planes."""
    elements = "".join(
        f'<Image ID="Image:{k}" Name="Well {k}"><Pixels ID="Pixels:{k}" DimensionOrder="XYCZT" Type="uint16" '
        f'PhysicalSizeX="0.5" PhysicalSizeY="0.5" SizeX="17" SizeY="12" SizeC="1" SizeZ="1" SizeT="3">'
        + "".join(
            f'<TiffData IFD="{page}" FirstT="{t}" PlaneCount="1">'
            f'<UUID FileName="{file}.tif">urn:uuid:{file}</UUID></TiffData>'
            for t, (file, page) in enumerate(planes)
        )
        + "</Pixels></Image>"
        for k, planes in enumerate(images)
    )
    schema = "http://www.openmicroscopy.org/Schemas/OME/2016-06"
    return f'<?xml version="1.0"?><OME xmlns="{schema}" UUID="urn:uuid:this">{elements}</OME>'


def save_micro_manager(name, description, count=6):
    """Three time points at two stage positions, which alternate. Returns the pages."""
    pages = random_pixels(count, 12, 17, dtype="u2")
    summary = {
        "MicroManagerVersion": "2.0",
        "Frames": 3,
        "Positions": 2,
        "Slices": 1,
        "Channels": 1,
        "PixelSize_um": 0.5,
    }
    with tifffile.TiffWriter(name, ome=False) as file:
        file.filehandle.write(bytes(1024))
        for k, page in enumerate(pages):
            tag = (51123, 2, 0, json.dumps({"ElapsedTime-ms": k}), False)
            file.write(page, description=None if k else description, metadata=None, extratags=[tag])
    with tifffile.TiffFile(name) as file:
        index = np.array([[0, 0, k // 2, k % 2, page.offset] for k, page in enumerate(file.pages)], "<u4").tobytes()
    content, text = bytearray(Path(name).read_bytes()), json.dumps(summary).encode()
    header = struct.pack("<8I", 54773648, len(content), 0, 0, 0, 0, 2355492, len(text)) + text
    content[8 : 8 + len(header)] = header
    Path(name).write_bytes(content + struct.pack("<II", 3453623, count) + index)
    return pages
