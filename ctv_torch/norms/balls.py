"""Euclidean projections onto the balls that need a threshold, for groups of any length.

These sort along an axis, so they take hundreds of channels, or a whole image as one group, in a fixed number of tensor
operations. A kernel can't sort like that, and has its own way to a pixel's threshold in `pixelwise.thresholds`.

Each takes a radius that broadcasts against `a`. The ball of exponents (p, q) takes the p-norm of each group
along the axis `inner`, and then the q-norm along `outer`.

Which entries a projection changes is decided without autograd. Given that, the result is a smooth formula, so
its derivatives are exact wherever they exist and bounded at ties. Nothing reads a tensor's value on the host.
"""

import math

import torch
from torch import Tensor

from ctv_torch.inputs.modes import wants_gradients
from ctv_torch.pixelwise.projections import PixelNorm
from ctv_torch.pixelwise.safe import length, quotient, rescaled, root, unit_scale, variation
from ctv_torch.pixelwise.tensors import Tensors, tensor_of


def by_formula(norm: PixelNorm, a: Tensor, radius: Tensor) -> Tensor:
    """Project Jacobians `(B, C, D, *space)` with a per-pixel formula that neither sorts nor repeats."""
    target = Tensors(a)
    return tensor_of(norm.project(target.jacobian(a), target.value(radius)))


def project_l1(a: Tensor, radius: Tensor, dim: int) -> Tensor:
    """Soft-threshold along `dim` by `max(0, max_k (S_k − radius) / k)`, where S_k sums the k largest magnitudes."""
    a = constant_without_radius(a, radius)
    size = a.abs()
    ranked = _Ranked(size, dim)
    kept = ranked.head(ranked.excess <= radius.detach())
    total, count = _total_and_count(size, kept, dim)
    shrunk = _soft_threshold(a, kept, (total - radius) / count, radius)
    return torch.where(size.detach().sum(dim, keepdim=True) < radius, a, shrunk)


def project_l2_l1(a: Tensor, radius: Tensor, inner: int, outer: int) -> Tensor:
    """Project the groups' lengths onto the ℓ1 ball, and rescale each group."""
    return rescaled(a, length(a, inner), lambda size: project_l1(size, radius, outer))


def project_l1_l2(a: Tensor, radius: Tensor, inner: int, outer: int) -> Tensor:
    """Soft-threshold group j by `ν s_j`, where `s_j = max_k S_jk / (radius + k ν)` and ν makes `‖s‖ = 1`."""
    a = constant_without_radius(a, radius)
    scale, size, ball, inside = _normalise(a, radius, inner, outer, 1)
    ranked, fixed = _Ranked(size, inner), ball.detach()
    nu = (length(ranked.values.narrow(inner, 0, 1), outer) - fixed).clamp_min(0)
    for _ in range(_newton_steps(a, inner, outer)):
        total, count = ranked.total_and_count(nu * ranked.excess <= fixed * ranked.values)
        nu = _newton_on_sphere(nu, total, fixed, count, outer)
    kept = ranked.head(nu * ranked.excess <= fixed * ranked.values)
    total, count = _total_and_count(size, kept, inner)
    for _ in range(_DIFFERENTIABLE_STEPS):
        nu = _newton_on_sphere(nu, total, ball, count, outer)
    threshold = quotient(nu * total, ball + count * nu) * scale
    return torch.where(inside, a, _soft_threshold(a, kept, threshold, radius))


def project_linf_l2(a: Tensor, radius: Tensor, inner: int, outer: int) -> Tensor:
    """Clamp group j to `±radius · s_j`, where `s_j = max_k S_jk / (k · radius + ν)` and ν makes `‖s‖ = 1`."""
    scale, size, ball, inside = _normalise(a, radius, inner, outer, math.inf)
    ranked, fixed = _Ranked(size, inner), ball.detach()
    one = torch.ones_like(fixed)
    nu = (length(size.detach().sum(inner, keepdim=True), outer) - fixed * a.shape[inner]).clamp_min(0)
    for _ in range(_newton_steps(a, inner, outer)):
        total, count = ranked.total_and_count(fixed * ranked.excess <= nu * ranked.values)
        nu = _newton_on_sphere(nu, total, count * fixed, one, outer)
    clamped = ranked.head(fixed * ranked.excess <= nu * ranked.values)
    total, count = _total_and_count(size, clamped, inner)
    for _ in range(_DIFFERENTIABLE_STEPS):
        nu = _newton_on_sphere(nu, total, count * ball, one, outer)
    level = quotient(ball * total, count * ball + nu) * scale
    return torch.where(clamped & ~inside, a.detach().sign() * level, a)


