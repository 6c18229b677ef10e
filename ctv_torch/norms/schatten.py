"""Schatten norms: the sum (`s1`) or the largest (`sinf`) of the singular values of each pixel's Jacobian."""

import torch
from torch import Tensor

from ctv_torch.norms.balls import project_l2
from ctv_torch.norms.base import Norm
from ctv_torch.norms.spectrum import Spectrum
from ctv_torch.pixelwise.safe import length, quotient, root, squared, unit_scale
from ctv_torch.pixelwise.tensors import CHANNEL, DERIVATIVE

_MATRIX = (CHANNEL, DERIVATIVE)


class SchattenNorm(Norm):
    """`Σ_pixels ‖σ(a)‖_p` for p = 1 or ∞."""

    _built_in = True

    def __init__(self, name: str, p: float) -> None:
        self.name = name
        self._nuclear = p == 1

    def value(self, a: Tensor) -> Tensor:
        return _value(a, self._nuclear)

    def dual_value(self, a: Tensor) -> Tensor:
        return _value(a, not self._nuclear)

    def project(self, a: Tensor, radius: Tensor) -> Tensor:
        if min(a.shape[CHANNEL], a.shape[DERIVATIVE]) == 1:
            return project_l2(a, radius, _MATRIX)
        if a.shape[CHANNEL] < a.shape[DERIVATIVE]:
            return self.project(a.transpose(*_MATRIX), radius).transpose(*_MATRIX)
        if a.is_complex() and a.shape[DERIVATIVE] > 2:
            doubled = self.project(_as_real(a), radius if self._nuclear else 2 * radius)
            return torch.complex(*doubled[:, :, : a.shape[DERIVATIVE]].chunk(2, CHANNEL))
        matrices = _decompose(a)
        return matrices.project_spectral(radius) if self._nuclear else matrices.project_nuclear(radius)


def _value(a: Tensor, nuclear: bool) -> Tensor:
    if min(a.shape[CHANNEL], a.shape[DERIVATIVE]) == 1:
        return length(a, _MATRIX).squeeze(1)
    if a.is_complex() and min(a.shape[CHANNEL], a.shape[DERIVATIVE]) > 2:
        return _value(_as_real(a), nuclear) / (2 if nuclear else 1)
    matrices = _decompose(a.transpose(*_MATRIX) if a.shape[CHANNEL] < a.shape[DERIVATIVE] else a)
    return (matrices.nuclear() if nuclear else matrices.spectral()).squeeze(1)


def _as_real(a: Tensor) -> Tensor:
    """A real matrix of twice the size, which has each singular value of `a` twice."""
    return torch.cat([torch.cat([a.real, a.imag], CHANNEL), torch.cat([-a.imag, a.real], CHANNEL)], DERIVATIVE)


def _decompose(a: Tensor) -> "_TwoColumns | Spectrum":
    return _TwoColumns(a) if a.shape[DERIVATIVE] == 2 else Spectrum(a)


class _TwoColumns:
    """Matrices `A` with two columns, whose singular values σ₁ ≥ σ₂ need no SVD.

    Scaling them by h₁ and h₂ gives `A (mean · I + skew · T)`, where T is twice the traceless part of `AᵀA`,
    `mean = (h₁ + h₂) / 2` and `skew = (h₁ − h₂) / (2 (σ₁² − σ₂²))`. Wherever σ₁ may equal σ₂, both are written with
    σ₁ + σ₂ and σ₁σ₂ alone, which are smooth there.
    """

    def __init__(self, a: Tensor) -> None:
        self.a, self.scale = a, unit_scale(a, _MATRIX)
        x, y = (a / self.scale).split(1, DERIVATIVE)
        xx, yy, xy = _length_squared(x), _length_squared(y), (x.conj() * y).sum(CHANNEL, keepdim=True)
        self.diagonal, self.off_diagonal = xx - yy, 2 * xy
        self.spread = root(self.diagonal.square() + squared(self.off_diagonal))
        # The determinant as xx·yy − xy² would lose half of σ₂'s digits, so measure a base and a height.
        wide = xx >= yy
        base = torch.where(wide, xx, yy)
        rest = torch.where(wide, y, x) - quotient(torch.where(wide, xy, xy.conj()), base) * torch.where(wide, x, y)
        self.product = root(base * _length_squared(rest))
        self.total = root(xx + yy + 2 * self.product)
        self.largest = root((xx + yy + self.spread) / 2)

    def nuclear(self) -> Tensor:
        return self.total * self.scale

    def spectral(self) -> Tensor:
        return self.largest * self.scale

    def project_spectral(self, radius: Tensor) -> Tensor:
        """Clip the singular values at `radius`."""
        inside = self.spectral() < radius
        ball = radius.masked_fill(inside, 0) / self.scale
        both = (self.product > ball * self.largest) & self._full_rank()
        polar_mean, polar_skew = self._polar(both)
        first = quotient(ball, self.largest)
        # If σ₂ is lost in rounding, so is the choice to clip it, unless the radius is zero.
        second = (ball > 0).to(ball.dtype)
        mean = torch.where(both, ball * polar_mean, (first + second) / 2)
        skew = torch.where(both, ball * polar_skew, self._skew(first - second, ~both))
        return torch.where(inside, self.a, self._times(mean, skew))

    def project_nuclear(self, radius: Tensor) -> Tensor:
        """Lower the singular values, to no less than zero, until they sum to `radius`."""
        inside = self.nuclear() < radius
        ball = radius.masked_fill(inside, 0) / self.scale
        both = (self.spread < ball * self.total) & self._full_rank()
        polar_mean, polar_skew = self._polar(both)
        drop = (self.total - ball) / 2
        first = quotient(ball, self.largest)
        mean = torch.where(both, 1 - drop * polar_mean, first / 2)
        skew = torch.where(both, -drop * polar_skew, self._skew(first, ~both))
        return torch.where(inside, self.a, self._times(mean, skew))

    def _full_rank(self) -> Tensor:
        return self.product > 8 * torch.finfo(self.product.dtype).eps * self.total.square()

    def _polar(self, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and skew that set both singular values to one."""
        half_inverse = quotient(torch.full_like(self.product, 0.5), self.product, wanted)
        return half_inverse * self.total, -quotient(half_inverse, self.total, wanted)

    def _skew(self, difference: Tensor, wanted: Tensor) -> Tensor:
        return quotient(difference / 2, self.spread, wanted & (self.spread > torch.finfo(difference.dtype).eps))

    def _times(self, mean: Tensor, skew: Tensor) -> Tensor:
        x, y = self.a.split(1, DERIVATIVE)
        diagonal, off_diagonal = skew * self.diagonal, skew * self.off_diagonal
        columns = [x * (mean + diagonal) + y * off_diagonal.conj(), x * off_diagonal + y * (mean - diagonal)]
        return torch.cat(columns, DERIVATIVE)


def _length_squared(column: Tensor) -> Tensor:
    return squared(column).sum(CHANNEL, keepdim=True)
