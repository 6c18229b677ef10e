"""Operators that are one map after another."""

from abc import abstractmethod
from typing import Any

import torch
from torch import Tensor

from ctv_torch.operators.base import Operator, Stencil, Wrapper
from ctv_torch.operators.grid import Gradient
from ctv_torch.parts import Selection


class Composed(Wrapper):
    """`operator` after `first`, which holds no tensors."""

    def __init__(self, operator: Operator, first: Operator) -> None:
        super().__init__(operator)
        self.first = first

    def __call__(self, x: Tensor) -> Tensor:
        return self.operator(self.first(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.first.adjoint(self.operator.adjoint(y))

    def around(self, operator: Operator) -> Operator:
        return Composed(operator, self.first)

    @property
    def _stencil(self) -> Stencil | None:
        return _steered(self.first, self.operator)

    @property
    def norm_bound(self) -> float | Tensor:
        return self.operator.norm_bound * self.first.norm_bound


class AfterGradient(Operator):
    """The gradient, followed by a map of Jacobians."""

    _built_in = True
    _gradient: Gradient

    @property
    @abstractmethod
    def _outer(self) -> Operator:
        """The map of Jacobians."""

    def __call__(self, x: Tensor) -> Tensor:
        """`(B, C, *space) -> (B, C', D, *space)`."""
        return self._outer(self._gradient(x))

    def adjoint(self, y: Tensor) -> Tensor:
        """`(B, C', D, *space) -> (B, C, *space)`."""
        return self._gradient.adjoint(self._outer.adjoint(y))

    @property
    def norm_bound(self) -> float:
        """The gradient's, times the most that what follows stretches it."""
        return float(self._outer.norm_bound) * self._gradient.norm_bound

    @property
    def _gradient_bound(self) -> tuple[float, ...]:
        return self._gradient.spacing

    @property
    def _factors(self) -> tuple[Operator, Operator]:
        return self._gradient, self._outer

    def _prepared(self, image: Tensor) -> Operator:
        return _Assembled(self._gradient, self._outer._prepared(image))


class _Assembled(AfterGradient):
    def __init__(self, gradient: Gradient, outer: Operator) -> None:
        self._gradient, self._map = gradient, outer

    @property
    def _outer(self) -> Operator:
        return self._map

    @property
    def _stencil(self) -> Stencil | None:
        return _steered(self._gradient, self._map)

    def _restricted(self, select: Selection) -> Operator:
        return _Assembled(self._gradient, self._map._restricted(select))

    def _tensors(self) -> tuple[Tensor, ...]:
        return self._map._tensors()

    def _with_tensors(self, *tensors: Tensor) -> Operator:
        return _Assembled(self._gradient, self._map._with_tensors(*tensors))


class PixelMatrices(Operator):
    """Multiplies each channel's derivatives by a symmetric matrix, whose norm is at most `gain`.

    `matrices` is `(B or 1, D, D, *space)`, and `source` is what errors call the thing that it came from.
    """

    _built_in = True

    def __init__(self, matrices: Tensor, gain: float, source: str) -> None:
        self._matrices, self._gain, self._source = matrices, gain, source

    def __call__(self, x: Tensor) -> Tensor:
        self._check(x.shape[3:])
        columns = self._matrices.to(x.real.dtype).to(x.device).split(1, 1)
        terms = [column * part for column, part in zip(columns, x.split(1, 2), strict=True)]
        return sum(terms[1:], terms[0])

    def adjoint(self, y: Tensor) -> Tensor:
        return self(y)

    @property
    def norm_bound(self) -> float:
        return self._gain

    @property
    def _pixel_matrices(self) -> Tensor:
        return self._matrices

    def _prepared(self, image: Tensor) -> Operator:
        self._check(image.shape[2:])
        return self._with_tensors(self._matrices.to(image.real.dtype).to(image.device).contiguous())

    def _restricted(self, select: Selection) -> Operator:
        return self._with_tensors(select(self._matrices.flatten(1, 2)).unflatten(1, self._matrices.shape[1:3]))

    def _tensors(self) -> tuple[Tensor, ...]:
        return (self._matrices,)

    def _with_tensors(self, *tensors: Tensor) -> Operator:
        return PixelMatrices(tensors[0], self._gain, self._source)

    def _check(self, space: Any) -> None:
        if space != self._matrices.shape[3:]:
            raise ValueError(f"{self._source} has size {tuple(self._matrices.shape[3:])}, not {tuple(space)}.")


def _steered(first: Operator, second: Operator) -> Stencil | None:
    stencil, matrices = first._stencil, second._pixel_matrices
    if stencil is None or matrices is None or stencil.matrices is not None or stencil.kept is not None:
        return None
    return Stencil(stencil.entries, stencil.spacing, stencil.color, matrices)


class Lifted(Wrapper):
    """`operator` with a further channel of zeros for each derivative, where the minimal surface has its constant."""

    def __call__(self, x: Tensor) -> Tensor:
        jacobian = self.operator(x)
        return torch.cat([jacobian, jacobian.new_zeros(len(x), jacobian.shape[2], *jacobian.shape[2:])], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y[:, : -y.shape[2]])

    def around(self, operator: Operator) -> Operator:
        return Lifted(operator)

    def offset(self, like: Tensor, beta: float) -> Tensor:
        """What to add to the Jacobians of images like `like`: the Jacobian of the coordinates, with length `beta`."""
        channels, count, *space = self.operator(like.detach()).shape[1:]
        rows = torch.cat([torch.zeros(channels, count), torch.eye(count)]).to(like.real) * (beta / count**0.5)
        return rows.reshape(1, *rows.shape, *[1] * len(space))
