"""The noise of a batch, as the package computes with it."""

from typing import NamedTuple

import numpy as np

#: The correlation of pixels d apart along an axis is that of neighbours to the power `d ** _DECAY`, as in cameras.
_DECAY = 1.5
#: Channels whose levels differ by no more than this factor count as alike.
UNEVEN = 1.5


class Noise(NamedTuple):
    """`variance = gain · mean + floor` for each channel, `(B, C)`, and the correlation of neighbours, `(B,)`."""

    gain: np.ndarray
    floor: np.ndarray
    correlation: np.ndarray

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """At each channel's `mean`, `(B, C)`."""
        return np.maximum(self.gain * mean + self.floor, 0)

    def level(self, mean: np.ndarray) -> np.ndarray:
        """One standard deviation for each sample, `(B,)`: the root of the mean of its channels' variances."""
        return np.sqrt(self.variance(mean).mean(1))

    def pooled(self) -> "Noise":
        """The same with one variance for all the channels of a sample, where it is constant and they hardly differ."""
        even = ~self.gain.any(1) & (self.floor.max(1) <= UNEVEN**2 * self.floor.min(1))
        return self._replace(floor=np.where(even[:, None], self.floor.mean(1, keepdims=True), self.floor))

    def in_units(self, unit: np.ndarray) -> "Noise":
        """That of the image divided by `unit`, `(B, C or 1)`."""
        return Noise(self.gain / unit, self.floor / unit**2, self.correlation)

    def samples(self, index: slice | np.ndarray) -> "Noise":
        """That of some of the samples."""
        return Noise(*(field[index] for field in self))


def difference_variance(correlation: np.ndarray, side: int, dims: int) -> np.ndarray:
    """The variance of the difference between neighbouring cubes' means, relative to that for white noise, `(B,)`."""
    if not correlation.any():
        return np.ones_like(correlation)
    places = np.arange(2 * side)
    covariance = correlation[:, None, None] ** (abs(places[:, None] - places) ** _DECAY)
    within, between = covariance[:, :side, :side].sum((1, 2)) / side, covariance[:, :side, side:].sum((1, 2)) / side
    return (within - between) * within ** (dims - 1)
