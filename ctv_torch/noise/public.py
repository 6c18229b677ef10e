"""`NoiseModel`, and the reading of a `noise` argument."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.images import ImageView
from ctv_torch.noise.model import Noise

#: The rules know no stronger correlation.
MOST_CORRELATION = 0.9


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """Noise whose variance is `gain · mean + floor` in each channel, where `mean` is a pixel's value without noise.

    The units are those of a weight, so an integer image's maximum is 1. Each field is a number, an array or a tensor.

    Attributes:
        gain: What one photon adds to a value: a number for all channels, `(C,)`, or `(B, C)`. Zero for Gaussian noise.
        floor: The variance at the value zero, shaped likewise. A detector with an offset has a negative one.
        correlation: That of the noise of neighbouring pixels, a number or `(B,)`. Zero for white noise, about 0.6 for
            a camera's, and below one.
    """

    gain: Any = 0.0
    floor: Any = 0.0
    correlation: Any = 0.0

    def __post_init__(self) -> None:
        gain, floor, correlation = self._arrays()
        if gain.ndim and floor.ndim and gain.shape[-1] != floor.shape[-1]:
            raise ValueError(f"gain has {gain.shape[-1]} channels, but floor has {floor.shape[-1]}.")
        if (gain < 0).any():
            raise ValueError("gain must not be negative.")
        if ((gain == 0) & (floor < 0)).any():
            raise ValueError("floor must not be negative where gain is zero.")
        if ((correlation < 0) | (correlation >= 1)).any():
            raise ValueError("correlation must be at least 0 and below 1.")

    def _arrays(self) -> list[np.ndarray]:
        fields = {"gain": 2, "floor": 2, "correlation": 1}
        return [_numbers(name, getattr(self, name), most_axes) for name, most_axes in fields.items()]


def known_noise(noise: Any, outline: Tensor) -> Noise:
    """A user's `noise` for a batch like `outline`: a `NoiseModel`, or a standard deviation as a number or `(B,)`."""
    samples, channels = outline.shape[:2]
    if isinstance(noise, NoiseModel):
        gain, floor, correlation = noise._arrays()
    else:
        level = _numbers("noise", noise, 1, "a NoiseModel or a standard deviation")
        if (level < 0).any():
            raise ValueError("noise must not be negative: it is a standard deviation.")
        if level.size not in (1, samples):
            raise ValueError(
                f"noise has {level.size} values. Pass one standard deviation, or one for each of the {samples} "
                "samples. For one in each channel, pass ctv.NoiseModel(floor=their_squares)."
            )
        gain, floor, correlation = np.zeros(()), np.tile(level.reshape(-1, 1) ** 2, channels), np.zeros(())
    for field in (gain, floor):
        if field.ndim and field.shape[-1] != channels:
            raise ValueError(f"noise is a model of {field.shape[-1]} channels, but the image has {channels}.")
    for count in (*gain.shape[:-1], *floor.shape[:-1], *correlation.shape):
        if count not in (1, samples):
            raise ValueError(f"noise is a model of {count} samples, but the image has {samples}.")
    if outline.is_complex() and gain.any():
        raise ValueError("noise has a gain, but a complex image has no brightness for the variance to grow with.")
    parts = 1 + outline.is_complex()
    gain, floor = (np.tile(np.broadcast_to(field, (samples, channels)), parts) for field in (gain, floor))
    return Noise(gain, floor, np.broadcast_to(correlation, samples).clip(0, MOST_CORRELATION))


def model_of(noise: Noise, view: ImageView) -> NoiseModel:
    """The noise of an image, in that image's kind."""
    channels = view.outline.shape[1]
    # The variance of very large or small values leaves the range of float32.
    dtype = torch.float32 if view.outline.device.type == "mps" else torch.float64
    fields = noise.gain[:, :channels], noise.floor[:, :channels], noise.correlation
    return NoiseModel(*(view.per_sample(torch.tensor(x, dtype=dtype, device=view.outline.device)) for x in fields))


def _numbers(name: str, value: Any, most_axes: int, what: str = "real numbers") -> np.ndarray:
    if isinstance(value, Tensor) and not value.is_complex():
        value = value.detach().cpu().double()
    array = np.asarray(value)
    if array.dtype.kind not in "iuf":
        raise TypeError(f"{name} must be {what}, not {type(value).__name__}.")
    if array.ndim > most_axes or not array.size:
        raise ValueError(f"{name} has shape {array.shape}, but must be {what} with at most {most_axes} axes.")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite.")
    return array.astype(np.float64)
