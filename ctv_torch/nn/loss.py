"""CTV as a loss."""

import math
from collections.abc import Sequence

from torch import Tensor

from ctv_torch.inputs.checks import Spacing, check_batch, check_choice, check_count, computing_dtype
from ctv_torch.inputs.weights import Weight
from ctv_torch.nn.parts import HoldsParts
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.problem.terms import Term
from ctv_torch.regularizers.base import Regularizer
from ctv_torch.solvers.plan import BACKEND_NAMES
from ctv_torch.solvers.value import unrolled_value


class CTVLoss(HoldsParts):
    """The collaborative total variation of `(B, C, *space)`: a scalar, or `(B,)` without a reduction.

    Args:
        reduction: "mean" is per pixel and sample, "sum" is over all, and "none" is each sample's sum.
        iterations: TGV is a minimum over a field. This many iterations look for it, which gives an upper bound.
        backend: "fused" for the CPU kernels, "triton" for the GPU's, "torch" for tensor operations, or "auto".

    The other arguments are those of `ctv.denoise`. The parameters of any part are among the layer's.
    """

    # For layers that were pickled without them.
    iterations, backend = 100, "auto"

    def __init__(
        self,
        *,
        norm: str | Norm = "s1",
        regularizer: str | Regularizer = "tv",
        terms: Sequence[Term] = (),
        operator: str | Operator = "gradient",
        reduction: str = "mean",
        iterations: int = 100,
        spatial_dims: int = 2,
        spacing: Spacing = None,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self._hold(spatial_dims, spacing, norm=norm, regularizer=regularizer, terms=terms, operator=operator)
        self.reduction = check_choice("reduction", reduction, ("mean", "sum", "none"))
        self.iterations = check_count("iterations", iterations)
        self.backend = check_choice("backend", backend, BACKEND_NAMES)

    def forward(self, x: Tensor, weight: Weight = 1.0) -> Tensor:
        """Measure `x` of shape `(B, C, *space)`, in float32 or float64.

        `weight` is a number, one value per sample `(B,)`, or a map of shape `space` or `(B, 1, *space)`.
        """
        data = check_batch("x", x, self.spatial_dims).to(computing_dtype(x.dtype))
        values = unrolled_value(self._formulation().energy(data, weight), data, self.iterations, self.backend)
        if self.reduction == "none":
            return values
        return values.sum() / (max(x.shape[0], 1) * math.prod(x.shape[2:]) if self.reduction == "mean" else 1)

    def extra_repr(self) -> str:
        return f"{self._parts_repr()}, reduction={self.reduction!r}"
