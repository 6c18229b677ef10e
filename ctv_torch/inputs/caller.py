"""Where a warning should point."""

import inspect
import itertools


def callers_level() -> int:
    """The `stacklevel` of the first frame outside this package."""
    inside = itertools.takewhile(
        lambda info: info.frame.f_globals.get("__name__", "").startswith("ctv_torch."), inspect.stack(0)
    )
    return len(list(inside))
