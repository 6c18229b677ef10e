"""Text files, however an editor saved them."""

import json
from pathlib import Path


def read_text(path: Path, *, lenient: bool = False) -> str:
    """The text, without a byte-order mark, with plain line ends and spaces. UTF-8, UTF-16 and UTF-32 are told apart.

    `lenient` takes anything else as Latin-1, which is safe where only ASCII has a meaning.
    """
    content = path.read_bytes()
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        if not lenient:
            line = content[: error.start].count(b"\n") + 1
            raise ValueError(f"{path}: line {line} is not Unicode text. Save the file as UTF-8.") from error
        text = content.decode("latin-1")
    return "\n".join(line.rstrip() for line in text.replace("\xa0", " ").rstrip("\x1a").splitlines()) + "\n"