def project_linf_l1(a: Tensor, radius: Tensor, inner: int, outer: int) -> Tensor:
    """Clamp group j to `±t_j`, where `t_j = max(0, max_k (S_jk − μ) / k)` and μ makes `Σ t_j = radius`."""

    def multiplier(total: Tensor, count: Tensor, alive: Tensor, radius: Tensor) -> Tensor:
        share = alive / count
        return ((share * total).sum(outer, keepdim=True) - radius) / share.sum(outer, keepdim=True)

    a = constant_without_radius(a, radius)
    size = a.abs()
    ranked, mass = _Ranked(size, inner), size.detach().sum(inner, keepdim=True)
    heaviest = mass.amax(outer, keepdim=True)
    inside = size.detach().amax(inner, keepdim=True).sum(outer, keepdim=True) < radius
    ball = radius.masked_fill(inside, 0)
    mu = (heaviest - ball.detach() * a.shape[inner]).clamp_min(0)
    for _ in range(_newton_steps(a, inner, outer)):
        total, count = ranked.total_and_count(ranked.excess <= mu)
        mu = multiplier(total, count, mass >= mu, ball.detach()).clamp_min(0).minimum(heaviest)
    clamped, alive = ranked.head(ranked.excess <= mu), mass >= mu
    total, count = _total_and_count(size, clamped, inner)
    level = exactly_zero_without_radius(alive * (total - multiplier(total, count, alive, ball)) / count, radius)
    return torch.where((clamped | ~alive) & ~inside, a.detach().sign() * level, a)


# From the root, each Newton step that autograd sees makes one more order of derivatives exact.
_DIFFERENTIABLE_STEPS = 2


class _Ranked:
    """The magnitudes along an axis in descending order, as constants.

    `excess[k]` is how much the entries before k exceed it by, in sum. It rises with k, so comparing it with a
    multiplier picks a head of the ranking, and equal entries are picked together.
    """

    def __init__(self, size: Tensor, dim: int) -> None:
        self.size, self.dim = size.detach(), dim
        count = size.shape[dim]
        if count > 6:
            self.values = self.size.sort(dim, descending=True).values
        else:  # A sorting network is several times faster along such a short axis.
            parts = list(self.size.unbind(dim))
            for end in range(1, count):
                for k in range(end, 0, -1):
                    parts[k - 1], parts[k] = parts[k - 1].maximum(parts[k]), parts[k - 1].minimum(parts[k])
            self.values = torch.stack(parts, dim)
        rank = torch.arange(count, dtype=size.dtype, device=size.device).reshape(-1, *[1] * (size.ndim - dim - 1))
        self.excess = (rank * (self.values.roll(1, dim) - self.values)).cumsum(dim)

    def total_and_count(self, picked: Tensor) -> tuple[Tensor, Tensor]:
        """The sum and number of the ranked values that are `picked`."""
        return _total_and_count(self.values, picked, self.dim)

    def head(self, picked: Tensor) -> Tensor:
        """`picked`, in the entries' own order. A group that holds NaN is picked whole, so that NaN spreads in it."""
        least = self.values.masked_fill(~picked, torch.inf).amin(self.dim, keepdim=True)
        return ~(self.size < least)


def _total_and_count(size: Tensor, picked: Tensor, dim: int) -> tuple[Tensor, Tensor]:
    chosen = picked.to(size.dtype)
    return (size * chosen).sum(dim, keepdim=True), chosen.sum(dim, keepdim=True).clamp_min(1)


def _soft_threshold(a: Tensor, kept: Tensor, threshold: Tensor, radius: Tensor) -> Tensor:
    shrunk = (a - a.detach().sign() * threshold) * kept
    return exactly_zero_without_radius(shrunk, radius)


def constant_without_radius(a: Tensor, radius: Tensor) -> Tensor:
    """A projection onto a point doesn't depend on `a`, though at ties the formulas would."""
    return torch.where(radius > 0, a, a.detach()) if wants_gradients(a) else a


def exactly_zero_without_radius(result: Tensor, radius: Tensor) -> Tensor:
    """Remove the rounding error from a projection onto a point, and keep its derivative by the radius."""
    return torch.where(radius > 0, result, variation(result))


def _normalise(
    a: Tensor, radius: Tensor, inner: int, outer: int, exponent: float
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return a scale, the magnitudes and radius in its units, and where `a` is inside the (exponent, 2) ball."""
    scale = unit_scale(a, (inner, outer))
    size = a.abs() / scale
    groups = size.detach().sum(inner, keepdim=True) if exponent == 1 else size.detach().amax(inner, keepdim=True)
    inside = length(groups, outer) * scale < radius
    return scale, size, radius.masked_fill(inside, 0) / scale, inside


def _newton_steps(a: Tensor, inner: int, outer: int) -> int:
    """Enough steps for full precision. The count is fixed, because testing convergence would stall a GPU."""
    return 3 + int(a.shape[inner]).bit_length() + int(a.shape[outer]).bit_length()


def _newton_on_sphere(nu: Tensor, total: Tensor, offset: Tensor, slope: Tensor, outer: int) -> Tensor:
    """One Newton step towards `‖total / (offset + slope · ν)‖ = 1`.

    It is taken on the reciprocal of that length, which is concave in ν, so the steps rise to the root from below.
    """
    inverse = quotient(torch.ones_like(total), offset + slope * nu)
    square = (total * inverse).square()
    size_squared = square.sum(outer, keepdim=True)
    rate = quotient(size_squared.detach(), (square * slope * inverse).detach().sum(outer, keepdim=True))
    return nu + (root(size_squared) - 1) * rate
