"""The search for each pixel's most similar patches, as one walk over `chunks`.

It computes the distances of `operators.nonlocal_gradient` with the same roundings, and so finds the same neighbours.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.cpu import chunks
from ctv_torch.backends.cpu.chunks import Stage, on_tensor
from ctv_torch.operators.nonlocal_gradient import DISTANCE_FLOOR, Offset

#: The planes of scratch memory. The distances are followed by as many numbers of offsets.
LINES, FIRST_DISTANCE = range(2)
#: An `Offset`, with the flat positions in the padded guide at which the two patches of the first pixel start.
OFFSET = chunks.record("down right own other", "factor bonus number")


def nearest(
    padded: Tensor, offsets: Sequence[Offset], count: int, patch_size: int, radius: int
) -> tuple[Tensor, Tensor]:
    """The least distances and the numbers of their offsets, `(B, k, H, W)` each."""
    samples, channels, rows, columns = padded.shape
    space = [size - 2 * radius - patch_size + 1 for size in (rows, columns)]
    # The last vector of a row reads beyond it.
    guide = torch.cat([padded.flatten(), padded.new_zeros(2 * chunks.WIDEST_VECTOR)])
    own = radius * (columns + 1)
    table = np.array(
        [(*x[:2], own, own + x.down * columns + x.right, *x[2:], n) for n, x in enumerate(offsets)], OFFSET
    )
    distances, numbers = (padded.new_empty(samples, count, *space) for _ in range(2))
    members = {"tensor": guide, "stride": channels * rows * columns, "planes": channels, "rows": rows, "step": count}
    members |= {"columns": columns, "table": table, "entries": len(table), "parameter": DISTANCE_FLOOR}
    stages = [
        on_tensor("chunk_stages.fill", padded.new_full((1,), torch.inf), FIRST_DISTANCE, count),
        on_tensor("chunk_stages.fill", padded.new_zeros(1), FIRST_DISTANCE + count, count),
        Stage("search_stages.compare", members, (patch_size,)),
        on_tensor("chunk_stages.store", distances, FIRST_DISTANCE, count),
        on_tensor("chunk_stages.store", numbers, FIRST_DISTANCE + count, count),
    ]
    chunks.walk(stages, padded, space, FIRST_DISTANCE + 2 * count, margin=patch_size)
    return distances, numbers.long()
