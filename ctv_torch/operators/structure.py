"""The structure-tensor total variation, equation (17) of Duran et al."""

import itertools
import math

import torch
from torch import Tensor

from ctv_torch.inputs.checks import Spacing, check_count, check_number
from ctv_torch.operators.base import Operator
from ctv_torch.operators.grid import Gradient


class StructureTensor(Operator):
    """The Jacobians of each pixel's N neighbours, stacked: `(B, C, *space) -> (B, N·C, D, *space)`.

    Each is scaled by the root of a Gaussian weight, so that the Gram matrix of the stack is the smoothed structure
    tensor. The Schatten norms then penalise the roots of its eigenvalues.

    Args:
        sigma: The Gaussian's standard deviation, in pixels.
        radius: How far the neighbourhood reaches along each axis.
    """

    _ours = True

    def __init__(self, sigma: float = 0.5, *, radius: int = 1, spatial_dims: int = 2, spacing: Spacing = None) -> None:
        self.sigma, self.radius = check_number("sigma", sigma, positive=True), check_count("radius", radius)
        self._gradient = Gradient(spatial_dims=spatial_dims, spacing=spacing)
        self._corners = list(itertools.product(range(2 * radius + 1), repeat=spatial_dims))
        heights = [math.exp(-sum((k - radius) ** 2 for k in corner) / (2 * sigma**2)) for corner in self._corners]
        self._scales = [math.sqrt(height / sum(heights)) for height in heights]

    def __call__(self, x: Tensor) -> Tensor:
        """Stack the Jacobians: `(B, C, *space) -> (B, N·C, D, *space)`. Those outside the image are zero."""
        padded = self._padded(self._gradient(x))
        return torch.cat(
            [scale * self._window(padded, corner) for corner, scale in zip(self._corners, self._scales, strict=True)], 1
        )

    def adjoint(self, y: Tensor) -> Tensor:
        """`(B, N·C, D, *space) -> (B, C, *space)`."""
        parts = zip(y.chunk(len(self._corners), 1), self._corners[::-1], self._scales, strict=True)
        terms = [scale * self._window(self._padded(part), opposite) for part, opposite, scale in parts]
        return self._gradient.adjoint(sum(terms[1:], terms[0]))

    @property
    def norm_bound(self) -> float:
        """That of the gradient, since the Gaussian weights sum to one."""
        return self._gradient.norm_bound

    def _bounding_spacing(self) -> tuple[float, ...]:
        return self._gradient.spacing

    def _padded(self, field: Tensor) -> Tensor:
        return torch.nn.functional.pad(field, [self.radius] * 2 * self._gradient.spatial_dims)

    def _window(self, padded: Tensor, corner: tuple[int, ...]) -> Tensor:
        for axis, start in enumerate(corner, start=3):
            padded = padded.narrow(axis, start, padded.shape[axis] - 2 * self.radius)
        return padded
