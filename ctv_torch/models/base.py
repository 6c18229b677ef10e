"""What the models share. Each sees RGB in units of the noise, so it serves every noise level and intensity scale."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ctv_torch.inputs.checks import broadcasts, check_batch, computing_dtype
from ctv_torch.inputs.noise import measure_noise
from ctv_torch.inputs.weights import Weight, weight_tensor
from ctv_torch.norms.safe import root, unit_scale
from ctv_torch.operators.grid import gradient

Sigma = Weight | None


class Model(nn.Module):
    """A model that a file can describe by its `architecture` and the `settings` that it was made with."""

    architecture: ClassVar[str]
    #: The least noise level that the model computes with, relative to the image's largest deviation from its mean.
    _least_noise = 1e-6

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = settings

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings.items())

    def _in_noise_units(self, restore: Callable[[Tensor], Tensor], x: Tensor, levels: Tensor) -> Tensor:
        """`restore` takes RGB with unit noise and zero mean. Other channel counts go through it as grey images."""
        if not len(x):
            return x + 0 * sum(parameter.sum() for parameter in self.parameters())
        rgb, colored = x.to(levels.dtype), x.shape[1] == 3
        if not colored:
            rgb, levels = rgb.flatten(0, 1)[:, None].expand(-1, 3, -1, -1), levels.repeat_interleave(x.shape[1], 0)
        # Equal channels have the same noise, and all of it lies along the grey axis.
        grey = (rgb == rgb[:, :1]).flatten(1).all(1).reshape(-1, 1, 1, 1)
        centred = rgb - rgb.mean((2, 3), keepdim=True)
        unit = torch.where(grey, 3**0.5 * levels, levels).maximum(self._least_noise * unit_scale(centred, (1, 2, 3)))
        scaled = (centred / unit).to(next(self.parameters()).dtype)
        change = unit * (restore(scaled) - scaled)
        result = rgb + torch.where(grey, change.mean(1, keepdim=True), change)
        return (result if colored else result[:, 0].reshape(x.shape)).to(x.dtype)


class Denoiser(Model, ABC):
    """A model that is called as `model(x, sigma)`."""

    def forward(self, x: Tensor, sigma: Sigma = None) -> Tensor:
        """Denoise `(B, C, H, W)`. Three channels are RGB, and any other count is taken as that many grey images.

        `sigma` is the noise's standard deviation in the units of `x`: a number, `(B,)`, or None to estimate it.
        Zero returns the input.
        """
        levels = noise_levels(x, sigma, "x")
        return torch.where(levels == 0, x, self._in_noise_units(self._denoise, x, levels))

    @abstractmethod
    def _denoise(self, image: Tensor) -> Tensor:
        """Remove unit noise from `(B, 3, H, W)`."""


def noise_levels(image: Tensor, sigma: Sigma, name: str, *, blurred: bool = False) -> Tensor:
    """Each sample's noise level, `(B, 1, 1, 1)`. A tensor's negative values count as zero, as in the layers."""
    if check_batch(name, image, 2).is_complex():
        raise TypeError(f"{name} must be real, not {image.dtype}. Restore its real and imaginary parts separately.")
    data = image.to(computing_dtype(image.dtype))
    if sigma is None:
        noises = [measure_noise(sample) for sample in data]
        sigma = [noise.fine if blurred else noise.level for noise in noises]
    levels = weight_tensor(sigma, data, "sigma")
    if not (broadcasts(levels.shape, (len(data),)) or broadcasts(levels.shape, (len(data), 1, 1, 1))):
        raise ValueError(f"sigma has shape {tuple(levels.shape)}. Pass a number, or one per sample {(len(data),)}.")
    return levels.clamp_min(0).reshape(levels.numel(), 1, 1, 1).expand(len(data), 1, 1, 1)


def log_contrast(image: Tensor) -> Tensor:
    """How far the gradient exceeds that of unit noise, as a logarithm: `(B, 3, H, W) -> (B,)`."""
    return (root(gradient(image).square().flatten(1).mean(1) / 2) + 0.1).log()
