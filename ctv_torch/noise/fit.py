"""Fitting the noise model: white noise from the highest frequencies, and correlated noise where that is clear."""

from collections.abc import Sequence

import numpy as np
from torch import Tensor

from ctv_torch.inputs.modes import reads_values
from ctv_torch.noise import correlated, white
from ctv_torch.noise.blocks import Blocks
from ctv_torch.noise.excerpt import Excerpt
from ctv_torch.noise.model import Noise
from ctv_torch.noise.variance import Readings, fit_variance

#: At least this share of the blocks counts as flat.
_FLAT_SHARE = 0.1
#: In relief, at most this share of the energy at the highest frequencies could be noise and not show.
_RELIEF_SHARE = 0.1
#: A variance below this share of the squared range is the rounding of float32.
_ROUNDING = 1e-13


def fit(excerpt: Excerpt, *, white_only: bool = False, confidence: float | None = None) -> Noise:
    """The noise of each sample, in the image's units.

    Args:
        white_only: Whether to take only the highest frequencies, as for a blurred image, which has only noise there.
        confidence: Replaces the judgement of whether the correlation is the noise's, from zero to one.
    """
    shape = excerpt.unit.shape
    gain, floor, correlation = np.zeros(shape), np.zeros(shape), np.zeros(shape[0])
    if excerpt.is_tiny():
        return Noise(gain, floor, correlation)
    readings = white.fine_readings(Blocks.of(excerpt, white.SIDE))
    line = fit_variance(readings, excerpt.typical.ravel(), _FLAT_SHARE, not excerpt.is_complex)
    gain, floor = (field.reshape(shape) for field in line)
    variance = gain * excerpt.typical + floor
    noisy = variance > _ROUNDING
    colored = (noisy & _may_be_colored(readings, *line).reshape(shape)).any(1) | (confidence is not None)
    factor = 1.0 * noisy
    if colored.any() and not white_only and min(excerpt.values.shape[3:]) >= correlated.SIDE:
        variance = np.where(noisy, variance, 1)
        spectrum = correlated.Spectrum.of(excerpt, noisy * gain / variance)
        sure = colored * (spectrum.confidence() if confidence is None else confidence)
        factor *= np.maximum(spectrum.variance / variance, 1) ** sure[:, None]
        factor *= _RELIEF_SHARE ** (colored * spectrum.relief())[:, None]
        correlation = sure * spectrum.correlation
    gain = factor * gain * excerpt.unit
    floor = factor * floor * excerpt.unit**2 - gain * excerpt.offset
    if excerpt.is_complex:
        floor = np.tile(np.mean(np.split(floor, 2, 1), 0), 2)
    return Noise(gain, floor, correlation)


@reads_values
def measure(sample: Tensor, space: Sequence[int]) -> tuple[Noise, np.ndarray]:
    """The noise of images of the shape `space`, from their excerpt, and one standard deviation for each, `(B,)`."""
    excerpt = Excerpt(sample, space)
    noise = fit(excerpt)
    return noise, noise.level(excerpt.mean())


def _may_be_colored(readings: Readings, gain: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Whether even the flat blocks are more active than white noise: by much, or all by a little. It saves time."""
    variance = np.maximum(gain[:, None] * readings.mean + floor[:, None], _ROUNDING)
    ordered = np.sort(np.where(readings.usable, readings.activity / variance, np.inf), 1)
    places = readings.usable.sum(1, keepdims=True) * np.array([1, 3]) // 5
    flat, middling = np.take_along_axis(ordered, places, 1).T
    return (flat > 2) | ((flat > 0.95) & (middling < 2 * flat))
