"""Amounts of memory and of pixels. This file imports nothing heavy, so that the commands' help can use it."""

import math
import re
from numbers import Real

Memory = float | str | None

#: What `max_memory=None` stands for. It is a constant so that a result doesn't depend on the machine.
DEFAULT_MEMORY = 4 << 30
#: A file that declares more pixels is refused.
MAX_PIXELS = 2_000_000_000

_UNITS = ("", "K", "M", "G", "T")


def check_memory(max_memory: Memory) -> float:
    """The bytes in a number, or in a text such as "2G", "512 MB" or "1.5GiB". Each unit is 1024 of the one before."""
    if max_memory is None:
        return DEFAULT_MEMORY
    if isinstance(max_memory, str):
        match = re.fullmatch(r"(\d+\.?\d*|\.\d+|INF) ?([KMGT]?)(?:I?B)?", max_memory.strip().upper())
        size = float(match[1]) * 1024 ** _UNITS.index(match[2]) if match else math.nan
    elif isinstance(max_memory, (float, Real)) and not isinstance(max_memory, bool):
        size = float(max_memory)
    else:
        raise TypeError(f"max_memory must be a number of bytes or a text such as '2G', not {max_memory!r}.")
    if not size > 0:
        raise ValueError(f"max_memory must be a positive size, such as '2G' or '500M', not {max_memory!r}.")
    return size


def memory_text(size: float) -> str:
    """A text for `check_memory` that stands for at least `size` bytes."""
    power = min(max(int(math.log(max(size, 1) / 8, 1024)), 0), len(_UNITS) - 1)
    return f"{math.ceil(size / 1024**power)}{_UNITS[power]}"
