"""Setting up an inverse problem, without reading a tensor's value."""

from collections.abc import Sequence
from numbers import Integral

import torch
from torch import Tensor

from ctv_torch.inputs.checks import computing_dtype
from ctv_torch.norms.safe import inner, quotient
from ctv_torch.operators.base import Operator
from ctv_torch.operators.blur import Blur
from ctv_torch.operators.foreign import Foreign, ForwardModel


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


def forward_operator(forward: ForwardModel, zeros: Tensor) -> Operator:
    """`forward` as an operator on images like `zeros`, for one solve."""
    return forward._caching() if isinstance(forward, Blur) else Foreign(forward, zeros)


def first_guess(forward: Operator, data: Tensor, zeros: Tensor) -> Tensor:
    """The blurred image over the kernel's gain, or else `Aᵀdata` times the number with which it fits the data best."""
    if isinstance(forward, Blur):
        kernel = forward.kernel.to(zeros.real)
        total, size = (x.sum(forward._axes, keepdim=True) for x in (kernel, kernel.abs()))
        return forward._extended(data if zeros.is_complex() else data.real) * quotient(total, size.square())
    image = forward.adjoint(data)
    modelled = forward(image)
    axes = tuple(range(1, data.ndim))
    factor = quotient(*[inner(modelled, x).unsqueeze(-1).sum((*axes, -1)) for x in (data, modelled)])
    return image * factor.reshape(len(data), *[1] * (image.ndim - 1))
