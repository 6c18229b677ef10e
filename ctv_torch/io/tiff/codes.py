"""TIFF's tags by their codes, sorted by what becomes of them."""

import re

SUBFILE_TYPE, WIDTH, HEIGHT, PHOTOMETRIC, DESCRIPTION, ORIENTATION, SOFTWARE = 254, 256, 257, 262, 270, 274, 305
X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT, COLOR_MAP, SUB_PAGES, XMP = 282, 283, 296, 320, 330, 700
IPTC, ICC_PROFILE, GDAL_METADATA, NO_DATA, IMAGEJ_SIZES, IMAGEJ_BLOCKS = 33723, 34675, 42112, 42113, 50838, 50839
EXIF, GPS, INTEROPERABILITY, MAKER_NOTE, EXIF_WIDTH, EXIF_HEIGHT = 34665, 34853, 40965, 37500, 40962, 40963
THUMBNAIL_OFFSET, THUMBNAIL_SIZE, PHOTOSHOP_LAYERS = 513, 514, 37724

EXIF_DIRECTORIES = (EXIF, GPS, INTEROPERABILITY)
RESOLUTION = (X_RESOLUTION, Y_RESOLUTION, RESOLUTION_UNIT)
#: Where the strips or tiles start, and their lengths.
SEGMENTS = ((273, 279), (324, 325))
#: GeoTIFF's tags, and the coefficients of a satellite's camera model.
GEOREFERENCING = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
#: The least and greatest sample that the page may hold, and that it does hold.
SAMPLE_LIMITS, SAMPLE_EXTREMES = (280, 281), (340, 341)
#: The texts that TIFF shares with EXIF's first directory, such as the camera, the date and the copyright.
EXIF_TEXTS = (269, 271, 272, SOFTWARE, 306, 315, 316, 33432)

#: How the samples are stored. The writer makes these anew.
ENCODING = frozenset(
    (
        *(WIDTH, HEIGHT, 258, 259, PHOTOMETRIC, 266, 273, 277, 278, 279, 284, 288, 289, 292, 293, 317),
        *(*range(322, 329), SUB_PAGES, 338, 339, 347, *range(512, 522), *range(529, 533), *range(32995, 32999), 50674),
    )
)
#: A page's role and number. Another format loses nothing without them.
ROLE = (SUBFILE_TYPE, 255, ORIENTATION, 297)
#: Curves, inks and ranges, which hold only for samples of the same depth and number.
PER_SAMPLE = frozenset((*SAMPLE_LIMITS, 290, 291, 301, COLOR_MAP, *range(332, 337), 342))
#: These point to places in their file, or tell readers to look for pixels elsewhere, so a copy would mislead.
BOUND_TO_FILE = frozenset(
    (
        400,  # GlobalParametersIFD
        *(33471, 33560),  # Olympus SIS
        *range(33445, 33453),  # Molecular Dynamics' gels
        *range(33628, 33632),  # MetaMorph
        *(34361, 34362),  # FluoView
        34412,  # Zeiss LSM
        37706,  # TVIPS
        PHOTOSHOP_LAYERS,  # Photoshop would show them instead of the result
        43314,  # NIH Image
        50740,  # DNGPrivateData
        52545,  # A signature of the old pixels (C2PA)
    )
)
FIRST_PRIVATE = 32768
#: What tifffile signs a file with. It says how the file was encoded, and nothing about the image.
TIFFFILE = b"tifffile.py"


def convention_of(description: bytes) -> str:
    """Whether a description lays out the pages, as "imagej", "ome" or tifffile's "shaped". Else it is only a text."""
    text = description.strip(b"\0 \t\r\n")
    if text.startswith((b"ImageJ=", b"SCIFIO=")):
        return "imagej"
    if b"OME>" in text[-10:]:
        return "ome"
    return "shaped" if re.match(rb'shape=|\{.*"shape":', text, re.DOTALL) else ""
