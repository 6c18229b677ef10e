"""Weights: a number, one value per sample, or a map, all brought to one shape."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.checks import broadcasts, check_number

Weight = float | Sequence[float] | np.ndarray | Tensor


def weight_tensor(weight: Weight, like: Tensor, name: str = "weight") -> Tensor:
    """Return `weight` in its own shape, with the real dtype and the device of `like`."""
    like = like.real
    if isinstance(weight, Tensor):
        if weight.is_complex():
            raise TypeError(f"{name} must be real, not {weight.dtype}.")
        return weight.to(like)
    largest = torch.finfo(like.dtype).max
    if isinstance(weight, (np.ndarray, list, tuple)):
        array = np.asarray(weight)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"{name} must hold real numbers, not {array.dtype}.")
        return torch.from_numpy(np.array(array, np.float64)).to(like)
    return like.new_ones(()) * min(check_number(name, weight), largest)


def batch_weight(weight: Weight, like: Tensor, space: Sequence[int], name: str = "weight") -> Tensor:
    """Return `weight` as `(B or 1, 1, *space)` if it is a map, and else as `(B or 1, 1, 1, ...)`.

    `like` gives the batch size, dtype and device. No tensor's value is read.
    """
    tensor = weight_tensor(weight, like, name)
    batch, space, ones = like.shape[0], tuple(space), (1,) * len(space)
    shape = tuple(tensor.shape)
    if shape == space:
        if len(space) == 1 and batch > 1 and space[0] == batch:
            raise ValueError(
                f"{name} of shape {shape} could be one value per sample or a map. "
                f"Pass it as ({batch}, 1, 1) or as (1, 1, {batch})."
            )
        return tensor[None, None]
    if broadcasts(shape, (batch,)):
        return tensor.reshape(tensor.numel(), 1, *ones)
    if len(shape) == 2 + len(space) and broadcasts(shape, (batch, 1, *space)):
        return tensor if shape[2:] == ones else tensor.expand(-1, 1, *space)
    raise ValueError(
        f"{name} has shape {shape}. Pass a number, one value per sample {(batch,)}, "
        f"or a map of shape {space} or {(batch, 1, *space)}."
    )


def norm_weight(weight: Weight, norm: Any, like: Tensor, space: Sequence[int], name: str = "weight") -> Tensor:
    """`batch_weight`, and a check that the `Norm` can take it."""
    tensor = batch_weight(weight, like, space, name)
    if not norm._local and is_map(tensor):
        raise ValueError(
            f"{name} is a map, but norm {norm.name!r} is not a sum over pixels. "
            "Pass a number or one value per sample, or choose a norm without '_dpc'."
        )
    return tensor


def is_map(weight: Tensor) -> bool:
    """Whether a weight from `batch_weight` varies over space."""
    return any(size != 1 for size in weight.shape[2:])


def check_weight_values(weight: Tensor, name: str = "weight") -> None:
    """Refuse a weight with a negative, infinite or NaN entry."""
    if weight.numel() and not (weight.detach().amin() >= 0 and weight.detach().amax() < torch.inf):
        raise ValueError(f"{name} must be finite and not negative everywhere.")
