"""Bounds on `AᵀA` and `KᵀK` that a Fourier transform diagonalises, for a convolution `A` with any boundary."""

import torch
from torch import Tensor

from ctv_torch.operators.base import Operator
from ctv_torch.operators.blur import filtered
from ctv_torch.operators.forward import ForwardOperator
from ctv_torch.operators.grid import gradient_norm
from ctv_torch.pixelwise.safe import squared


class SpectralMetric:
    """`blur` holds the bound on `AᵀA` at each frequency, for images like `like`.

    Each bound is the exact periodic operator on a grid that holds the image, so it has every term of the true one. A
    mirrored boundary needs the mirrored image, where the periodic blur applies each reflection of the kernel once.
    """

    def __init__(self, forward: ForwardOperator, like: Tensor) -> None:
        self._space, self._like = list(like.shape[2:]), like.real
        self.grid, self._mirrored, self.transfer = forward._symbol(like)
        self.blur = squared(self.transfer)
        if self._mirrored:
            for axis in range(-len(self.grid), -1):
                self.blur = self.blur + self.blur.flip(axis).roll(1, axis)
            self.blur = 2 * self.blur

    def filter(self, x: Tensor, factors: Tensor) -> Tensor:
        """Multiply each frequency of `x` by its factor."""
        for axis in range(2, x.ndim if self._mirrored else 2):
            x = torch.cat([x, x.flip(axis)], axis)
        return filtered(x, factors, self.grid, self._space)

    def bound(self, operator: Operator) -> Tensor:
        """The bound on `KᵀK` at each frequency."""
        like, spacing = self._like, operator._gradient_bound
        symbol = like.new_zeros(())
        if spacing is None:
            return symbol + operator.norm_bound**2
        for axis, (size, distance) in enumerate(zip(self.grid, spacing, strict=True), start=1):
            count = size // 2 + 1 if axis == len(spacing) else size
            angles = torch.arange(count, dtype=like.dtype, device=like.device) * (torch.pi / size)
            symbol = symbol[..., None] + (2 / distance * angles.sin()).square()
        # The floor keeps a step finite where the kernel, too, passes nothing.
        return (symbol / gradient_norm(spacing) ** 2 + 1e-6) * operator.norm_bound**2
