"""Why kernels can't be built here. Numba and LLVM fail in many ways, and none of them should stop a restoration."""

import functools
import pkgutil
from collections.abc import Hashable


@functools.cache
def build_failure(name: str, *arguments: Hashable) -> str | None:
    """Call "module.function" of this folder once, and say what went wrong. Importing the module may fail too."""
    try:
        pkgutil.resolve_name(f"{__package__}.{name}")(*arguments)
    except Exception as error:
        return describe_failure(error)
    return None


def describe_failure(error: Exception) -> str:
    """The words that follow a back end's name."""
    return f"can't build its kernels here ({type(error).__name__}: {' '.join(str(error).split())[:200]})"
