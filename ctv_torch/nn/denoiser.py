"""CTV denoising as a layer."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ctv_torch.fidelities.base import Fidelity
from ctv_torch.fidelities.hilbert import Hilbert
from ctv_torch.inputs.checks import Spacing, check_batch, check_choice, computing_dtype
from ctv_torch.inputs.weights import Weight
from ctv_torch.nn.unrolled import Unrolled, rough_minimiser
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.problem.terms import Term
from ctv_torch.regularizers.base import Regularizer
from ctv_torch.solvers.plan import BACKEND_NAMES, choose_for_layer

_SOLVERS = ("auto", "pdhg", "chambolle", "projected-gradient", "fista")


class CTVDenoiser(Unrolled):
    """A fixed number of iterations towards `ctv.denoise(x, weight)`: `(B, C, *space) -> (B, C, *space)`.

    Args:
        weight: The initial weight. It is learned as a positive multiple of this, so zero stays zero.
        iterations: How many iterations run.
        solver: "pdhg", "fista", "chambolle" or "projected-gradient". The last three need a least-squares fidelity,
            and take no TGV.
        learn: Any of "weight", "steps" (each iteration's step sizes and momentum) and "color" (a channel transform
            inside the norm). Untrained, the layer gives the plain solver's result.
        channels: The number of channels C, which "color" needs.
        backward: "unrolled" is the exact derivative of the iterations that ran. "implicit" is that of the
            minimiser, in memory that doesn't grow with the iterations.
        backend: "fused" for the CPU kernels, "triton" for the GPU's, "torch" for tensor operations, or "auto".

    The other arguments are those of `ctv.denoise`. The parameters of any part are among the layer's.
    """

    def __init__(
        self,
        weight: Weight = 0.1,
        *,
        norm: str | Norm = "s1",
        regularizer: str | Regularizer = "tv",
        terms: Sequence[Term] = (),
        fidelity: str | Fidelity | Hilbert = "l2",
        operator: str | Operator = "gradient",
        iterations: int = 20,
        solver: str = "pdhg",
        spatial_dims: int = 2,
        spacing: Spacing = None,
        learn: Iterable[str] = ("weight",),
        channels: int | None = None,
        backward: str = "unrolled",
        backend: str = "auto",
    ) -> None:
        super().__init__(weight, iterations, learn, channels, backward)
        self._hold(
            spatial_dims, spacing, norm=norm, regularizer=regularizer, terms=terms, fidelity=fidelity, operator=operator
        )
        self.solver = "pdhg" if check_choice("solver", solver, _SOLVERS) == "auto" else solver
        self.backend = check_choice("backend", backend, BACKEND_NAMES)
        like = torch.zeros(1, self.channels or 1, *[1] * self.spatial_dims, device="cpu")
        sketch = self._formulation().sketch(like, color=like.new_ones(1, 1) if "color" in self.learn else None)
        # The sketch is on the CPU, so it can show what the CPU kernels refuse, but not what the others do.
        method = choose_for_layer(
            sketch, self.solver, backend if backend == "fused" else "torch", tries_kernels=False
        ).method
        self._add_parameters(len(method.schedule(like.new_zeros(0))))

    def forward(self, x: Tensor, weight: Weight | None = None) -> Tensor:
        """Denoise `x` of shape `(B, C, *space)`.

        `weight` replaces the layer's own: a number, one value per sample `(B,)`, or a map of shape `space` or
        `(B, 1, *space)`. Gradients reach it, and its negative entries count as zero.
        """
        self._check_channels("x", check_batch("x", x, self.spatial_dims))
        data, formulation = x.to(computing_dtype(x.dtype)), self._formulation()
        energy = formulation.energy(
            data,
            self._weight_for(weight, data),
            data_weight=formulation.area(data),
            estimate=rough_minimiser,
            color=self.color,
        )
        image = self._iterate(energy, self.solver, self.backend if x.shape[0] else "torch")
        if x.shape[1] > 1 and x.stride(1) == 1 and image.stride(1) != 1:
            image = image.movedim(1, -1).contiguous().movedim(-1, 1)
        return image.to(x.dtype)

    def extra_repr(self) -> str:
        return (
            f"{self._parts_repr()}, iterations={self.iterations}, solver={self.solver!r}, learn={self.learn}, "
            f"backward={self.backward!r}"
        )
