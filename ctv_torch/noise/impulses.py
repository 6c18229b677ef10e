"""How many values are impulses."""

import numpy as np
import torch
from torch import Tensor

from ctv_torch.noise.excerpt import Excerpt


def impulse_share(excerpt: Excerpt) -> np.ndarray:
    """About what share of each sample's values are far from the median of themselves and their neighbours, `(B,)`."""
    median = _median_of_five(_median_of_five(excerpt.values, 3), 4)
    far = ((excerpt.values - median).abs() > 1 / 3).flatten(1).sum(1)
    known = excerpt.values[0].numel() if excerpt.known is None else excerpt.known.flatten(1).sum(1).clamp_min(1)
    # About a quarter of the impulses happen to lie near the true value.
    return (far / known).double().numpy() / 0.75


def _median_of_five(values: Tensor, axis: int) -> Tensor:
    size = values.shape[axis]
    wide = torch.cat([*2 * [values.narrow(axis, 0, 1)], values, *2 * [values.narrow(axis, size - 1, 1)]], axis)
    a, b, c, d, e = (wide.narrow(axis, start, size) for start in range(5))
    low, high = a.minimum(b).maximum(d.minimum(e)), a.maximum(b).minimum(d.maximum(e))
    return low.minimum(high).maximum(c.minimum(low.maximum(high)))
