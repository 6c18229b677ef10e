"""The segments of a JPEG file that aren't the picture itself."""

import re
from collections.abc import Iterable

#: A marker's second byte, and the segment's content.
Segment = tuple[int, bytes]

APP0, COMMENT = 0xE0, 0xFE
_END = 0xD9
#: Any marker but those that stand within compressed data.
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")
_ROLES = (
    (0, b"JFIF\0", "jfif"),
    (1, b"Exif\0\0", "exif"),
    (1, b"http://ns.adobe.com/xap/1.0/\0", "xmp"),
    (2, b"ICC_PROFILE\0", "icc_profile"),
    (2, b"MPF\0", "further pictures"),
    (2, b"urn:iso:std:iso:ts:21496", "further pictures"),
    (13, b"Photoshop", "photoshop"),
    (14, b"Adobe", "encoding"),
    (0, b"JFXX\0", "stale"),  # A thumbnail
    (11, b"JP", "stale"),  # A signature of the old pixels, or a layer that refines them
)


def role_of(marker: int, content: bytes) -> str:
    """What a segment holds, or "" if that isn't known."""
    if marker == COMMENT:
        return "comment"
    return next((role for number, start, role in _ROLES if marker == APP0 + number and content.startswith(start)), "")


def segments_of(content: bytes) -> tuple[list[Segment], bytes]:
    """The application segments and comments, and whatever follows the picture's end."""
    segments, place = list[Segment](), 2
    while found := _MARKER.search(content, place):
        marker, start = found[0][1], found.end()
        if marker == _END:
            return segments, content[start:]
        place = start + max(int.from_bytes(content[start : start + 2]), 2)
        if APP0 <= marker < APP0 + 16 or marker == COMMENT:
            segments.append((marker, content[start + 2 : place]))
    return segments, b""


def copied(segments: list[Segment]) -> list[Segment]:
    """Those to pass on as they are. The last comment is left to Pillow."""
    comments = [segment for segment in segments if segment[0] == COMMENT]
    return [segment for segment in segments if role_of(*segment) in ("", "photoshop")] + comments[:-1]


def joined(segments: Iterable[Segment]) -> bytes:
    """The segments as they stand in a file."""
    return b"".join(bytes([0xFF, marker]) + (len(content) + 2).to_bytes(2) + content for marker, content in segments)
