"""A user's blur kernel as an operator."""

import functools
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ctv_torch.inputs.images import ImageView
from ctv_torch.operators.blur import Blur, gaussian_profile, kernel_tensor


def gaussian_kernel(sigma: float, spacing: Sequence[float] = (1, 1)) -> np.ndarray:
    """A Gaussian with sum one, which reaches three standard deviations along each axis of a grid."""
    return functools.reduce(np.multiply.outer, [gaussian_profile(sigma / step) for step in spacing])


def blur_for(image: ImageView, kernel: object, boundary: str) -> Blur:
    """Check `kernel`, put its channel axis first, and divide it by its sum."""
    values, dims, channels = kernel_tensor(kernel), image.layout.spatial_dims, image.outline.shape[1]
    values = (values if image.differentiable else values.detach()).to(image.outline.real)
    if values.ndim == dims + 1:
        first, last = (values.shape[axis] in (1, channels) for axis in (0, -1))
        values = values.movedim(-1, 0) if last and not (first and isinstance(kernel, Tensor)) else values
    blur = Blur(values, boundary=boundary, spatial_dims=dims)
    blur._check(image.outline, blur._widened(image.outline.shape[2:]))
    if not values.isfinite().all():
        raise ValueError("kernel contains NaN or infinite values.")
    sums = values.sum(blur._axes, keepdim=True)
    if (sums.abs() <= 1e-6 * values.abs().sum(blur._axes, keepdim=True)).any():
        raise ValueError("kernel sums to zero, so it loses the image's mean and can't be undone.")
    return Blur(values / sums, boundary=boundary, spatial_dims=dims)
