"""CTV denoising with a weight map that a small network predicts."""

import torch
from torch import Tensor, nn

from ctv_torch.inputs.checks import check_count
from ctv_torch.models.base import Denoiser, norm_name
from ctv_torch.nn.denoiser import CTVDenoiser
from ctv_torch.norms.table import get_norm
from ctv_torch.operators.grid import gradient


class WeightMapCTV(Denoiser):
    """PDHG iterations with a weight for each pixel: `model(x, sigma)`, `(B, C, H, W) -> (B, C, H, W)`.

    The network sees the gradients of the image and of a first, plain denoising of it.

    Args:
        norm: A name from `ctv.NORMS`, or an alias, without `_dpc`.
        iterations: How many iterations run.
        width: The number of channels inside the network.
    """

    architecture = "weight-map"

    def __init__(self, *, norm: str = "s1", iterations: int = 20, width: int = 16) -> None:
        layer = CTVDenoiser(1.0, norm=norm_name(norm), iterations=iterations, learn=("weight", "steps"))
        super().__init__(norm=layer.norm, iterations=layer.iterations, width=check_count("width", width, minimum=1))
        if not get_norm(norm)._local:
            raise ValueError(f"norm {norm!r} takes no weight map. Choose one without '_dpc'.")
        self.layer, self.first = layer, CTVDenoiser(0.7, norm=norm, iterations=10)
        last = nn.Conv2d(width, 1, 3, padding=1)
        for parameter in last.parameters():
            nn.init.zeros_(parameter)
        middle = nn.Conv2d(width, width, 3, padding=2, dilation=2)
        self.predict = nn.Sequential(nn.Conv2d(12, width, 3, padding=1), nn.ReLU(), middle, nn.ReLU(), last)

    @property
    def _reach(self) -> int:
        return self.first.iterations + self.layer.iterations + 6

    @property
    def _copies_held(self) -> float:
        return super()._copies_held + self.settings["width"] / 2

    def _denoise(self, image: Tensor, roughness: Tensor | None) -> Tensor:
        features = gradient(torch.cat([image, self.first(image)], 1)).flatten(1, 2).asinh()
        return self.layer(image, self.layer.weight * 4 * (self.predict(features) - 1).sigmoid())
