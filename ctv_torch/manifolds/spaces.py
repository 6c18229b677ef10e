"""The manifolds, as sets of vectors along the first axis."""

from collections.abc import Callable

import torch
from torch import Tensor

from ctv_torch.pixelwise.safe import quotient

_TINY = 1e-12


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The scalar product along the first axis, which is kept."""
    return (a * b).sum(0, keepdim=True)


class Sphere:
    """Unit vectors. A zero vector stands for a missing value, until its neighbours give it one."""

    def _move(self, point: Tensor, target: Tensor) -> Tensor:
        """The point that is nearest to `target`. If all are, as between opposite neighbours, it stays."""
        target = target.add(point, alpha=_TINY**0.5)
        return target * dot(target, target).clamp_min(_TINY**2).rsqrt()

    def _settle(self, point: Tensor) -> Tensor:
        """`point`, exactly on the manifold."""
        point = torch.cat([point[:1] + (dot(point, point) < _TINY), point[1:]])
        return point * dot(point, point).rsqrt()


class LevelSet:
    """The points at which `function` is zero. Its gradient, which autograd finds, must not vanish there.

    Args:
        function: Takes a tensor of points `(C, ...)` and returns a value for each, `(...)`. The unit sphere is
            `lambda x: x.square().sum(0) - 1`.
    """

    def __init__(self, function: Callable[[Tensor], Tensor]) -> None:
        if not callable(function):
            raise TypeError(
                f"function must take points (C, ...) and return values (...), not {type(function).__name__}."
            )
        self.function = function

    def _move(self, point: Tensor, target: Tensor) -> Tensor:
        """Towards `target` in the tangent plane, and back onto the set."""
        normal, step = self._value_and_normal(point)[1], target - point
        point = point + step - quotient(dot(step, normal), dot(normal, normal)) * normal
        return self._newton(self._newton(point))

    def _settle(self, point: Tensor) -> Tensor:
        for _ in range(50):
            previous, point = point, self._newton(point)
            if (point - previous).abs().max() <= 1e-6 * point.abs().max():
                break
        value, normal = self._value_and_normal(point)
        if not (value.abs() <= 1e-4 * point.abs().max() * dot(normal, normal).sqrt()).all():
            raise ValueError(
                "field has points that can't be brought onto the level set: they are too far from it, "
                "or the function's gradient vanishes there."
            )
        return point

    def _newton(self, point: Tensor) -> Tensor:
        value, normal = self._value_and_normal(point)
        return point - quotient(value, dot(normal, normal)) * normal

    def _value_and_normal(self, point: Tensor) -> tuple[Tensor, Tensor]:
        value, pull = torch.func.vjp(self.function, point)[:2]
        if value.shape != point.shape[1:]:
            raise ValueError(
                f"function must map points (C, ...) to values (...), "
                f"but it took {tuple(point.shape)} to {tuple(value.shape)}."
            )
        return value[None], pull(torch.ones_like(value))[0]
