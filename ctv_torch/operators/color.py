"""A channel transform inside the norm."""

import torch
from torch import Tensor

from ctv_torch.norms.safe import length
from ctv_torch.operators.base import Operator


class ColorMixed(Operator):
    """`operator` applied to the image after each pixel is multiplied by a `(C, C)` matrix."""

    def __init__(self, operator: Operator, matrix: Tensor) -> None:
        self.operator, self.matrix = operator, matrix

    def __call__(self, x: Tensor) -> Tensor:
        return self.operator(_mix(self.matrix, x))

    def adjoint(self, y: Tensor) -> Tensor:
        return _mix(self.matrix.T, self.operator.adjoint(y))

    def tensors(self) -> tuple[Tensor, ...]:
        return self.matrix, *self.operator.tensors()

    def with_tensors(self, *tensors: Tensor) -> Operator:
        return ColorMixed(self.operator.with_tensors(*tensors[1:]), tensors[0])

    @property
    def norm_bound(self) -> Tensor:
        """Bounds the largest eigenvalue of `MᵀM` by their mean and spread, which is exact if M is orthogonal."""
        channels = self.matrix.shape[0]
        gram = _mix(self.matrix.T, self.matrix[None])[0]
        mean = gram.diagonal().mean()
        spread = length(gram - mean * torch.eye(channels, dtype=gram.dtype, device=gram.device), (0, 1))[0, 0]
        largest = mean + spread * (1 - 1 / channels) ** 0.5
        return self.operator.norm_bound * largest.clamp_min(torch.finfo(gram.dtype).eps).sqrt()


def _mix(matrix: Tensor, x: Tensor) -> Tensor:
    """Multiply along axis 1. A matrix product would drop to half precision under autocast."""
    columns = matrix.reshape(*matrix.shape, *[1] * (x.ndim - 2)).unbind(1)
    terms = [column * channel for column, channel in zip(columns, x.split(1, 1), strict=True)]
    return sum(terms[1:], terms[0])
