"""The noise that people have: growing with the signal, and correlated by demosaicking and compression."""

import io
import math
from typing import NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor
from torch.nn import functional

from ctv_torch.noise.excerpt import box_mean
from ctv_torch.noise.texture import LEAST_VARIANCE
from ctv_torch.operators.color import OPPONENT


class Noisy(NamedTuple):
    """A noisy patch `(C, H, W)`, and what a fit of its noise might find: each value's level, and the correlation."""

    image: Tensor
    levels: Tensor
    correlation: float = 0.0


def with_photon_noise(clean: Tensor, level: float) -> Noisy:
    """Poisson and Gaussian noise, whose standard deviation is `level` at the patch's mean brightness."""
    variance, share = max(level, 1e-4) ** 2, min(_uniform(0, 1.5), 1)
    gain, floor = share * variance / max(float(clean.mean()), 0.02), (1 - share) * variance
    balance = (0.5 * _chance(0.5) * torch.randn(len(clean), 1, 1)).exp()  # White balance amplifies each channel.
    balance /= balance.mean()
    counted = balance * gain * torch.poisson(clean / (balance * gain))
    noisy = counted + (balance * floor).sqrt() * torch.randn_like(clean)
    brightness = box_mean(noisy, 1 + _chance(0.5))
    return Noisy(noisy, (balance * (gain * brightness + floor).clamp_min(LEAST_VARIANCE * variance)).sqrt())


def with_camera_noise(clean: Tensor, level: float) -> Noisy:
    """Noise of the standard deviation `level` that has been demosaicked, smoothed and perhaps compressed.

    The levels that come with it are off by as much as `fit_noise` is on photographs. That sees little of the slow
    blotches of colour, so it tends to be too low.
    """
    noise = _demosaicked_noise(*clean.shape[1:])[: len(clean)]
    shading = (box_mean(clean, 1) + 0.1) ** _uniform(-0.4, 0.5)
    shading /= shading.square().mean().sqrt()
    noisy = clean + level / noise.std() * shading * noise
    if _chance(0.4):
        noisy = compressed(noisy, _uniform(85, 99), subsampled=_chance(0.5))
    errors = _log_uniform(0.62, 1.15) * (0.08 * torch.randn(len(clean), 1, 1) * _chance(0.6)).exp()
    levels = level * errors * (shading if _chance(0.25) else torch.ones_like(clean))
    grey = noise.mean(0)
    correlation = float((grey[1:] * grey[:-1]).mean() / grey.square().mean()) + _uniform(-0.1, 0.1)
    return Noisy(noisy, levels, min(max(correlation, 0.1), 0.9))


def as_photograph(clean: Tensor) -> Tensor:
    """A clean patch as most photographs are stored: a JPEG of high quality, with half the resolution in colour."""
    return compressed(clean, _uniform(85, 99), subsampled=True)


def compressed(image: Tensor, quality: float, *, subsampled: bool) -> Tensor:
    """`(1 or 3, H, W)` after JPEG compression, whose blocks start at a random place."""
    top, left = torch.randint(min(8, *image.shape[1:]), (2,)).tolist()
    pixels = (255 * functional.pad(image, (left, 0, top, 0), "reflect").clamp(0, 1)).round().byte()
    file = io.BytesIO()
    picture = Image.fromarray(pixels.permute(1, 2, 0).squeeze(2).numpy())
    picture.save(file, "JPEG", quality=int(quality), subsampling=2 * subsampled)
    return torch.from_numpy(np.atleast_3d(np.array(Image.open(file)))).permute(2, 0, 1)[:, top:, left:] / 255


def _demosaicked_noise(height: int, width: int) -> Tensor:
    """White noise on a Bayer sensor, as RGB `(3, H, W)`. Its colour is smoothed more than its brightness."""
    sensor = torch.randn(height, width)
    sites = (torch.arange(height)[:, None] + _chance(0.5)) % 2 + (torch.arange(width) + _chance(0.5)) % 2
    planes = sensor * (sites == torch.arange(3)[:, None, None]) * torch.tensor([4.0, 2, 4])[:, None, None]
    axes = functional.normalize(torch.tensor(OPPONENT))
    opponent = torch.cat([sensor[None], torch.einsum("oc,chw->ohw", axes[1:], planes)])
    frequencies = torch.fft.fftfreq(height)[:, None] ** 2 + torch.fft.rfftfreq(width) ** 2

    def blur(spread: float) -> Tensor:
        """A Gaussian, and a wider one for the blotches that a camera's own denoiser leaves."""
        narrow, wide = ((-2 * (math.pi * size) ** 2 * frequencies).exp() for size in (spread, 3 * spread))
        return narrow + _uniform(0, 1.2) ** 2 * wide

    spread = _uniform(0.3, 0.85)
    color = blur(max(spread * _log_uniform(1, 4), 0.5))
    opponent = torch.fft.irfft2(torch.fft.rfft2(opponent) * torch.stack([blur(spread), color, color]), (height, width))
    strengths = torch.tensor([1, *[_log_uniform(0.25, 1.1)] * 2]) * (0.15 * torch.randn(3)).exp()
    return torch.einsum("oc,o,ohw->chw", axes, strengths / opponent.square().mean((1, 2)).sqrt(), opponent)


def _chance(share: float) -> bool:
    return _uniform(0, 1) < share


def _uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def _log_uniform(low: float, high: float) -> float:
    return low * (high / low) ** _uniform(0, 1)
