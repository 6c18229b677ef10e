"""Schatten norms: the sum (`s1`) or the largest (`sinf`) of the singular values of each pixel's Jacobian."""

import torch
from torch import Tensor

from ctv_torch.norms.balls import by_formula, constant_without_radius, exactly_zero_without_radius
from ctv_torch.norms.base import Norm
from ctv_torch.norms.spectrum import Spectrum
from ctv_torch.pixelwise.gram import Gram
from ctv_torch.pixelwise.projections import PIXEL_NORMS
from ctv_torch.pixelwise.safe import length, unit_scale
from ctv_torch.pixelwise.tensors import CHANNEL, DERIVATIVE, Tensors, tensor_of

_MATRIX = (CHANNEL, DERIVATIVE)
#: In units of a pixel's largest entry. Every matrix lies inside a ball of this size.
_LARGEST_RADIUS = 1e6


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
            return by_formula(PIXEL_NORMS["l221"], a, radius)
        if a.shape[CHANNEL] < a.shape[DERIVATIVE]:
            return self.project(a.transpose(*_MATRIX), radius).transpose(*_MATRIX)
        if a.is_complex() and a.shape[DERIVATIVE] > 2:
            doubled = self.project(_as_real(a), radius if self._nuclear else 2 * radius)
            return torch.complex(*doubled[:, :, : a.shape[DERIVATIVE]].chunk(2, CHANNEL))
        if a.shape[DERIVATIVE] == 2:
            return _project_two_columns(a, radius, nuclear_ball=not self._nuclear)
        matrices = Spectrum(a)
        return matrices.project_spectral(radius) if self._nuclear else matrices.project_nuclear(radius)


def _value(a: Tensor, nuclear: bool) -> Tensor:
    if min(a.shape[CHANNEL], a.shape[DERIVATIVE]) == 1:
        return length(a, _MATRIX).squeeze(1)
    if a.is_complex() and min(a.shape[CHANNEL], a.shape[DERIVATIVE]) > 2:
        return _value(_as_real(a), nuclear) / (2 if nuclear else 1)
    a = a.transpose(*_MATRIX) if a.shape[CHANNEL] < a.shape[DERIVATIVE] else a
    if a.shape[DERIVATIVE] == 2:
        gram, scale = _scaled_gram(a)
        return ((gram.nuclear() if nuclear else gram.spectral()).raw * scale).squeeze(1)
    matrices = Spectrum(a)
    return (matrices.nuclear() if nuclear else matrices.spectral()).squeeze(1)


def _as_real(a: Tensor) -> Tensor:
    """A real matrix of twice the size, which has each singular value of `a` twice."""
    return torch.cat([torch.cat([a.real, a.imag], CHANNEL), torch.cat([-a.imag, a.real], CHANNEL)], DERIVATIVE)


def _project_two_columns(a: Tensor, radius: Tensor, nuclear_ball: bool) -> Tensor:
    a = constant_without_radius(a, radius)
    gram, scale = _scaled_gram(a)
    ball = gram.a.target.value((radius / scale).clamp_max(_LARGEST_RADIUS))
    return exactly_zero_without_radius(tensor_of(gram.project(ball, nuclear_ball, Tensors(a).jacobian(a))), radius)


def _scaled_gram(a: Tensor) -> tuple[Gram, Tensor]:
    scale = unit_scale(a, _MATRIX)
    return Gram(Tensors(a).jacobian(a / scale)), scale
