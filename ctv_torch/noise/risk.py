"""Stein's unbiased estimate of a denoiser's error (SURE), by the Monte-Carlo method of Ramani, Blu and Unser.

For a denoiser D and an image f with noise n, `E‖D(f) − clean‖² = E‖D(f) − f‖² + 2 E⟨n, D(f)⟩ − E‖n‖²`. The middle term
is how far the result follows the noise, and is measured by adding a little more noise of the same kind.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.noise.excerpt import box_mean, plane_axes
from ctv_torch.noise.model import Noise
from ctv_torch.pixelwise.safe import inner, squared

#: The added noise, relative to the image's own. It is well above a solver's error, and small enough to be linear.
_NUDGE = 0.2
#: The ratio of the weights that are tried, and the most that are tried after the first three.
_RATIO, _MOST_MOVES = 1.6, 5


class Probe(NamedTuple):
    """Images `(B, C, *space)`, and one draw of their noise."""

    image: Tensor
    draw: Tensor

    @classmethod
    def of(cls, image: Tensor, noise: Noise) -> "Probe":
        """The draw is the same for every sample and in every call, so a result depends only on its image."""
        axes = [2 + axis for axis in plane_axes(image.shape[2:])]
        signs = np.random.default_rng(0).integers(0, 2, (1 + image.is_complex(), *image.shape[1:])) * 2.0 - 1
        white = torch.from_numpy(signs).to(image.real)
        parts = torch.stack([_correlated(white, correlation, axes) for correlation in noise.correlation.tolist()], 1)
        draw = torch.complex(*parts) / 2**0.5 if image.is_complex() else parts[0]
        shape = (*image.shape[:2], *[1] * (image.ndim - 2))
        gain, floor = (torch.tensor(field[:, : shape[1]]).reshape(shape) for field in noise[:2])
        variance = floor + gain * box_mean(image, 2, axes).cpu() if noise.gain.any() else floor
        return cls(image, draw * variance.clamp_min(0).sqrt().to(image.real))

    def inputs(self) -> Tensor:
        """The images, and then the same with more noise: `(2B, C, *space)`."""
        return torch.cat([self.image, self.image + _NUDGE * self.draw])

    def risk(self, results: Tensor) -> Tensor:
        """Each sample's mean squared error, but for a constant, from the results for `inputs()`."""
        plain, nudged = results.chunk(2)
        return (squared(plain - self.image) + 2 / _NUDGE * inner(self.draw, nudged - plain)).flatten(1).mean(1)


def least_risk(probe: Probe, denoise: Callable[[Tensor, float], Tensor]) -> float:
    """The factor on a weight that gives one sample the least risk. `denoise(images, factor)` restores a batch.

    It walks downhill on a coarse geometric grid from one, and ends at the vertex of a parabola.
    """
    inputs, risks = probe.inputs(), dict[int, float]()
    untried = [0, 1]
    while untried and len(risks) < 3 + _MOST_MOVES:
        risks[untried[0]] = float(probe.risk(denoise(inputs, _RATIO ** untried[0])))
        best = min(risks, key=risks.__getitem__)
        untried = [step for step in (best - 1, best + 1) if step not in risks]
    if untried:
        return _RATIO**best
    below, here, above = (risks[best + step] for step in (-1, 0, 1))
    return _RATIO ** (best + (below - above) / (2 * (below - 2 * here + above) or math.inf))


def _correlated(white: Tensor, correlation: float, axes: list[int]) -> Tensor:
    """Noise of unit variance, after a Gaussian filter that gives neighbours about this correlation."""
    if not correlation:
        return white
    for axis in axes:
        size = white.shape[axis]
        lags = np.minimum(np.arange(size), size - np.arange(size))
        gains = np.sqrt(np.fft.rfft(correlation ** (lags**2.0)).real.clip(0))
        spectrum = torch.fft.rfft(white.movedim(axis, -1)) * torch.from_numpy(gains).to(white)
        white = torch.fft.irfft(spectrum, size).movedim(-1, axis)
    return white
