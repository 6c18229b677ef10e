"""The problem: minimise `½‖u − data‖² + weight · norm(K u)` over images u."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.checks import Spacing, check_batch, check_finite, computing_dtype
from ctv_torch.inputs.weights import Weight, check_weight_values
from ctv_torch.norms.base import Norm
from ctv_torch.norms.table import get_norm
from ctv_torch.operators.base import Operator
from ctv_torch.operators.grid import Gradient


class Energy(NamedTuple):
    """A problem's parts, checked and ready to compute with. The weight is shaped by `batch_weight`."""

    data: Tensor
    weight: Tensor
    norm: Norm
    operator: Operator

    @classmethod
    def of(cls, data: Tensor, weight: Weight, norm: Norm, operator: Operator) -> "Energy":
        """Bring the data to its computing dtype and the weight to its shape, without reading a value."""
        data = data.to(computing_dtype(data.dtype))
        return cls(data, norm._weight(weight, data, data.shape[2:]), norm, operator)

    def project(self, dual: Tensor) -> Tensor:
        """The nearest feasible dual variable."""
        return self.norm._project(dual, self.weight.unsqueeze(1))

    def target(self, dual: Tensor) -> Tensor:
        """The image that is best for this dual variable."""
        return self.data - self.operator.adjoint(dual)

    def gaps(self, image: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """`weight · norm(K image) − ⟨dual, K image⟩` and `‖target − image‖²`, both `(B,)`.

        The duality gap is the first plus half of the second. Neither is a difference of large sums, so they stay
        accurate in float32.
        """
        slope = self.operator(image)
        terms = self.weight * self.norm._terms(slope)
        slack = terms - (dual * slope).sum_to_size(terms.unsqueeze(1).shape).squeeze(1)
        return slack.flatten(1).sum(1), (self.target(dual) - image).square().flatten(1).sum(1)

    def samples(self, index: np.ndarray) -> "Energy":
        """The problems of some samples, whose numbers are in ascending order."""
        if len(index) == len(self.data):
            return self
        return self._replace(data=self.data[index], weight=self.weight[index] if len(self.weight) > 1 else self.weight)

    def to(self, dtype: torch.dtype) -> "Energy":
        """The same problem in another precision."""
        return self._replace(data=self.data.to(dtype), weight=self.weight.to(dtype))

    def detach(self) -> "Energy":
        """The same problem, made of constants."""
        operator = self.operator.with_tensors(*[tensor.detach() for tensor in self.operator.tensors()])
        return Energy(self.data.detach(), self.weight.detach(), self.norm, operator)


class Problem:
    """Minimise `½‖u − data‖² + weight · norm(gradient(u))` for each sample. Pass it to `solve`.

    Args:
        data: Floats of shape `(B, C, *space)`.
        weight: A number, one value per sample `(B,)`, or a map of shape `space` or `(B, 1, *space)`.
        norm: A name from `NORMS`, or an alias.
        spatial_dims: The number of axes in `space`: 1, 2 or 3.
        spacing: The distance between samples: one number, or one for each axis of `space`.
    """

    def __init__(
        self,
        data: Tensor,
        weight: Weight,
        *,
        norm: str | Norm = "s1",
        spatial_dims: int = 2,
        spacing: Spacing = None,
    ) -> None:
        operator = Gradient(spatial_dims=spatial_dims, spacing=spacing)
        self._dtype = check_batch("data", data, spatial_dims).dtype
        if not len(data):
            raise ValueError(f"data is empty: it has shape {tuple(data.shape)}.")
        self._energy = Energy.of(data, weight, get_norm(norm), operator)
        check_finite("data", self._energy.data)
        check_weight_values(self._energy.weight)

    def energy(self, image: Tensor) -> Tensor:
        """The value that is minimised: `(B, C, *space) -> (B,)`."""
        data, weight, norm, operator = self._energy
        if check_batch("image", image, data.ndim - 2).shape != data.shape:
            raise ValueError(f"image has shape {tuple(image.shape)}, but the data has {tuple(data.shape)}.")
        return (image - data).square().flatten(1).sum(1) / 2 + norm(operator(image.to(data.dtype)), weight)
