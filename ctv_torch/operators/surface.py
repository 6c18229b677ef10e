"""Gradients along a surface, Section 3.7 of Bresson and Chan. Gradients don't reach the surface itself."""

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.checks import Spacing, check_number
from ctv_torch.inputs.weights import weight_tensor
from ctv_torch.operators.base import Operator
from ctv_torch.operators.composed import AfterGradient, PixelMatrices
from ctv_torch.operators.grid import Gradient
from ctv_torch.pixelwise.safe import length, quotient


class _Steered(AfterGradient):
    """The gradient, times a symmetric matrix `(D, D, *space)` at each pixel whose norm is at most `gain`."""

    def __init__(self, gradient: Gradient, matrix: Tensor, gain: float) -> None:
        self._gradient, self._matrices = gradient, PixelMatrices(matrix[None], gain, "The surface")

    @property
    def _outer(self) -> Operator:
        return self._matrices


class SurfaceGradient(_Steered):
    """The gradient on a surface whose coordinates are the grid: `√det g · g^(−1/2) ∇u`, as `(B, C, D, *space)`.

    In denoising and inpainting, the fidelity then carries the area `√det g` too.

    Args:
        metric: The symmetric positive definite matrix g at each pixel, `(D, D, *space)`, in the order of the axes.
        spacing: The distance between samples in the coordinates.
    """

    def __init__(self, metric: Tensor | np.ndarray, *, spacing: Spacing = None) -> None:
        g = _constant("metric", metric)
        if g.shape[:2] != (g.ndim - 2,) * 2 or g.ndim > 5:
            raise ValueError(f"metric must have shape (D, D, *space) with D spatial axes, not {tuple(g.shape)}.")
        g = g.movedim((0, 1), (-2, -1))
        values, vectors = torch.linalg.eigh(g)
        if not ((values > 0).all() and (g - g.mT).abs().max() <= 1e-5 * values.max()):
            raise ValueError("metric must be symmetric and positive definite at every pixel.")
        self._area = values.prod(-1).sqrt()
        gains = self._area[..., None] / values.sqrt()
        matrix = ((vectors * gains[..., None, :]) @ vectors.mT).movedim((-2, -1), (0, 1))
        super().__init__(Gradient(spatial_dims=len(matrix), spacing=spacing), matrix, float(gains.max()))

    @classmethod
    def paraboloid(cls, shape: tuple[int, int], extent: float = 1.0) -> "SurfaceGradient":
        """The mirror `z = x² + y²` of an omnidirectional camera, for images of `shape`, `(H, W)`.

        The axis passes through the centre, and the longer side spans `±extent`. Lengths are in central pixels.
        """
        unit = 2 * check_number("extent", extent) / max(*shape, 2)
        axes = [unit * (torch.arange(size, dtype=torch.float64) - (size - 1) / 2) for size in shape]
        slope = 2 * torch.stack(torch.meshgrid(*axes, indexing="ij"))
        return cls(torch.eye(2)[..., None, None] + slope * slope[:, None])


class LevelSetGradient(_Steered):
    """The gradient along the level sets of a function, `(I − n nᵀ) ∇u`: `(B, C, *space) -> (B, C, D, *space)`.

    Args:
        function: Its values `(*space)` in a plane or a volume. The signed distance from the surface is best.
        spacing: The distance between samples.
    """

    def __init__(self, function: Tensor | np.ndarray, *, spacing: Spacing = None) -> None:
        values = _constant("function", function)
        if values.ndim not in (2, 3) or min(values.shape) < 2:
            raise ValueError(f"function must be a plane or a volume of values, not of shape {tuple(values.shape)}.")
        gradient = Gradient(spatial_dims=values.ndim, spacing=spacing)
        # The normal takes the image's own differences. With any others, the function would vary along its level sets.
        slope = gradient(values[None, None])[0, 0]
        normal, identity = quotient(slope, length(slope, 0)), torch.eye(values.ndim)[(..., *[None] * values.ndim)]
        super().__init__(gradient, identity - normal * normal[:, None], 1.0)


def _constant(name: str, values: Tensor | np.ndarray) -> Tensor:
    # One call that moved and widened the values would ask their device for float64, which Apple's GPUs lack.
    values = values.cpu() if isinstance(values, Tensor) else values
    tensor = weight_tensor(values, torch.empty(0, dtype=torch.float64, device="cpu"), name).detach()
    if not (tensor.numel() and tensor.isfinite().all()):
        raise ValueError(f"{name} must be finite and not empty.")
    return tensor
