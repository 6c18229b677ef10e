"""Methods on a photograph in memory, and how close they come to a reference."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from ctv_torch.inputs.images import ImageView

#: SSIM needs this many pixels along each axis.
LEAST_SIDE = 11


def on_device(
    function: Callable[..., torch.Tensor], pixels: np.ndarray, device: str | None, *more: Any, **options: Any
) -> np.ndarray:
    """Call a function of `(B, C, H, W)` on pixels `(H, W, C)`, and return pixels of the same dtype."""
    view = ImageView(pixels, -1, 2, device)
    with torch.no_grad():
        return view.restore(function(view.load(), *more, **options))


def psnr(image: np.ndarray, clean: np.ndarray) -> float:
    """In decibels, with white as one. It is at most 100."""
    return float(-10 * np.log10(max(np.mean((image - clean) ** 2, dtype=np.float64), 1e-10)))


def ssim(image: np.ndarray, clean: np.ndarray) -> float:
    """With the Gaussian window of Wang et al., and white as one."""
    from skimage.metrics import structural_similarity

    window = {"gaussian_weights": True, "use_sample_covariance": False}
    return float(structural_similarity(image, clean, data_range=1, channel_axis=-1, **window))
