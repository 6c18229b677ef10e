"""Nonlocal means of filter responses, over the similar patches in a window."""

import torch
from torch import Tensor
from torch.nn import functional

#: Added to the logarithm of a patch's weight for itself, and to that of a place outside the image.
_OWN, _OUTSIDE = -30.0, -1e4


def mean_of_similar(values: Tensor, features: Tensor, window: int, offset: int = 0) -> Tensor:
    """Each place's mean of `values` `(B, F, H, W)` over the other places of its window.

    The weights are `exp(−½‖a − b‖²)` for the two places' `features` `(B, E, H, W)`. The windows are squares of side
    `window` that don't overlap, and the first starts `offset` places above and left of the image.
    """
    height, width = values.shape[2:]
    padding = (offset, -(width + offset) % window, offset, -(height + offset) % window)
    bias = -0.5 * features.square().sum(1, keepdim=True)
    if any(padding):
        values, features = functional.pad(values, padding), functional.pad(features, padding)
        bias = functional.pad(bias, padding, value=_OUTSIDE)
    rows, columns = values.shape[2] // window, values.shape[3] // window

    def windows(x: Tensor) -> Tensor:
        squares = x.permute(0, 2, 3, 1).reshape(-1, window, columns, window, x.shape[1])
        return squares.transpose(1, 2).reshape(-1, window**2, x.shape[1])

    keys = windows(features)
    own = _OWN * torch.eye(window**2, dtype=keys.dtype, device=keys.device)
    means = (keys @ keys.mT + windows(bias).mT + own).softmax(2) @ windows(values)
    means = means.reshape(-1, columns, window, window, values.shape[1]).transpose(1, 2)
    means = means.reshape(len(values), rows * window, columns * window, -1).permute(0, 3, 1, 2)
    return means[..., offset : offset + height, offset : offset + width]
