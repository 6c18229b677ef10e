"""Numbers that describe an image."""

from typing import Any

import numpy as np
from PIL import Image
from torch import Tensor

from ctv_torch.inputs.checks import Spacing, check_finite
from ctv_torch.inputs.images import UserImage
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.inputs.noise import noise_levels
from ctv_torch.inputs.weights import Weight, check_weight_values
from ctv_torch.norms.base import Norm
from ctv_torch.norms.table import get_norm
from ctv_torch.operators.grid import Gradient


def total_variation(
    image: Tensor | np.ndarray | Image.Image,
    weight: Weight = 1,
    *,
    norm: str | Norm = "s1",
    spatial_dims: int = 2,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
) -> Any:
    """Return `weight · norm(gradient(image))`: a scalar, or `(B,)` for a batch.

    The arguments are those of `denoise`. A tensor gives a differentiable tensor, and other images give NumPy values.
    The result is float64 for a float64 image, and otherwise float32, since half precision couldn't hold it.
    """
    given = UserImage(image, channel_axis, spatial_dims)
    weights = given.weight(weight)
    check_finite("image", given.batch)
    check_weight_values(weights)
    values = get_norm(norm)(Gradient(spatial_dims=spatial_dims, spacing=spacing)(given.batch), weights)
    return given.per_sample(values)


def estimate_noise(
    image: Tensor | np.ndarray | Image.Image, *, spatial_dims: int = 2, channel_axis: ChannelAxis = "auto"
) -> Any:
    """Return the noise's standard deviation, in the weight's units: a scalar, or `(B,)` for a batch.

    It is measured on the flattest blocks, which have little texture: at the finest scale for white noise, and at half
    resolution for a camera's correlated noise. The arguments are those of `denoise`, and the result is of the kind
    that `total_variation` returns.
    """
    given = UserImage(image, channel_axis, spatial_dims)
    check_finite("image", given.batch)
    return given.per_sample(noise_levels(given.batch))
