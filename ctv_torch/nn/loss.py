"""CTV as a loss."""

import math

from torch import Tensor, nn

from ctv_torch.inputs.checks import Spacing, check_batch, check_choice, computing_dtype
from ctv_torch.inputs.weights import Weight
from ctv_torch.norms.base import Norm
from ctv_torch.norms.table import get_norm
from ctv_torch.operators.grid import Gradient


class CTVLoss(nn.Module):
    """The collaborative total variation of `(B, C, *space)`: a scalar, or `(B,)` without a reduction.

    Args:
        norm: A name from `ctv.NORMS`, or an alias.
        reduction: "mean" is per pixel and sample, "sum" is over all, and "none" is each sample's sum.
        spatial_dims: The number of axes in `space`: 1, 2 or 3.
        spacing: The distance between samples: one number, or one for each axis of `space`.
    """

    def __init__(
        self, *, norm: str | Norm = "s1", reduction: str = "mean", spatial_dims: int = 2, spacing: Spacing = None
    ) -> None:
        super().__init__()
        gradient = Gradient(spatial_dims=spatial_dims, spacing=spacing)
        self.norm, self.spatial_dims, self.spacing = get_norm(norm).name, gradient.spatial_dims, gradient.spacing
        self.reduction = check_choice("reduction", reduction, ("mean", "sum", "none"))

    def forward(self, x: Tensor, weight: Weight = 1.0) -> Tensor:
        """Measure `x` of shape `(B, C, *space)`, in float32 or float64.

        `weight` is a number, one value per sample `(B,)`, or a map of shape `space` or `(B, 1, *space)`.
        """
        data = check_batch("x", x, self.spatial_dims).to(computing_dtype(x.dtype))
        values = get_norm(self.norm)(Gradient(spatial_dims=self.spatial_dims, spacing=self.spacing)(data), weight)
        if self.reduction == "none":
            return values
        return values.sum() / (max(x.shape[0], 1) * math.prod(x.shape[2:]) if self.reduction == "mean" else 1)

    def extra_repr(self) -> str:
        return f"norm={self.norm!r}, reduction={self.reduction!r}"
