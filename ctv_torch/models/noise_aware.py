"""Denoisers that take a noise level for each value, and the noise's correlation."""

from abc import ABC, abstractmethod
from typing import Any

import torch
from torch import Tensor

from ctv_torch.inputs.checks import broadcasts, check_count, computing_dtype
from ctv_torch.inputs.sizes import Memory
from ctv_torch.inputs.weights import Weight, weight_tensor
from ctv_torch.models.base import Denoiser, Sigma
from ctv_torch.models.inference import Inference, Scene


class NoiseAwareDenoiser(Denoiser, ABC):
    """A model that is called as `model(x, sigma, correlation=...)`."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.passes = 2

    def forward(
        self, x: Tensor, sigma: Sigma = None, *, correlation: Weight | None = None, max_memory: Memory = None
    ) -> Tensor:
        return self._restore(x, sigma, None, None, correlation.reshape(-1, 1, 1, 1))

    def _restore(
        self,
        x: Tensor,
        levels: Tensor,
        kernel: Tensor | None,
        scene: Scene | None,
        correlation: Tensor | None = None,
        turn: int | None = None,
    ) -> Tensor:
        """`levels` broadcasts to `x`, and `correlation` is `(B, 1, 1, 1)`. A `turn` runs that one pass alone."""
        images, sigma = x, levels.expand(*x.shape[:2], -1, -1)
        rho = (x.new_zeros(()) if correlation is None else correlation).expand(len(x), 1, 1, 1)
        if x.shape[1] != 3:
            images, sigma = (tensor.flatten(0, 1)[:, None] for tensor in (x, sigma))
            rho = rho.repeat_interleave(x.shape[1], 0)
        largest = sigma.amax((1, 2, 3), keepdim=True)
        turns = range(1 if self.training else check_count("passes", self.passes, minimum=1)) if turn is None else [turn]

        def restore(image: Tensor, grey: Tensor) -> Tensor:
            # The network squares the responses in units of the local noise, and the result must be finite.
            least = 1e-2 if _in_half_precision(image) else 1e-4
            relative = (sigma / largest.masked_fill(largest == 0, 1)).clamp_min(least).to(image.dtype)
            changes = (self._change(image, relative, rho.to(image.dtype), grey.to(image.dtype), k) for k in turns)
            return image + sum(changes) / len(turns)

        result = self._in_noise_units(lambda image, _, grey: restore(image, grey), images, largest, scene)
        return torch.where(levels == 0, x, result.reshape(x.shape))

    def _denoise(self, image: Tensor, roughness: Tensor | None) -> Tensor:
        raise NotImplementedError

    @abstractmethod
    def _change(self, image: Tensor, sigma: Tensor, correlation: Tensor, grey: Tensor, turn: int) -> Tensor:
        """What removes noise of the levels `sigma`, at most one, from `(B, 3, H, W)`.

        `correlation` and `grey` are `(B, 1, 1, 1)`. Each `turn` meets the image in another position.
        """


def _in_half_precision(image: Tensor) -> bool:
    device = image.device.type
    casts = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.float16 in (image.dtype, casts and torch.get_autocast_dtype(device))
