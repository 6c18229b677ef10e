"""CTV denoising as a layer."""

from collections.abc import Iterable

import torch
from torch import Tensor

from ctv_torch.inputs.checks import Spacing, check_batch, computing_dtype
from ctv_torch.inputs.weights import Weight
from ctv_torch.nn.unrolled import Unrolled
from ctv_torch.norms.base import Norm
from ctv_torch.norms.table import get_norm
from ctv_torch.solvers import implicit, unrolled
from ctv_torch.solvers.backends import check_backend, use_fused
from ctv_torch.solvers.energy import Energy
from ctv_torch.solvers.steps import get_solver


class CTVDenoiser(Unrolled):
    """A fixed number of iterations towards `ctv.denoise(x, weight)`: `(B, C, *space) -> (B, C, *space)`.

    Args:
        weight: The initial weight. It is learned as a positive multiple of this, so zero stays zero.
        norm: A name from `ctv.NORMS`, or an alias.
        iterations: How many iterations run.
        solver: "pdhg", "fista", "chambolle" or "projected-gradient".
        spatial_dims: The number of axes in `space`: 1, 2 or 3.
        spacing: The distance between samples: one number, or one for each axis of `space`.
        learn: Any of "weight", "steps" (each iteration's step sizes and momentum) and "color" (a channel transform
            inside the norm). Untrained, the layer gives the plain solver's result.
        channels: The number of channels C, which "color" needs.
        backward: "unrolled" is the exact derivative of the iterations that ran. "implicit" is that of the
            minimiser, in memory that doesn't grow with the iterations.
        backend: "fused" for the CPU kernels, "torch" for tensor operations, or "auto" for the first where it applies.
    """

    def __init__(
        self,
        weight: Weight = 0.1,
        *,
        norm: str | Norm = "s1",
        iterations: int = 20,
        solver: str = "pdhg",
        spatial_dims: int = 2,
        spacing: Spacing = None,
        learn: Iterable[str] = ("weight",),
        channels: int | None = None,
        backward: str = "unrolled",
        backend: str = "auto",
    ) -> None:
        sizes = len(get_solver(solver, get_norm(norm)).schedule(torch.zeros(0)))
        super().__init__(weight, norm, iterations, sizes, spatial_dims, spacing, learn, channels, backward)
        self.solver, self.backend = "pdhg" if solver == "auto" else solver, backend
        check_backend(backend, get_norm(norm), self._operator(torch.get_default_dtype()))

    def forward(self, x: Tensor, weight: Weight | None = None) -> Tensor:
        """Denoise `x` of shape `(B, C, *space)`.

        `weight` replaces the layer's own: a number, one value per sample `(B,)`, or a map of shape `space` or
        `(B, 1, *space)`. Gradients reach it, and its negative entries count as zero.
        """
        self._check_channels("x", check_batch("x", x, self.spatial_dims))
        data, norm = x.to(computing_dtype(x.dtype)), get_norm(self.norm)
        weights = norm._weight(self._weight_for(weight, data), data, data.shape[2:])
        energy = Energy(data, weights, norm, self._operator(weights.dtype))
        solver, fused = get_solver(self.solver, norm), use_fused(self.backend, energy, self.solver) and x.shape[0] > 0
        sizes = self._learned(solver.sizes(energy, self.iterations))
        if not fused:
            energy = Energy(data.contiguous(), energy.weight, norm, energy.operator)
        image = (unrolled.unroll if self.backward == "unrolled" else implicit.minimise)(energy, solver, sizes, fused)
        if not fused and x.shape[1] > 1 and x.stride(1) == 1:
            image = image.movedim(1, -1).contiguous().movedim(-1, 1)
        return image.to(x.dtype)

    def extra_repr(self) -> str:
        return (
            f"norm={self.norm!r}, iterations={self.iterations}, solver={self.solver!r}, learn={self.learn}, "
            f"backward={self.backward!r}"
        )
