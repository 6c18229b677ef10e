"""The structure-tensor total variation, equation (17) of Duran et al."""

import itertools
import math

import torch
from torch import Tensor

from ctv_torch.inputs.checks import Spacing, check_count, check_number
from ctv_torch.operators.base import Operator
from ctv_torch.operators.composed import AfterGradient
from ctv_torch.operators.grid import Gradient
from ctv_torch.operators.neighborhoods import Window


class StructureTensor(AfterGradient):
    """The Jacobians of each pixel's N neighbours, stacked: `(B, C, *space) -> (B, N·C, D, *space)`.

    Each is scaled by the root of a Gaussian weight, so that the Gram matrix of the stack is the smoothed structure
    tensor. The Schatten norms then penalise the roots of its eigenvalues.

    Args:
        sigma: The Gaussian's standard deviation, in pixels.
        radius: How far the neighbourhood reaches along each axis.
    """

    def __init__(self, sigma: float = 0.5, *, radius: int = 1, spatial_dims: int = 2, spacing: Spacing = None) -> None:
        self.sigma, self.radius = check_number("sigma", sigma, positive=True), check_count("radius", radius)
        self._gradient = Gradient(spatial_dims=spatial_dims, spacing=spacing)
        self._copies_held = 15 * spatial_dims * (2 * self.radius + 1) ** spatial_dims

    @property
    def _outer(self) -> Operator:
        return _Neighbourhoods(self.sigma, self.radius, self._gradient.spacing)

    @property
    def _reach(self) -> int:
        return 8 * self.radius

    @property
    def _neighborhood(self) -> Window:
        stack = _Neighbourhoods(self.sigma, self.radius, self._gradient.spacing)
        offsets = [tuple([k - reach for k, reach in zip(x, stack._radii, strict=True)]) for x in stack._corners]
        return Window(tuple(offsets), tuple(stack._scales), self._gradient.spacing)

    def _prepared(self, image: Tensor) -> Operator:
        return self


class _Neighbourhoods(Operator):
    """Stacks the Jacobians around each pixel. Those outside the image are zero, and an axis that is off has none."""

    _built_in = True

    def __init__(self, sigma: float, radius: int, spacing: tuple[float, ...]) -> None:
        self._radii = [0 if distance == math.inf else radius for distance in spacing]
        self._corners = list(itertools.product(*[range(2 * reach + 1) for reach in self._radii]))
        heights = [
            math.exp(-sum([(k - reach) ** 2 for k, reach in zip(corner, self._radii, strict=True)]) / (2 * sigma**2))
            for corner in self._corners
        ]
        self._scales = [math.sqrt(height / sum(heights)) for height in heights]

    def __call__(self, x: Tensor) -> Tensor:
        padded = self._padded(x)
        return torch.cat(
            [scale * self._window(padded, corner) for corner, scale in zip(self._corners, self._scales, strict=True)], 1
        )

    def adjoint(self, y: Tensor) -> Tensor:
        parts = zip(y.chunk(len(self._corners), 1), self._corners[::-1], self._scales, strict=True)
        terms = [scale * self._window(self._padded(part), opposite) for part, opposite, scale in parts]
        return sum(terms[1:], terms[0])

    @property
    def norm_bound(self) -> float:
        """One, since the Gaussian weights sum to one."""
        return 1.0

    def _padded(self, field: Tensor) -> Tensor:
        return torch.nn.functional.pad(field, [reach for reach in self._radii[::-1] for _ in range(2)])

    def _window(self, padded: Tensor, corner: tuple[int, ...]) -> Tensor:
        for axis, (start, reach) in enumerate(zip(corner, self._radii, strict=True), start=3):
            padded = padded.narrow(axis, start, padded.shape[axis] - 2 * reach)
        return padded
