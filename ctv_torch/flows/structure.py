"""Di Zenzo's structure tensor, and the colour edge detector."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ctv_torch.flows.geometry import Geometry
from ctv_torch.inputs.checks import check_choice, check_number
from ctv_torch.inputs.images import UserImage, real_image
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.operators.blur import gaussian_profile
from ctv_torch.pixelwise.safe import root, unit_scale


class Structure(NamedTuple):
    """The structure tensor at each pixel: tensors for a tensor, and otherwise NumPy arrays. A batch axis comes first.

    Attributes:
        eigenvalues: `(2, H, W)`, the larger first. They are the squared rates of change in the two directions.
        directions: `(2, 2, H, W)`: the unit vectors across the edge and along it, each as its parts down and right.
    """

    eigenvalues: Any
    directions: Any

    def variation(self, kind: str = "maximum") -> Any:
        """A rate of change, `(H, W)`: `√λ₊` for "maximum", `√(λ₊ + λ₋)` for "sum", or `√(λ₊ − λ₋)` for "difference"."""
        shares = {"maximum": 0, "sum": 1, "difference": -1}
        square = (
            self.eigenvalues[..., 0, :, :] + shares[check_choice("kind", kind, shares)] * self.eigenvalues[..., 1, :, :]
        )
        return root(square) if isinstance(square, Tensor) else np.sqrt(square)


def structure_tensor(
    image: Tensor | np.ndarray | Image.Image, *, sigma: float = 0.0, channel_axis: ChannelAxis = "auto"
) -> Structure:
    """Return the eigenvalues and directions of `Σ_channels ∇u ∇uᵀ`, from central differences.

    `image` is 2-D and laid out as for `ctv.denoise`. It is first smoothed by a Gaussian of `sigma` pixels.
    """
    given = real_image(image, channel_axis)
    geometry, scale = _geometry(given, sigma)
    eigenvalues = torch.cat([geometry.larger, (geometry.larger - geometry.difference).clamp_min(0)], 1) * scale**2
    angle = _angle(geometry)
    directions = torch.stack([torch.cat([angle.cos(), angle.sin()], 1), torch.cat([-angle.sin(), angle.cos()], 1)], 1)
    return Structure(given.per_sample(eigenvalues), given.per_sample(directions))


def edges(
    image: Tensor | np.ndarray | Image.Image,
    threshold: float,
    *,
    sigma: float = 0.0,
    channel_axis: ChannelAxis = "auto",
) -> Any:
    """Return where `√λ₊` exceeds `threshold` and is at its peak across the edge, as booleans `(H, W)` or `(B, H, W)`.

    `threshold` is a change of colour per pixel, so a sharp step of height h reaches h/2. Colours of equal brightness
    have edges too. The other arguments are those of `structure_tensor`.
    """
    given, threshold = real_image(image, channel_axis), check_number("threshold", threshold)
    with torch.no_grad():
        geometry, scale = _geometry(given, sigma)
        strength = Geometry(geometry.larger.sqrt())
        sector = (_angle(geometry) * (4 / math.pi)).round() % 4
        peak = torch.zeros_like(sector, dtype=torch.bool)
        # A step has two equal peaks, and rounding must not decide between them.
        level = strength.image * (1 + 1e-4)
        for k, (down, right) in enumerate(((1, 0), (1, 1), (0, 1), (1, -1))):
            peak |= (
                (sector == k)
                & (level >= strength.at(down, right))
                & (strength.image > strength.at(-down, -right) * (1 + 1e-4))
            )
        return given.per_sample((peak & (strength.image * scale > threshold))[:, 0])


def _geometry(given: UserImage, sigma: float) -> tuple[Geometry, Tensor]:
    """The geometry of the smoothed image over its scale, which keeps fourth powers in range, and that scale."""
    scale = unit_scale(given.batch, (1, 2, 3))
    image = given.batch / scale
    if check_number("sigma", sigma):
        taps = image.new_tensor(gaussian_profile(sigma))
        wide = torch.nn.functional.pad(image, [len(taps) // 2] * 4, "replicate")
        image = (wide.unfold(2, len(taps), 1) @ taps).unfold(3, len(taps), 1) @ taps
    return Geometry(image), scale


def _angle(geometry: Geometry) -> Tensor:
    return torch.atan2(geometry.sine, geometry.cosine + (geometry.difference == 0)) / 2
