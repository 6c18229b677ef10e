"""A norm's prox as a layer."""

from collections.abc import Iterable

from torch import Tensor

from ctv_torch.inputs.checks import check_batch, check_choice, computing_dtype
from ctv_torch.inputs.weights import Weight, norm_weight
from ctv_torch.nn.parts import HoldsParts
from ctv_torch.nn.weighted import Weighted, check_learn
from ctv_torch.norms.base import Norm
from ctv_torch.norms.table import get_norm
from ctv_torch.solvers.plan import BACKEND_NAMES, choose_for_norms


class NormProx(Weighted, HoldsParts):
    """The prox of `weight · norm`, which shrinks Jacobians: `(B, C, D, *space) -> (B, C, D, *space)`.

    Args:
        weight: The initial weight. It is learned as a positive multiple of this, so zero stays zero.
        norm: A name from `ctv.NORMS`, an alias, or a `ctv.Norm` of your own.
        spatial_dims: The number of axes in `space`: 1 to 4. D may be any number.
        learn: `("weight",)`, or `()` for a fixed weight.
        backend: "fused" for the CPU kernels, "triton" for the GPU's, "torch" for tensor operations, or "auto".
    """

    backend = "auto"  # For layers that were pickled without it.

    def __init__(
        self,
        weight: Weight,
        *,
        norm: str | Norm = "s1",
        spatial_dims: int = 2,
        learn: Iterable[str] = ("weight",),
        backend: str = "auto",
    ) -> None:
        learn = check_learn(learn, ("weight",))
        super().__init__(weight, "weight" in learn)
        self._hold(spatial_dims, None, norm=norm)
        self.learn, self.backend = learn, check_choice("backend", backend, BACKEND_NAMES)

    def forward(self, a: Tensor, weight: Weight | None = None) -> Tensor:
        """Shrink `a` of shape `(B, C, D, *space)`. `weight` replaces the layer's own, as in `CTVDenoiser`."""
        work = check_batch("a", a, self.spatial_dims, ("B", "C", "D")).to(computing_dtype(a.dtype))
        norm = get_norm(self._parts()["norm"])
        radius = norm_weight(self._weight_for(weight, work), norm, work, a.shape[3:]).unsqueeze(1)
        return (work - choose_for_norms([norm], work, self.backend).project(norm, work, radius)).to(a.dtype)

    def extra_repr(self) -> str:
        return f"norm={self.norm!r}, learn={self.learn}"
