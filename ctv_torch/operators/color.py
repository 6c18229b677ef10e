"""A channel transform inside the norm."""

import torch
from torch import Tensor

from ctv_torch.operators.base import Operator, Stencil, Wrapper
from ctv_torch.operators.neighborhoods import Neighborhood
from ctv_torch.pixelwise.safe import length

_BRIGHTNESS = 0.4
#: An orthonormal transform whose first row is scaled down. Without that, it would change nothing for `s1` or `l221`.
OPPONENT = ((_BRIGHTNESS / 3**0.5,) * 3, (1 / 2**0.5, 0.0, -1 / 2**0.5), (1 / 6**0.5, -2 / 6**0.5, 1 / 6**0.5))
#: A factor on the weight, which gives it about the strength that it has in RGB.
OPPONENT_GAIN = 1.6
_OPPONENT_MATRIX = torch.tensor(OPPONENT, dtype=torch.float64, device="cpu")


class ColorMixed(Wrapper):
    """`operator` applied to the image after each pixel is multiplied by a `(C, C)` matrix."""

    def __init__(self, operator: Operator, matrix: Tensor) -> None:
        super().__init__(operator)
        self.matrix = matrix

    def __call__(self, x: Tensor) -> Tensor:
        return self.operator(mix(self.matrix, x))

    def adjoint(self, y: Tensor) -> Tensor:
        return mix(self.matrix.T, self.operator.adjoint(y))

    def around(self, operator: Operator) -> Operator:
        return ColorMixed(operator, self.matrix)

    @property
    def _stencil(self) -> Stencil | None:
        return _mixed_stencil(self, self.matrix)

    @property
    def _neighborhood(self) -> Neighborhood | None:
        return _mixed_neighborhood(self, self.matrix)

    @property
    def _factors(self) -> tuple[Operator, Operator | None] | None:
        return _mixed_factors(self)

    def _tensors(self) -> tuple[Tensor, ...]:
        return self.matrix, *self.operator._tensors()

    def _with_tensors(self, *tensors: Tensor) -> Operator:
        return ColorMixed(self.operator._with_tensors(*tensors[1:]), tensors[0])

    @property
    def norm_bound(self) -> Tensor:
        """Bounds the largest eigenvalue of `MᵀM` by their mean and spread, which is exact if M is orthogonal."""
        channels = self.matrix.shape[0]
        gram = mix(self.matrix.T, self.matrix[None])[0]
        mean = gram.diagonal().mean()
        spread = length(gram - mean * torch.eye(channels, dtype=gram.dtype, device=gram.device), (0, 1))[0, 0]
        largest = mean + spread * (1 - 1 / channels) ** 0.5
        return self.operator.norm_bound * largest.clamp_min(torch.finfo(gram.dtype).eps).sqrt()


def mix(matrix: Tensor, x: Tensor) -> Tensor:
    """Multiply along axis 1. A matrix product would drop to half precision under autocast."""
    columns = matrix.reshape(*matrix.shape, *[1] * (x.ndim - 2)).unbind(1)
    terms = [column * channel for column, channel in zip(columns, x.split(1, 1), strict=True)]
    return sum(terms[1:], terms[0])


class Opponent(Wrapper):
    """`operator` applied to an RGB image's brightness, which counts less, and two colour differences."""

    def __call__(self, x: Tensor) -> Tensor:
        return self.operator(mix(x.real.new_tensor(OPPONENT), x))

    def adjoint(self, y: Tensor) -> Tensor:
        return mix(y.real.new_tensor(OPPONENT).T, self.operator.adjoint(y))

    def around(self, operator: Operator) -> Operator:
        return Opponent(operator)

    @property
    def _stencil(self) -> Stencil | None:
        return _mixed_stencil(self, _OPPONENT_MATRIX)

    @property
    def _neighborhood(self) -> Neighborhood | None:
        return _mixed_neighborhood(self, _OPPONENT_MATRIX)

    @property
    def _factors(self) -> tuple[Operator, Operator | None] | None:
        return _mixed_factors(self)


def _mixed_stencil(mixed: Wrapper, matrix: Tensor) -> Stencil | None:
    stencil = mixed.operator._stencil
    if stencil is None or stencil.color is not None:
        return None
    return Stencil(stencil.entries, stencil.spacing, matrix, stencil.matrices, stencil.kept)


def _mixed_neighborhood(mixed: Wrapper, matrix: Tensor) -> Neighborhood | None:
    inner = mixed.operator._neighborhood
    return None if inner is None or inner.color is not None else inner._replace(color=matrix)


def _mixed_factors(mixed: Wrapper) -> tuple[Operator, Operator | None] | None:
    factors = mixed.operator._factors
    return None if factors is None else (mixed.around(factors[0]), factors[1])
