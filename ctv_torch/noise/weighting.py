"""From a noise model to what a solve needs: a weight or a map of weights, and a scale for each channel."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.noise.excerpt import Excerpt, box_mean
from ctv_torch.noise.model import UNEVEN, Noise
from ctv_torch.noise.texture import LEAST_VARIANCE

#: Channels are brought to one level of noise if their levels are `UNEVEN`, since doing so weakens the
#: likeness of their edges. A camera's are known less well, and must differ by this factor.
_UNEVEN_IF_CORRELATED = 2.5
#: A channel without noise is scaled as if it had this much, as a share of its range.
_QUIETEST = 1e-3
#: The weight follows this power of the local variance. It is below ½, as bright regions have more texture to lose.
_MAP_EXPONENT = 0.45
#: The local mean is taken over about this many photons, within these radii in pixels.
_PHOTONS, _LEAST_RADIUS, MAP_REACH = 30, 2, 8


class Weighting(NamedTuple):
    """How a batch is smoothed. It holds for any tile of the images too.

    Attributes:
        weight: Each sample's, `(B,)`, at its typical brightness.
        scales: What each channel is divided by before the solve, `(B, C)`.
        growth: Each channel's gain, over its variance at its typical brightness, `(B, C)`.
        brightness: Each channel's lowest, typical and highest value, `(B, C, 3)`.
        radius, axes: How far the brightness is averaged, `(B,)`, and along which axes of the batch.
    """

    weight: np.ndarray
    scales: np.ndarray
    growth: np.ndarray
    brightness: np.ndarray
    radius: np.ndarray
    axes: tuple[int, ...]

    @classmethod
    def uniform(cls, weight: np.ndarray, channels: int) -> "Weighting":
        """One number for each sample."""
        shape = len(weight), channels
        return cls(weight, np.ones(shape), np.zeros(shape), np.zeros((*shape, 3)), np.zeros(len(weight), int), ())

    @classmethod
    def of(
        cls, excerpt: Excerpt, noise: Noise, strength: np.ndarray, *, scale_channels: bool, with_map: bool
    ) -> "Weighting":
        """`strength` is each sample's weight for each unit of noise. The options say what the problem allows."""
        mean = excerpt.mean()
        variance = noise.variance(mean)
        levels, noisy = np.sqrt(variance), variance > 0
        level = np.exp(np.log(np.where(noisy, levels, 1)).sum(1) / np.maximum(noisy.sum(1), 1)) * noisy.any(1)
        # A constant channel has nothing to lose, and is left out of the comparison.
        levels = np.where(noisy, levels, np.where(excerpt.varies, _QUIETEST * excerpt.unit, np.inf))
        levels = np.where(noisy, levels, np.minimum(levels, level[:, None]))
        most = np.where(noise.correlation > 0.3, _UNEVEN_IF_CORRELATED, UNEVEN)
        uneven = (levels.max(1) > most * levels.min(1))[:, None]
        if scale_channels:
            scales = np.where(uneven, levels / np.where(uneven, level[:, None], 1), 1)
        else:  # The quietest channel decides, so that none is made worse.
            scales, level = np.ones_like(levels), np.minimum(level, most * np.where(noisy, levels, np.inf).min(1))
        growth = noisy * noise.gain / np.where(noisy, variance, 1)
        brightness = np.stack([excerpt.offset, mean, excerpt.offset + excerpt.unit], 2)
        growth = growth if with_map else 0 * growth
        channels = slice(scales.shape[1] // (1 + excerpt.is_complex))
        # A pixel of typical brightness has its variance over the squared gain in photons.
        pixels = _PHOTONS * (growth * noise.gain).max(1)
        radius = np.rint(pixels ** (1 / excerpt.dims) / 2).clip(_LEAST_RADIUS, MAP_REACH).astype(int)
        scales, growth, brightness = (values[:, channels] for values in (scales, growth, brightness))
        return cls(strength * level, scales, growth, brightness, radius, excerpt.axes)

    def samples(self, index: slice) -> "Weighting":
        """That of some of the samples."""
        return self._replace(**{name: getattr(self, name)[index] for name in self._fields[:-1]})

    def largest(self) -> np.ndarray:
        """The largest value that each sample's weights can have, `(B,)`."""
        rise = self.growth * (self.brightness[..., 2] - self.brightness[..., 1])
        return self.weight * np.exp(_MAP_EXPONENT * np.log(np.maximum(1 + rise, 1)).mean(1))

    def channel_scales(self, batch: Tensor) -> Tensor | None:
        """The scales as `(B, C, 1, ...)`, or None if they are all one."""
        return _column(self.scales, batch) if (self.scales != 1).any() else None

    def weights(self, batch: Tensor, missing: Tensor | None = None) -> Tensor:
        """`(B, 1, 1, ...)` for the images or tiles `(B, C, *space)`, or a map if the noise grows with the signal."""
        weight = _column(self.weight[:, None], batch)
        if not self.growth.any():
            return weight
        gaps = None if missing is None else missing.expand(batch.shape)
        samples = (slice(n, n + 1) for n in range(len(batch)))
        return weight * torch.cat([self.samples(n)._map(batch[n], None if gaps is None else gaps[n]) for n in samples])

    def _map(self, image: Tensor, missing: Tensor | None) -> Tensor:
        """The factor on the weight of one sample, `(1, 1, *space)`."""
        if not self.growth.any():
            return image.new_ones(1, 1, *image.shape[2:])
        return self.relative_variance(image, missing).log_().mean(1, keepdim=True).mul_(_MAP_EXPONENT).exp_()

    def relative_variance(self, image: Tensor, missing: Tensor | None = None) -> Tensor:
        """Each value's variance over that at the typical brightness, for the one sample `(1, C, *space)`."""
        low, typical, high = (_column(self.brightness[..., n], image) for n in range(3))
        change = image.detach().clamp(low, high) - typical
        if missing is None:
            change = box_mean(change, int(self.radius[0]), self.axes)
        else:
            known = box_mean((~missing).to(change), int(self.radius[0]), self.axes)
            change = box_mean(change.masked_fill(missing, 0), int(self.radius[0]), self.axes) / known.clamp_min(1e-6)
        return change.mul_(_column(self.growth, image)).add_(1).clamp_min_(LEAST_VARIANCE)


def _column(values: np.ndarray, like: Tensor) -> Tensor:
    """`(B, C) -> (B, C, 1, ...)`, with the real dtype and the device of `like`."""
    return torch.from_numpy(np.array(values)).to(like.real).reshape(*values.shape, *[1] * (like.ndim - 2))
