"""The things that a file may hold besides its pixels, under names that are the same for every format."""

from collections.abc import Iterator
from typing import NamedTuple

from ctv_torch.io.tiff import streak

#: Kinds of things that mean nothing without the names of their parts.
TAGS, CHUNKS, SEGMENTS = "the tags", "the chunks", "the segments"
EXIF = "the EXIF data"


class Item(NamedTuple):
    """A `part` of a `topic`. It is kept if the result has the same `value`, which is empty if it may be renewed."""

    topic: str
    part: str = ""
    value: bytes = b""


PROFILE, XMP = Item("the colour profile"), Item("the XMP data")
RESOLUTION, SPACING = Item("the resolution"), Item("the voxel spacing")
ASPECT_RATIO, TIMING = Item("the pixels' aspect ratio"), Item("the animation's timing")
APPENDIX = Item("the data after the image")


def comment_items(text: bytes) -> Iterator[Item]:
    """An item for each line, since formats join and split comments in their own ways."""
    lines = streak.TABLE.sub(b"", text).replace(b"\0", b"").splitlines()
    return (Item("the comment", "", line.strip()) for line in lines if line.strip())


def appendix_items(content: bytes) -> Iterator[Item]:
    """What follows the end of a file's image, unless it is padding."""
    if content.strip(b"\0\xff \t\r\n\x1a"):
        yield APPENDIX


def name_of(identifier: bytes) -> str:
    """A name that a file gives to a part, made safe to show."""
    return "".join(char if " " <= char <= "~" else "?" for char in identifier[:40].decode("latin-1"))
