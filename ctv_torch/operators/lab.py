"""sRGB to CIE L*a*b* (D65) and back. Both extend linearly outside the gamut, where noise takes many pixels."""

import torch
from torch import Tensor

from ctv_torch.operators.color import mix

_XYZ = ((0.412453, 0.357580, 0.180423), (0.212671, 0.715160, 0.072169), (0.019334, 0.119193, 0.950227))
_LAB = ((0, 116, 0), (500, -500, 0), (0, 200, -200))
#: L*a*b* is divided by this, which gives a weight about the strength that it has in RGB.
UNIT = 100.0
_KNEE = 6 / 29


def to_lab(rgb: Tensor) -> Tensor:
    """`(B, 3, *space)` with white at one, to L*a*b* divided by `UNIT`."""
    linear = torch.where(rgb > 0.04045, ((rgb.clamp_min(0.04045) + 0.055) / 1.055) ** 2.4, rgb / 12.92)
    xyz = mix(_relative_xyz().to(rgb), linear)
    root = torch.where(xyz > _KNEE**3, xyz.clamp_min(_KNEE**3) ** (1 / 3) - 4 / 29, xyz / (3 * _KNEE**2))
    return mix(rgb.new_tensor(_LAB) / UNIT, root)


def from_lab(lab: Tensor) -> Tensor:
    """The inverse of `to_lab`."""
    root = mix((torch.tensor(_LAB, dtype=torch.float64) / UNIT).inverse().to(lab), lab)
    xyz = torch.where(root + 4 / 29 > _KNEE, (root + 4 / 29) ** 3, 3 * _KNEE**2 * root)
    linear, knee = mix(_relative_xyz().inverse().to(lab), xyz), 0.04045 / 12.92
    return torch.where(linear > knee, 1.055 * linear.clamp_min(knee) ** (1 / 2.4) - 0.055, 12.92 * linear)


def _relative_xyz() -> Tensor:
    matrix = torch.tensor(_XYZ, dtype=torch.float64)
    return matrix / matrix.sum(1, keepdim=True)
