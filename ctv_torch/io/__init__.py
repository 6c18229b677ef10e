"""Image files, with their depth, alpha and metadata. This doesn't import PyTorch."""

from ctv_torch.io.picture import FormatWarning, ImageFileError, Picture
from ctv_torch.io.reading import read
from ctv_torch.io.writing import write

__all__ = ["FormatWarning", "ImageFileError", "Picture", "read", "write"]
