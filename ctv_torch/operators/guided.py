"""Directional total variation, after Ehrhardt and Betcke: `(I − strength · ξξᵀ) ∇u`, where ξ is a guide's edge normal.

For a guide with channels, `ξξᵀ = J / (trace J + η²)`, where J is the mean of the channels' `∇g ∇gᵀ`.
"""

import copy

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.checks import Spacing, broadcasts, check_finite, check_number, computing_dtype
from ctv_torch.operators.base import Operator
from ctv_torch.operators.composed import AfterGradient, PixelMatrices
from ctv_torch.operators.grid import Gradient
from ctv_torch.parts import Selection
from ctv_torch.pixelwise.safe import inner, quotient, squared

#: The default η, as a share of the RMS length of the guide's gradient.
_EDGE_SHARE = 0.3


class GuidedGradient(AfterGradient):
    """The gradient, less most of its component across a guide's edges: `(B, C, *space) -> (B, C, D, *space)`.

    An edge that the guide has too then costs little, whatever its sign and contrast. Where the guide is flat, this is
    the plain gradient. Gradients reach the guide.

    Args:
        guide: A cleaner picture of the same scene, `(B or 1, any channels, *space)`, on any scale.
        strength: The share that is removed across a strong edge, from 0 to 1.
        edge: The slope of the guide at which half of that is removed, in its own units per unit of `spacing`. Set it
            above the slope of the guide's noise. By default it follows each sample's RMS slope.
        spacing: The distance between samples.
    """

    def __init__(
        self, guide: Tensor | np.ndarray, *, strength: float = 0.9, edge: float | None = None, spacing: Spacing = None
    ) -> None:
        if isinstance(guide, np.ndarray) and guide.dtype.kind in "biufc":
            guide = torch.from_numpy(guide.astype(np.result_type(guide.dtype.newbyteorder("="), np.float32)))
        if not isinstance(guide, Tensor):
            raise TypeError(f"guide must be a tensor or a NumPy array of numbers, not {type(guide).__name__}.")
        if not 3 <= guide.ndim <= 6 or not guide.numel():
            raise ValueError(f"guide must have shape (B, C, *space) and not be empty, not {tuple(guide.shape)}.")
        self.guide = guide.to(computing_dtype(guide.dtype))
        check_finite("guide", self.guide)
        self.strength = check_number("strength", strength)
        if self.strength > 1:
            raise ValueError(f"strength must be at most 1, not {strength}.")
        self.edge = None if edge is None else check_number("edge", edge)
        self._gradient = Gradient(spatial_dims=guide.ndim - 2, spacing=spacing)
        #: In a tile, the default η² of the whole guide, `(B, 1, 1, ...)`.
        self._whole_edge_squared: Tensor | None = None

    def __repr__(self) -> str:
        return f"GuidedGradient(<{tuple(self.guide.shape)}>, strength={self.strength}, edge={self.edge})"

    @property
    def norm_bound(self) -> float:
        """The gradient's."""
        return self._gradient.norm_bound

    @property
    def _outer(self) -> Operator:
        slopes, dims = self._gradient(self.guide), self._gradient.spatial_dims
        tensor = inner(slopes.unsqueeze(2), slopes.unsqueeze(3)).mean(1)
        trace = squared(slopes).sum(2, keepdim=True).mean(1, keepdim=True)
        identity = torch.eye(dims, dtype=tensor.dtype, device=tensor.device)[(..., *[None] * dims)]
        normals = quotient(tensor, trace + self._edge_squared().unsqueeze(1))
        return PixelMatrices(identity - self.strength * normals, 1.0, "guide")

    def _edge_squared(self) -> Tensor:
        ones = [1] * (self.guide.ndim - 1)
        if self.edge is not None:
            return self.guide.real.new_full([1, *ones], self.edge**2)
        if self._whole_edge_squared is not None:
            return self._whole_edge_squared
        # One axis at a time, so that a guide which needs tiles isn't copied many times.
        steps = enumerate(self._gradient.spacing, start=2)
        total = sum([squared(self.guide.diff(dim=axis)).flatten(1).sum(1) / distance**2 for axis, distance in steps])
        return torch.as_tensor(_EDGE_SHARE**2 * total / self.guide.shape[1:].numel()).reshape(-1, *ones)

    @property
    def _reach(self) -> int:
        return 0

    def _check_image(self, image: Tensor) -> None:
        if self.guide.shape[2:] != image.shape[2:] or not broadcasts(self.guide.shape[:1], image.shape[:1]):
            needed = ", ".join(["1" if len(image) == 1 else f"1 or {len(image)}", "C", *map(str, image.shape[2:])])
            raise ValueError(f"guide has shape {tuple(self.guide.shape)}, but this image needs ({needed}).")

    def _restricted(self, select: Selection) -> Operator:
        part = copy.copy(self)
        part.guide, part._whole_edge_squared = select(self.guide), select(self._edge_squared())
        return part

    def _tensors(self) -> tuple[Tensor, ...]:
        return (self.guide,)
