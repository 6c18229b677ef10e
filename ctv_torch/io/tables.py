"""A table of numbers in a text file, however it was saved. Where two readings are possible, neither is guessed."""

import csv
import re
from pathlib import Path

import numpy as np

from ctv_torch.inputs.text import read_text

Line = tuple[int, str]

#: The separators that are tried, each with the decimal marks that can go with it. None stands for spaces.
_DIALECTS = ((";", ".,"), ("\t", ".,"), ("|", ".,"), (None, ".,"), (", ", ","), (",", ".,"))
_WORD = r"[^\s;,|\"']+"
#: What programs write for a number that they don't have. It starts neither a comment nor a title.
_NO_NUMBER = r"(?i:n/?a|none|null)\b|#(?:N/A|NV|[A-Z/0]+[!?]|#+(?=[,;\t]))"
_COMMENT = rf"(?!{_NO_NUMBER})(?<!#)#"
_SIGN_AND_SPACES = str.maketrans({"\u2212": "-", "\u202f": " ", "\u2009": " ", "[": " ", "]": " ", "\u200b": None})


class _Misfit(Exception):
    """Why a dialect can't read the table, and how well it fits: the numbers that it reads in all."""


def read_table(path: Path) -> np.ndarray:
    """The numbers, `(rows, columns)`. A title, comments, and empty rows and columns are passed over."""
    text = read_text(path, lenient=True).translate(_SIGN_AND_SPACES)
    lines = [(number, re.split(_COMMENT, line)[0]) for number, line in enumerate(text.splitlines(), start=1)]
    lines = [line for line in lines if re.search(_WORD, line[1])]
    while lines and _is_title(lines[0][1]):
        del lines[0]
    if not lines:
        raise ValueError(f"{path}: the file holds no numbers")
    readings, misfits = list[np.ndarray](), []
    for separator, marks in _DIALECTS:
        for mark in marks * (separator is None or separator in text):
            try:
                table = _parse(lines, separator, mark)
            except _Misfit as misfit:
                misfits.append(misfit.args)
            else:
                readings += [] if any(np.array_equal(table, x, equal_nan=True) for x in readings) else [table]
    if not readings:
        raise ValueError(f"{path}: {max(misfits, key=lambda misfit: misfit[1])[0]}")
    if doubt := _doubt(readings, lines):
        raise ValueError(f"{path}: {doubt}")
    return readings[0]


def _is_title(line: str) -> bool:
    """A row with one slip in it is not a title, and must not be dropped."""
    words = re.findall(_WORD, line)
    others = [word for word in words if _number(word) is None and not word.isdecimal()]
    if not any(re.search(r"[^\W\d]", word) and not re.match(_NO_NUMBER, word) for word in others):
        return False
    return 2 * len(others) > len(words) or (2 * len(others) == len(words) and max(map(len, others)) > 2)


def _number(cell: str, mark: str = ".") -> float | None:
    """A leading zero, as in 05, is the tail of a number that was cut at its decimal comma."""
    digits = rf"(0|[1-9]\d*)({re.escape(mark)}\d*)?|{re.escape(mark)}\d+"
    if re.fullmatch(rf"[+-]?(({digits})(e[+-]?\d+)?|nan|inf)", cell, re.IGNORECASE):
        return float(cell.replace(mark, "."))
    return None


def _parse(lines: list[Line], separator: str | None, mark: str) -> np.ndarray:
    rows = [[cell.strip(" \t\"'") for cell in _cells(line, separator)] for _, line in lines]
    used = [
        column
        for column in range(max(map(len, rows)))
        if any(row[column : column + 1] not in ([], [""]) for row in rows)
    ]
    cells = [(place, cell) for (place, _), row in zip(lines, rows, strict=True) for cell in filter(None, row)]
    values = [value for _, cell in cells if (value := _number(cell, mark)) is not None]
    if wrong := next(((place, cell) for place, cell in cells if _number(cell, mark) is None), None):
        raise _Misfit(f"line {wrong[0]} has {wrong[1][:30]!r} where a number should be", len(values))
    for (place, _), row in zip(lines, rows, strict=True):
        if (count := sum(map(bool, row))) != len(used):
            raise _Misfit(f"line {place} has {count} numbers, but the table has {len(used)} columns", len(values))
    return np.reshape(values, (len(rows), len(used)))


def _cells(line: str, separator: str | None) -> list[str]:
    if separator is None or len(separator) > 1:
        return line.split(separator)
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True))


def _doubt(readings: list[np.ndarray], lines: list[Line]) -> str | None:
    table, text = readings[0], "\n".join(line for _, line in lines)
    # Decimal commas between commas leave whole numbers, of which every other one is the zero before a comma.
    halved = table.shape[1] % 2 == 0 and not table[:, ::2].any() and not re.search(r"[.;\s]", text.replace("\n", ""))
    if len(readings) > 1 or (halved and table[:, 1::2].all()):
        return (
            f"a comma in line {lines[0][0]} could be a decimal mark or separate columns. Use spaces and decimal points"
        )
    for mark in ",." if ";" in text else "," * (table.size == len(text.split())):
        cells = re.findall(rf"[\d{mark}]+", text)
        marked = [cell for cell in cells if mark in cell]
        grouped = marked and all(re.fullmatch(rf"[1-9]\d{{0,2}}[{mark}]\d{{3}}", cell) for cell in marked)
        if grouped and any(cell.strip("0") for cell in cells if mark not in cell):
            return f"{marked[0]} could have a decimal mark or a thousands separator. Use spaces and decimal points"
    if len(table) == table.shape[1] + 1 > 2 and any(
        (table[0] == np.arange(table.shape[1]) + first).all() for first in (0, 1)
    ):
        return f"line {lines[0][0]} could be a row or the columns' numbers. Delete it, or save the kernel as .npy"
    return None
