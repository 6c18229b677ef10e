"""Schatten norms and balls for matrices with three or more columns.

Autograd through an SVD gives NaN where singular values coincide, as they do on every flat region. So the SVD is
taken as a constant, and its derivatives are restored by perturbation: Newton steps on a residual whose value is
exactly zero, each of which makes one more order exact. Those steps divide only by gaps between a singular value
that the result changes and one that it leaves, and such a gap closes only at a true kink.
"""

import torch
from torch import Tensor

from ctv_torch.inputs.modes import wants_gradients
from ctv_torch.norms.balls import project_l1
from ctv_torch.norms.jacobi import right_singular_vectors
from ctv_torch.pixelwise.safe import quotient, unit_scale, variation
from ctv_torch.pixelwise.tensors import CHANNEL, DERIVATIVE

_EXACT_ORDERS = 2


class Spectrum:
    """The matrices of a Jacobian `(B, C, D, *space)` with C ≥ D, in the basis of their right singular vectors."""

    def __init__(self, a: Tensor) -> None:
        self.a, self.scale = a, unit_scale(a, (CHANNEL, DERIVATIVE))
        self.differentiable = wants_gradients(a)
        matrix = _matrices_last(a / self.scale)
        self.basis = right_singular_vectors(matrix.detach().nan_to_num())
        self.columns = _product(matrix, self.basis)
        self.values = self.columns.detach().square().sum(-2, keepdim=True).sqrt()
        self.largest = self.values.amax(-1, keepdim=True)
        self.negligible = 4 * torch.finfo(a.dtype).eps * self.largest

    def nuclear(self) -> Tensor:
        """The sum of the singular values, `(B, 1, 1, *space)`."""
        return self._sum_of(self.values > self.negligible)

    def spectral(self) -> Tensor:
        """The largest singular value, `(B, 1, 1, *space)`."""
        return self._sum_of(self._first() & (self.values > 0))

    def project_spectral(self, radius: Tensor) -> Tensor:
        """Clip the singular values at `radius`."""
        ball, _ = self._ball(radius, self.largest)
        active = (self.values > self.negligible) & (self.values * _matrices_last(self.scale) > _matrices_last(radius))
        part, polar, basis = self._split(active)
        whole = ball > 0
        return self.a * (radius > 0) + self._assemble(ball * polar - part * whole, basis)

    def project_nuclear(self, radius: Tensor) -> Tensor:
        """Lower the singular values, to no less than zero, until they sum to `radius`."""
        ball, inside = self._ball(radius, self.values.sum(-1, keepdim=True))
        kept = project_l1(self.values, ball.detach(), self.values.ndim - 1)
        active = ((kept > 0) | self._first()) & (self.values > self.negligible)
        part, polar, basis = self._split(active)
        drop = ((part * polar).sum((-2, -1), keepdim=True) - ball) / active.sum(-1, keepdim=True).clamp_min(1)
        lowered = torch.where(ball > 0, part - drop * polar, ball * polar)
        return torch.where(_matrices_first(inside), self.a, self._assemble(lowered, basis))

    def _first(self) -> Tensor:
        """Marks one largest singular value."""
        top = self.values == self.largest
        return top & (top.cumsum(-1) == 1)

    def _ball(self, radius: Tensor, size: Tensor) -> tuple[Tensor, Tensor]:
        """The radius in units of the scale, but zero for matrices whose `size` is less, and which those are."""
        radius, scale = _matrices_last(radius), _matrices_last(self.scale)
        inside = size * scale < radius
        return radius.masked_fill(inside, 0) / scale, inside

    def _sum_of(self, active: Tensor) -> Tensor:
        part, polar, _ = self._split(active)
        return _matrices_first((part * polar).sum((-2, -1), keepdim=True)) * self.scale

    def _split(self, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return `UΣ` and `U`, both zero outside the active columns, and `V`, up to a rotation that they share."""
        columns, basis, values = self.columns, self.basis, self.values
        identity = torch.eye(values.shape[-1], dtype=values.dtype, device=values.device)
        across = (active != active.mT) & ((values - values.mT).abs() > self.negligible)
        for _ in range(_EXACT_ORDERS * self.differentiable):
            turn = quotient(variation(_product(columns.mT, columns)), values.square() - values.mT.square(), across)
            rotation = identity + turn + _product(turn, turn) / 2
            columns, basis = _product(columns, rotation), _product(basis, rotation)
        part, inverse = columns * active, quotient(torch.ones_like(values), values, active)
        polar, inverse_root = part * inverse, identity * inverse
        for _ in range(_EXACT_ORDERS * self.differentiable):
            error = variation(_product(polar.mT, polar))
            inverse_root = inverse_root - quotient(error, values + values.mT, active & active.mT)
            polar = _product(part, inverse_root)
        return part, polar, basis

    def _assemble(self, columns: Tensor, basis: Tensor) -> Tensor:
        return _matrices_first(_product(columns, basis.mT)) * self.scale


def _product(left: Tensor, right: Tensor) -> Tensor:
    """The matrix product, in a form that autocast and TF32 leave at full precision."""
    return sum((left[..., k, None] * right[..., None, k, :] for k in range(left.shape[-1])), left.new_zeros(()))


def _matrices_last(a: Tensor) -> Tensor:
    return a.movedim((CHANNEL, DERIVATIVE), (-2, -1))


def _matrices_first(a: Tensor) -> Tensor:
    return a.movedim((-2, -1), (CHANNEL, DERIVATIVE))
