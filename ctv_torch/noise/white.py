"""The noise at the highest frequencies, where an image has the least texture. This follows Ponomarenko et al."""

import numpy as np

from ctv_torch.noise.blocks import Blocks
from ctv_torch.noise.variance import Readings

SIDE = 8
#: A block is painted if this share of it is exactly level, and clipped if this share is at an end of the range.
_PAINTED, _CLIPPED = 0.4, 0.04
#: Clipped blocks are left out only if this share of the blocks remains. Few photons reach zero everywhere.
_ENOUGH_UNCLIPPED = 0.3
#: Noise in a smaller share of the blocks than this is taken for detail in an image that has none.
_LEAST_USABLE = 0.03


def _bands(down: np.ndarray, across: np.ndarray) -> list[np.ndarray]:
    """High, middle and low frequencies."""
    place = (down + across) / (down + across).max()
    return [place > 0.75, (place > 0.4) & (place <= 0.75), (place > 0) & (place <= 0.4)]


def fine_readings(blocks: Blocks) -> Readings:
    """Each block's energy at the highest frequencies, with a row for each channel of each sample."""
    high, middle, low = blocks.energies(blocks.coefficients(), _bands)
    usable = usable_blocks(blocks, high > 0, with_sparse=True)
    rows = (values.reshape(-1, high.shape[2]) for values in (blocks.means(), high, middle + low / 10, usable))
    mean, energy, activity, usable = rows
    return Readings(mean, energy, activity / 1.1, usable, blocks.band_sizes(_bands)[0])


def usable_blocks(blocks: Blocks, varying: np.ndarray, *, with_sparse: bool) -> np.ndarray:
    """The blocks that can show the noise, `(B, C, N)`: not gaps, nor painted, nor clipped.

    Sparse photons leave most of a block level, as a drawing does. But they don't line up, and count if that is
    so of most such blocks.
    """

    def count(mask: np.ndarray) -> np.ndarray:
        return mask.sum(2, keepdims=True)

    present = blocks.known >= np.minimum(0.7, 0.8 * blocks.known.max(2, keepdims=True)).clip(0.1)
    painted = present & varying & (blocks.level_share() > _PAINTED)
    sparse = with_sparse and count(blocks.are_scattered(painted)) > 0.6 * count(painted)
    usable = present & varying & (~painted | sparse)
    for share in blocks.extreme_shares()[::-1]:
        unclipped = usable & (share < _CLIPPED)
        usable = np.where(count(unclipped) >= _ENOUGH_UNCLIPPED * count(usable), unclipped, usable)
    return usable & (count(usable) >= _LEAST_USABLE * count(present))
