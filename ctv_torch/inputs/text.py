"""Text files, however an editor saved them."""

import json
from pathlib import Path


def read_text(path: Path) -> str:
    """The text, without a byte-order mark, with plain line ends and spaces. UTF-8, UTF-16 and UTF-32 are told apart."""
    content = path.read_bytes()
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise ValueError(f"{path}: line {line} is not Unicode text. Save the file as UTF-8.") from error
    return "\n".join(line.rstrip() for line in text.replace("\xa0", " ").rstrip("\x1a").splitlines()) + "\n"
