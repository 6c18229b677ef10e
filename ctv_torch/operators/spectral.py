"""Bounds on `AᵀA` and `KᵀK` that a Fourier transform diagonalises, for a blur `A` with any boundary."""

import torch
from torch import Tensor

from ctv_torch.norms.safe import squared
from ctv_torch.operators.base import Operator
from ctv_torch.operators.blur import Blur, fast_sizes, filtered
from ctv_torch.operators.color import ColorMixed


class SpectralMetric:
    """`blur` and `smoothing` hold the two bounds at each frequency, for images like `like`.

    Each is the exact periodic operator on a grid that holds the image, so it has every term of the true one. A mirrored
    boundary needs the mirrored image, where the periodic blur applies each reflection of the kernel once.
    """

    def __init__(self, blur: Blur, operator: Operator, like: Tensor) -> None:
        self._space, self._mirrored = list(like.shape[2:]), blur.boundary == "reflect"
        sizes = {"periodic": self._space, "reflect": [2 * size for size in self._space]}
        self._grid = sizes.get(blur.boundary) or fast_sizes(self._space)
        self.blur = squared(blur._transfer(self._grid, like))
        if self._mirrored:
            for axis in range(-len(self._grid), -1):
                self.blur = self.blur + self.blur.flip(axis).roll(1, axis)
            self.blur = 2 * self.blur
        self.smoothing = self._smoothing(operator, like.real)

    def filter(self, x: Tensor, factors: Tensor) -> Tensor:
        """Multiply each frequency of `x` by its factor."""
        for axis in range(2, x.ndim if self._mirrored else 2):
            x = torch.cat([x, x.flip(axis)], axis)
        return filtered(x, factors, self._grid, self._space)

    def _smoothing(self, operator: Operator, like: Tensor) -> Tensor:
        if isinstance(operator, ColorMixed):
            gain = operator.norm_bound / operator.operator.norm_bound
            return gain**2 * self._smoothing(operator.operator, like)
        symbol, spacing = like.new_zeros(()), operator._bounding_spacing()
        if spacing is None:
            return symbol + operator.norm_bound**2
        for axis, (size, distance) in enumerate(zip(self._grid, spacing, strict=True), start=1):
            count = size // 2 + 1 if axis == len(spacing) else size
            angles = torch.arange(count, dtype=like.dtype, device=like.device) * (torch.pi / size)
            symbol = symbol[..., None] + (2 / distance * angles.sin()).square()
        # The floor keeps a step finite where the kernel, too, passes nothing.
        return symbol + 1e-6 * operator.norm_bound**2
