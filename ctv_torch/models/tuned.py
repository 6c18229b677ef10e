"""CTV denoising with a learned weight, steps and colour transform."""

import torch
from torch import Tensor, nn

from ctv_torch.models.base import Denoiser, log_contrast
from ctv_torch.nn.denoiser import CTVDenoiser


class TunedCTV(Denoiser):
    """PDHG iterations with a few dozen parameters: `model(x, sigma)`, `(B, C, H, W) -> (B, C, H, W)`.

    The weight is a learned multiple of the noise, times a learned power of the image's contrast.

    Args:
        norm: A name from `ctv.NORMS`, or an alias.
        iterations: How many iterations run. Each has three step sizes.
    """

    architecture = "tuned"

    def __init__(self, *, norm: str = "s1", iterations: int = 10) -> None:
        layer = CTVDenoiser(1.0, norm=norm, iterations=iterations, learn=("weight", "steps", "color"), channels=3)
        super().__init__(norm=layer.norm, iterations=layer.iterations)
        self.layer, self.power = layer, nn.Parameter(torch.zeros(()))

    @property
    def _reach(self) -> int:
        return self.layer.iterations + 1

    def _denoise(self, image: Tensor, roughness: Tensor | None) -> Tensor:
        return self.layer(image, self.layer.weight * (self.power * log_contrast(image, roughness)).exp())
