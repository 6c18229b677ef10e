"""Norms that apply one exponent after another."""

import math

from torch import Tensor

from ctv_torch.norms import balls
from ctv_torch.norms.base import Norm
from ctv_torch.pixelwise.projections import PIXEL_NORMS
from ctv_torch.pixelwise.safe import length, modulus, rescaled
from ctv_torch.pixelwise.tensors import CHANNEL, DERIVATIVE

_CONJUGATE = {1.0: math.inf, 2.0: 2.0, math.inf: 1.0}
#: The norms whose dual ball is a product of Euclidean balls, by their exponents and inner axis.
_SUMS_OF_LENGTHS = {
    (1.0, 1.0, CHANNEL): "l111",
    (2.0, 1.0, CHANNEL): "l211",
    (2.0, 1.0, DERIVATIVE): "l211_dcp",
    (2.0, 2.0, CHANNEL): "l221",
}
_COUPLED_BALLS = {
    (2.0, 1.0): balls.project_l2_l1,
    (1.0, 2.0): balls.project_l1_l2,
    (math.inf, 2.0): balls.project_linf_l2,
    (math.inf, 1.0): balls.project_linf_l1,
}


class MixedNorm(Norm):
    """`Σ_pixels ‖ ‖a‖_p ‖_q`, with p along the axis `inner` and q along the other one of channel and derivative."""

    _built_in = True

    def __init__(self, name: str, p: float, q: float, inner: int) -> None:
        self.name = name
        self._p, self._q = p, q
        self._inner, self._outer = inner, CHANNEL + DERIVATIVE - inner
        self._separable = q == 1 and (p == 1 or inner == DERIVATIVE)

    def value(self, a: Tensor) -> Tensor:
        return _reduce(_reduce(a, self._p, self._inner), self._q, self._outer).squeeze(1)

    def dual_value(self, a: Tensor) -> Tensor:
        return _reduce(_reduce(a, _CONJUGATE[self._p], self._inner), _CONJUGATE[self._q], self._outer).squeeze(1)

    def project(self, a: Tensor, radius: Tensor) -> Tensor:
        p, q = _CONJUGATE[self._p], _CONJUGATE[self._q]
        if name := _SUMS_OF_LENGTHS.get((self._p, self._q, self._inner)):
            return balls.by_formula(PIXEL_NORMS[name], a, radius)
        if a.is_complex():
            return rescaled(a, modulus(a), lambda size: self.project(size, radius))
        if q == math.inf:
            return balls.project_l1(a, radius, self._inner)
        if p == q:
            return balls.project_l1(a.flatten(CHANNEL, DERIVATIVE), radius.squeeze(1), 1).reshape(a.shape)
        return _COUPLED_BALLS[p, q](a, radius, self._inner, self._outer)


class ChannelTotalsNorm(Norm):
    """`‖ Σ_pixels ‖a‖_p ‖₂`: the Euclidean length of the channels' total variations, after Blomgren and Chan."""

    _built_in, _local = True, False

    def __init__(self, name: str, p: float) -> None:
        self.name = name
        self._p = p

    def value(self, a: Tensor) -> Tensor:
        totals = _reduce(a, self._p, DERIVATIVE).sum(tuple(range(DERIVATIVE, a.ndim)), keepdim=True)
        return length(totals, CHANNEL).squeeze(1)

    def dual_value(self, a: Tensor) -> Tensor:
        peaks = _reduce(a, _CONJUGATE[self._p], DERIVATIVE).amax(tuple(range(DERIVATIVE, a.ndim)), keepdim=True)
        return length(peaks, CHANNEL).squeeze(1)

    def project(self, a: Tensor, radius: Tensor) -> Tensor:
        def project(x: Tensor) -> Tensor:
            groups = x.flatten(DERIVATIVE)
            return balls.project_linf_l2(groups, radius.flatten(DERIVATIVE), DERIVATIVE, CHANNEL).reshape(x.shape)

        if self._p == 1:
            return rescaled(a, modulus(a), project) if a.is_complex() else project(a)
        return rescaled(a, length(a, DERIVATIVE), project)


def _reduce(a: Tensor, exponent: float, dim: int) -> Tensor:
    if exponent == 2:
        return length(a, dim)
    return modulus(a).sum(dim, keepdim=True) if exponent == 1 else modulus(a).amax(dim, keepdim=True)
