"""CTV denoising with a learned weight, steps and colour transform."""

import torch
from torch import Tensor, nn

from ctv_torch.models.base import Denoiser, log_contrast, norm_name
from ctv_torch.nn.denoiser import CTVDenoiser


class TunedCTV(Denoiser):
    """A solver's iterations with a few dozen parameters: `model(x, sigma)`, `(B, C, H, W) -> (B, C, H, W)`.

    The weight is a learned multiple of the noise, times a learned power of the image's contrast.

    Args:
        norm: A name from `ctv.NORMS`, or an alias.
        iterations: How many iterations run. Each has step sizes of its own.
        solver: "pdhg", "chambolle", "fista" or "projected-gradient".
    """

    architecture = "tuned"

    def __init__(self, *, norm: str = "s1", iterations: int = 10, solver: str = "pdhg") -> None:
        learn = ("weight", "steps", "color")
        layer = CTVDenoiser(1.0, norm=norm_name(norm), iterations=iterations, solver=solver, learn=learn, channels=3)
        # A run resumes only with the settings that it stored, and those of PDHG name no solver.
        chosen = {} if layer.solver == "pdhg" else {"solver": layer.solver}
        super().__init__(norm=layer.norm, iterations=layer.iterations, **chosen)
        self.layer, self.power = layer, nn.Parameter(torch.zeros(()))

    @property
    def _reach(self) -> int:
        return self.layer.iterations + 1

    def _denoise(self, image: Tensor, roughness: Tensor | None) -> Tensor:
        return self.layer(image, self.layer.weight * (self.power * log_contrast(image, roughness)).exp())
