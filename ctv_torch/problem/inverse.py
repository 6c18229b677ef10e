"""The unknown image of an inverse problem, and missing data."""

from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor

from ctv_torch.inputs.checks import computing_dtype
from ctv_torch.operators.base import Operator


def image_zeros(data: Tensor, shape: Sequence[int] | None, dtype: torch.dtype | None, spatial_dims: int) -> Tensor:
    """An image of zeros with the user's `shape` and `dtype`, by default the data's, in the data's precision."""
    shape = data.shape if shape is None else shape
    if not isinstance(shape, (tuple, list)) or not all([isinstance(size, (Integral, torch.SymInt)) for size in shape]):
        raise TypeError(f"shape must be a tuple of integers (B, C, *space), not {shape!r}.")
    if len(shape) != 2 + spatial_dims or min(shape[1:]) < 1 or data.shape[:1] != tuple(shape[:1]):
        raise ValueError(
            f"shape must be (B, C, *space) with {spatial_dims} spatial axes, and data must start with the same B, "
            f"but they are {tuple(shape)} and {tuple(data.shape)}."
        )
    if dtype is not None and not (isinstance(dtype, torch.dtype) and (dtype.is_floating_point or dtype.is_complex)):
        raise TypeError(f"dtype must be a real or complex floating-point torch.dtype, not {dtype!r}.")
    zeros = data.real.new_zeros(tuple(shape), dtype=computing_dtype(data.real.dtype))
    return torch.complex(zeros, zeros) if (dtype or data.dtype).is_complex else zeros


def masked(data: Tensor, mask: Operator, name: str) -> tuple[Tensor, Tensor, Tensor]:
    """The data with zeros where it is missing, the same with each channel's mean there, and one where it is known."""
    assert mask._missing is not None
    data, space = mask(data), tuple(range(2, data.ndim))
    missing = mask._missing.to(data.device)[(None,) * (data.ndim - mask._missing.ndim)]
    known = (~missing).expand(-1, -1, *data.shape[2:]).to(data.real.dtype)
    counts = known.sum(space, keepdim=True)
    if not counts.all():
        raise ValueError(
            f"missing leaves nothing known in a sample or a channel of {name}. It is True where there is no data."
        )
    return data, torch.addcmul(data, 1 - known, data.detach().sum(space, keepdim=True) / counts), known
