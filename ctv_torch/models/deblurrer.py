"""CTV deblurring with a learned weight, steps and colour transform."""

import functools

import numpy as np
import torch
from torch import Tensor, nn

from ctv_torch.inputs.checks import check_batch
from ctv_torch.inputs.sizes import Memory
from ctv_torch.models.base import Model, Sigma, log_contrast, norm_name
from ctv_torch.models.inference import Scene
from ctv_torch.nn.reconstructor import CTVReconstructor
from ctv_torch.operators.blur import Blur


class UnrolledDeblurrer(Model):
    """PDHG iterations that assume nothing about the scene outside the frame: `model(y, kernel, sigma)`.

    The weight is a learned multiple of the noise, times learned powers of the kernel's length and the image's contrast.

    Args:
        norm: A name from `ctv.NORMS`, or an alias.
        iterations: How many iterations run.
    """

    architecture = "deblurrer"
    _least_noise = 1e-3
    _needs_kernel = True

    def __init__(self, *, norm: str = "s1", iterations: int = 20) -> None:
        layer = CTVReconstructor(
            1.0, norm=norm_name(norm), iterations=iterations, learn=("weight", "steps", "color"), channels=3
        )
        super().__init__(norm=layer.norm, iterations=layer.iterations)
        self.layer, self.powers = layer, nn.Parameter(torch.tensor([1.0, -1.0]))

    def forward(
        self, y: Tensor, kernel: Tensor | np.ndarray, sigma: Sigma = None, *, max_memory: Memory = None
    ) -> Tensor:
        """Deblur `(B, C, H, W)`. Three channels are RGB, and any other count is taken as that many grey images.

        `kernel` is `(h, w)`, `(C, h, w)` or `(B, C or 1, h, w)`. It is divided by its sum, and its origin is at index
        `size // 2`. `sigma` is the noise's standard deviation in the units of `y`: a number, `(B,)`, or None to
        estimate it. `max_memory` is that of `ctv.denoise`.
        """
        given = Blur(kernel)
        given._check(check_batch("y", y, 2), y.shape[2:])
        return self._run(self._task(given.kernel), y, sigma, max_memory, "y")

    @property
    def _reach(self) -> int:
        return 48

    def _restore(self, x: Tensor, levels: Tensor, kernel: Tensor | None, scene: Scene | None) -> Tensor:
        assert kernel is not None
        kernels = kernel.to(self.powers).expand(*x.shape[:2], -1, -1)
        kernels = kernels if x.shape[1] == 3 else kernels.flatten(0, 1)[:, None]
        return self._in_noise_units(functools.partial(self._deblur, kernels), x, levels, scene)

    def _deblur(self, kernels: Tensor, image: Tensor, roughness: Tensor | None, grey: Tensor) -> Tensor:
        blur = Blur(kernels / kernels.sum((2, 3), keepdim=True))
        log_length = blur.kernel.square().sum((2, 3)).mean(1).log() / 2
        weight = (
            self.layer.weight * (self.powers[0] * log_length + self.powers[1] * log_contrast(image, roughness)).exp()
        )
        return blur._cropped(self.layer(image, blur, blur._extended(image).shape, weight))
