"""A Hamamatsu streak camera's calibration: tables of floats that its description points to, and no tag does."""

import re
from collections.abc import Callable
from typing import BinaryIO

#: The offset of a table, and its count of floats.
TABLE = re.compile(rb'(?<=ScalingFile="#)(\d{1,12}),(\d{1,6})(?=")')


def tables_of(description: bytes, file: BinaryIO) -> dict[int, bytes]:
    """The tables of both axes, by their offsets."""
    tables = {}
    for offset, count in TABLE.findall(description)[:2]:
        file.seek(int(offset))
        tables[int(offset)] = file.read(4 * int(count))
    return tables


def with_tables_moved(description: bytes, tables: dict[int, bytes], append: Callable[[bytes], int]) -> bytes:
    """Write the tables with `append`, which returns their new offsets, and make the description point there."""
    moved = {offset: append(table) for offset, table in tables.items()}
    return TABLE.sub(lambda x: b"%0*d,%s" % (len(x[1]), moved.get(int(x[1]), int(x[1])), x[2]), description)
