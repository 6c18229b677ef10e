"""Image files, with their depth, alpha and metadata. This doesn't import PyTorch."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from ctv_torch.io.picture import FormatWarning, ImageFileError, Picture
    from ctv_torch.io.reading import read
    from ctv_torch.io.writing import write

__all__ = ["FormatWarning", "ImageFileError", "Picture", "read", "write"]

if not TYPE_CHECKING:  # The commands' help needs `formats`, and must not wait for the decoders.

    def __getattr__(name: str) -> object:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        home = {"read": "reading", "write": "writing"}.get(name, "picture")
        return getattr(importlib.import_module(f"{__name__}.{home}"), name)


def __dir__() -> list[str]:
    return __all__
