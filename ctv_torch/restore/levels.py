"""The noise as a trained model is told of it: a standard deviation for each value."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.modes import reads_values, runs_eagerly
from ctv_torch.noise.excerpt import Excerpt
from ctv_torch.noise.fit import fit
from ctv_torch.noise.model import Noise
from ctv_torch.noise.weighting import Weighting
from ctv_torch.restore.choose import Choice

#: Three channels are restored as one colour image unless their noise differs by more than this factor.
_MOST_UNEVEN = 3


@runs_eagerly
@reads_values
def measure_noise(sample: Tensor, space: Sequence[int], known: Noise | None, white_only: bool = False) -> Choice:
    """The noise of real images of the shape `space`, from their excerpt. The weight is the typical level."""
    excerpt = Excerpt(sample, space)
    noise = fit(excerpt, white_only=white_only).pooled() if known is None else known
    weighting = Weighting.of(excerpt, noise, np.ones(len(sample)), scale_channels=True, with_map=True)
    return Choice(weighting._replace(weight=noise.level(excerpt.mean())), noise, excerpt.mean())


def typical_levels(choice: Choice, like: Tensor) -> Tensor:
    """Each channel's level at its mean, `(B, C, 1, 1)`."""
    assert choice.noise is not None
    assert choice.mean is not None
    return like.new_tensor(np.sqrt(choice.noise.variance(choice.mean)))[..., None, None]


def noise_levels(choice: Choice, image: Tensor) -> Tensor:
    """The levels of images or tiles `(B, C, H, W)`: a map if the noise grows with the signal."""
    levels, weighting = typical_levels(choice, image), choice.weighting
    if not weighting.growth.any():
        return levels
    maps = [weighting.samples(slice(n, n + 1)).relative_variance(image[n : n + 1]) for n in range(len(image))]
    return levels * torch.cat(maps).sqrt_()


def are_colors(levels: Tensor) -> Tensor:
    """Whether channels with these levels `(B, C, 1, 1)` are three, and alike enough to be taken together, `(B,)`."""
    return ((levels.amax(1) <= _MOST_UNEVEN * levels.amin(1)) & (levels.shape[1] == 3)).flatten()
