"""How the commands read arguments and speak."""

import argparse
import os
import sys
from typing import Any, NoReturn


class CommandError(Exception):
    """Bad input, which is reported in one line and without a traceback."""


class Parser(argparse.ArgumentParser):
    """Reports a mistake in one line, and takes no abbreviations, which a later flag could make ambiguous."""

    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {plain(message)} (see '{self.prog} --help')\n")


def plain(text: str) -> str:
    """`text` on one line, with control characters spelt out, so that a file's name can't steer the terminal."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def show(text: str) -> None:
    """Print to standard output, whatever its encoding. If its reader has gone, the work still goes on."""
    encoding = sys.stdout.encoding or "utf-8"
    try:
        print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
