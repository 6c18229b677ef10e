"""How the commands read arguments and speak."""

import argparse
import math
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


def non_negative(text: str) -> float:
    """An argument that is a finite number, zero or more."""
    try:
        number = float(text)
    except ValueError:
        number = math.nan
    if not 0 <= number < math.inf:
        raise argparse.ArgumentTypeError(f"must be a number that is not negative, such as 0.1, not {text!r}")
    return number


def plain(text: str) -> str:
    """`text` on one line, with control characters spelt out, so that a file's name can't steer the terminal."""
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def say(text: str) -> None:
    """Print a result."""
    encoding = sys.stdout.encoding or "utf-8"
    print(plain(text).encode(encoding, "backslashreplace").decode(encoding), flush=True)


def report_error(text: str) -> None:
    """Print a failure."""
    print(f"ctv: error: {plain(text)}", file=sys.stderr)


def report_note(text: str) -> None:
    """Print something that the user should know about a result."""
    print(f"ctv: note: {plain(text)}", file=sys.stderr)
