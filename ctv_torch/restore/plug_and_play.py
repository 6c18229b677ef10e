"""A trained denoiser as the prior of a linear inverse problem, by half-quadratic splitting (Zhang et al., DPIR).

    fitted ← argmin ‖A x − data‖² + μ ‖x − image‖²,    μ = PENALTY · noise² / σ²
    image  ← denoiser(fitted, σ)

σ falls geometrically, from a share of the image's range to the level of the data's noise.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ctv_torch.inputs.images import ImageView
from ctv_torch.inputs.modes import wants_gradients
from ctv_torch.pixelwise.safe import quotient
from ctv_torch.restore.trained import as_complex, as_real
from ctv_torch.tiling.tiled import Tiler

#: The noise counts as at least this share of the range, which keeps the fit to exact data well posed.
_LEAST_NOISE = 1e-3
#: Takes the last denoised image and μ, and returns the image that fits the data.
Fit = Callable[[Tensor, Tensor], Tensor]


class Schedule(NamedTuple):
    """The number of steps, the first and least σ as shares of the image's range, the factor in μ, and the momentum."""

    steps: int
    first: float
    least: float
    penalty: float
    momentum: float = 0.0


class Splitting(NamedTuple):
    """A denoiser of `ctv.models`, and how it is used."""

    model: Any
    schedule: Schedule
    bounds: tuple[float, float] | None

    def solve(self, image: Tensor, fit: Fit, span: Tensor, noise: Callable[[Tensor], Tensor]) -> Tensor:
        """Start from `image` `(B, C, H, W)`, whose range is `span`.

        `noise` gives the data's noise level in the image's units, and may judge it by the present image. Both
        are `(B, C or 1, 1, 1)`.
        """
        steps, first, least, penalty, momentum = self.schedule
        previous = image
        for step in range(steps):
            level = noise(image).maximum(_LEAST_NOISE * span)
            high, low = level.maximum(first * span), level.maximum(least * span)
            sigma = high * quotient(low, high) ** (step / (steps - 1))
            previous, image = image, image + momentum * (image - previous)
            fitted = fit(image, penalty * quotient(level, sigma).clamp_min(_LEAST_NOISE) ** 2)
            if wants_gradients(fitted, *self.model.parameters()):  # Autograd would keep the work of every step.
                image = checkpoint(self._denoised, fitted, sigma, step, use_reentrant=False)
            else:
                image = self._denoised(fitted, sigma, step)
            image = image.clamp(*self.bounds) if self.bounds else image
        return image

    def _denoised(self, image: Tensor, sigma: Tensor, step: int) -> Tensor:
        """Each step meets the image in another position, so one pass of the model is enough."""
        result = Tiler(self.model._task(turn=step), ImageView(as_real(image), 1, 2), sigma, None).run()
        return as_complex(result) if image.is_complex() else result


def conjugate_gradients(normal: Callable[[Tensor], Tensor], right: Tensor, iterations: int) -> Tensor:
    """Approach the solution of `normal(x) = right` from zero, for each sample `(B, C, H, W)` alone."""

    def inner(a: Tensor, b: Tensor) -> Tensor:
        return (a.conj() * b).real.sum((1, 2, 3), keepdim=True)

    # In these units, no square overflows or vanishes.
    unit = right.detach().abs().amax((1, 2, 3), keepdim=True).clamp_min(torch.finfo(right.real.dtype).tiny)
    residual = direction = right / unit
    solution, energy = torch.zeros_like(right), inner(residual, residual)
    enough = 1e-10 * energy.detach()
    for _ in range(iterations):
        mapped = normal(direction)
        length = quotient(energy * (energy > enough), inner(direction, mapped))
        solution, residual = solution + length * direction, residual - length * mapped
        previous, energy = energy, inner(residual, residual)
        direction = residual + quotient(energy, previous) * direction
    return unit * solution
