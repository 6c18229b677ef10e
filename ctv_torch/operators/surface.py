"""Gradients along a surface, Section 3.7 of Bresson and Chan. Gradients don't reach the surface itself."""

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.checks import Spacing, check_number
from ctv_torch.inputs.weights import weight_tensor
from ctv_torch.norms.safe import length, quotient
from ctv_torch.operators.base import Operator
from ctv_torch.operators.grid import Gradient


class _Steered(Operator):
    """The gradient, times a symmetric matrix `(D, D, *space)` at each pixel whose norm is at most `gain`."""

    _ours = True

    def __init__(self, gradient: Gradient, matrix: Tensor, gain: float) -> None:
        self._gradient, self._gain = gradient, gain
        self._matrices = {(matrix.device, matrix.dtype): matrix}

    def __call__(self, x: Tensor) -> Tensor:
        """`(B, C, *space) -> (B, C, D, *space)`."""
        return self._steer(self._gradient(x))

    def adjoint(self, y: Tensor) -> Tensor:
        """`(B, C, D, *space) -> (B, C, *space)`."""
        return self._gradient.adjoint(self._steer(y))

    @property
    def norm_bound(self) -> float:
        """The gradient's, times the most that the surface stretches it."""
        return self._gain * self._gradient.norm_bound

    def _bounding_spacing(self) -> tuple[float, ...]:
        return tuple(distance / self._gain for distance in self._gradient.spacing)

    def _steer(self, jacobian: Tensor) -> Tensor:
        exact, kind = next(iter(self._matrices.values())), (jacobian.device, jacobian.real.dtype)
        if jacobian.shape[3:] != exact.shape[2:]:
            raise ValueError(f"The surface has size {tuple(exact.shape[2:])}, not {tuple(jacobian.shape[3:])}.")
        if kind not in self._matrices:
            self._matrices[kind] = exact.to(*kind).contiguous()
        terms = [column * part for column, part in zip(self._matrices[kind], jacobian.split(1, 2), strict=True)]
        return sum(terms[1:], terms[0])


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
        slope = torch.stack(torch.gradient(values, spacing=gradient.spacing))
        normal, identity = quotient(slope, length(slope, 0)), torch.eye(values.ndim)[(..., *[None] * values.ndim)]
        super().__init__(gradient, identity - normal * normal[:, None], 1.0)


def _constant(name: str, values: Tensor | np.ndarray) -> Tensor:
    tensor = weight_tensor(values, torch.empty(0, dtype=torch.float64, device="cpu"), name).detach()
    if not (tensor.numel() and tensor.isfinite().all()):
        raise ValueError(f"{name} must be finite and not empty.")
    return tensor


class Lifted(Operator):
    """`operator` with a further channel of zeros for each derivative, where the minimal surface has its constant."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self._ours, self._area = operator, operator._ours, operator._area

    def __call__(self, x: Tensor) -> Tensor:
        jacobian = self.operator(x)
        return torch.cat([jacobian, jacobian.new_zeros(len(x), jacobian.shape[2], *jacobian.shape[2:])], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y[:, : -y.shape[2]])

    @property
    def norm_bound(self) -> float | Tensor:
        return self.operator.norm_bound

    def offset(self, like: Tensor, beta: float) -> Tensor:
        """What to add to the Jacobians of images like `like`: the Jacobian of the coordinates, with length `beta`."""
        channels, count, *space = self.operator(like.detach()).shape[1:]
        rows = torch.cat([torch.zeros(channels, count), torch.eye(count)]).to(like.real) * (beta / count**0.5)
        return rows.reshape(1, *rows.shape, *[1] * len(space))

    def _bounding_spacing(self) -> tuple[float, ...] | None:
        return self.operator._bounding_spacing()
