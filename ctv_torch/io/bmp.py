"""The colour space in a BMP's header, which Pillow neither reads nor writes."""

import struct

#: How many of a file's first bytes the longest header takes.
HEAD_BYTES = 138
_FILE_HEADER_BYTES, _COLOR_SPACE_AT, _INTENT_END = 14, 70, 126
_WITH_PROFILE = (b"DEBM", b"KNIL")


def has_profile(head: bytes) -> bool:
    """Whether a colour profile is embedded or linked."""
    return _stated(head)[:4] in _WITH_PROFILE


def color_space_of(head: bytes) -> bytes:
    """The kind of colour space, its primaries, its gamma and the rendering intent. Empty if there is only the kind."""
    stated = _stated(head)
    return stated.ljust(_INTENT_END - _COLOR_SPACE_AT, b"\0") if any(stated[4:]) and not has_profile(head) else b""


def with_color_space(content: bytes, color_space: bytes) -> bytes:
    """A file's content, with the longest header and this colour space in it."""
    end = _header_end(content)
    head = bytearray(
        (content[: min(end, _COLOR_SPACE_AT)].ljust(_COLOR_SPACE_AT, b"\0") + color_space).ljust(HEAD_BYTES, b"\0")
    )
    for place in (2, 10, 14):  # The file's size, the pixels' offset and the header's size.
        struct.pack_into("<I", head, place, struct.unpack_from("<I", head, place)[0] + HEAD_BYTES - end)
    return bytes(head) + content[end:]


def _header_end(head: bytes) -> int:
    return _FILE_HEADER_BYTES + int.from_bytes(head[14:18], "little")


def _stated(head: bytes) -> bytes:
    end = _header_end(head)
    return head[_COLOR_SPACE_AT : min(end, _INTENT_END)] if end >= 122 else b""  # Shorter headers have none.
