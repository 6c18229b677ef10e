"""Fitting `variance = gain · mean + floor` to the flattest blocks of each brightness.

Each row of the arrays `(R, N)` holds the N blocks of one channel, and is fitted alone.
"""

from typing import NamedTuple

import numpy as np

_BINS = 12
#: The least share and number of blocks that count as flat in one bin of brightness.
_FLAT_SHARE_OF_BIN, _FLAT_BLOCKS = 0.25, 4
#: A block is flat too if its activity is at most this many times the noise's variance.
_FLAT_ACTIVITY = 1.1
#: A gain is accepted if it lowers χ² by this much, and the variance changes by this factor over the image.
_LEAST_EVIDENCE, _LEAST_CHANGE = 16, 1.5
#: The relative error of a bin's variance, for each factor of e by which the bin is more active than the others.
_TEXTURE_DOUBT = 0.5
_TINY = 1e-30


class Readings(NamedTuple):
    """Each block's mean, its energy in the band that measures the noise, and that in a band that shows texture."""

    mean: np.ndarray
    energy: np.ndarray
    activity: np.ndarray
    usable: np.ndarray
    #: The number of independent coefficients behind each `energy`.
    freedom: float


class Line(NamedTuple):
    """Each row's `gain` and `floor`, `(R,)`."""

    gain: np.ndarray
    floor: np.ndarray


def fit_variance(readings: Readings, typical: np.ndarray, flat_share: float, with_gain: bool) -> Line:
    """The gain is zero unless the blocks clearly show one. A row without usable blocks has no noise.

    `typical` is each row's mean, and at least `flat_share` of the blocks count as flat.
    """
    gain, floor, sloped = _sloped_line(readings, max(flat_share, _FLAT_SHARE_OF_BIN))
    constant = _in_flattest(readings, np.where(readings.usable, 0, 1), 1, flat_share)[2][:, 0]
    # A painted background can take the mean to where the line says that there is no noise.
    sloped &= with_gain & (gain * typical + floor > constant / 4)
    return Line(np.where(sloped, gain, 0), np.where(sloped, floor, constant))


def _sloped_line(readings: Readings, flat_share: float) -> tuple[np.ndarray, ...]:
    """The gain and floor of the weighted least-squares line through the bins, and whether it clearly has a slope."""
    count, mean, variance, activity = _in_flattest(readings, _brightness_bins(readings), _BINS, flat_share)
    present = (count >= 2) & (variance > 0)
    variance = np.where(present, variance, 1)
    if not (_span(variance, present) > _LEAST_CHANGE).any():
        return np.zeros(len(count)), np.zeros(len(count)), np.zeros(len(count), bool)
    # A bin that is more active than the others, for its variance, has texture in that variance too.
    excess = np.log(np.maximum(activity / variance, 1))
    least = np.where(present & (count >= 2 * _FLAT_BLOCKS), excess, np.inf).min(1, keepdims=True)
    excess -= np.minimum(np.where(np.isfinite(least), least, 0), excess)
    precision = present / (2 / (readings.freedom * np.maximum(count, 1)) + (_TEXTURE_DOUBT * excess) ** 2 + 0.07**2)

    def average(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (weights * values).sum(1, keepdims=True) / (weights.sum(1, keepdims=True) + _TINY)

    def misfit(fitted: np.ndarray) -> np.ndarray:
        """χ², except that no single bin can count for much."""
        return (6 * np.log1p(precision * np.log(variance / fitted) ** 2 / 6)).sum(1)

    constant = np.exp(average(np.log(variance), precision))
    fitted, trust = np.maximum(variance, constant / 4), precision
    for _ in range(3):
        weights = trust * (constant / fitted) ** 2
        centre, height = average(mean, weights), average(variance, weights)
        gain = average((mean - centre) * variance, weights) / (average((mean - centre) ** 2, weights) + _TINY)
        fitted = np.maximum(height + gain * (mean - centre), np.minimum(variance, constant) / 4)
        trust = precision / (1 + precision * np.log(variance / fitted) ** 2 / 6)
    change = np.minimum(_span(fitted, present), _span(variance, present))
    sloped = (gain[:, 0] > 0) & (misfit(constant) - misfit(fitted) > _LEAST_EVIDENCE) & (change > _LEAST_CHANGE)
    return gain[:, 0], (height - gain * centre)[:, 0], sloped


def _span(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Each row's largest value over its smallest."""
    return np.where(present, values, 0).max(1) / np.where(present, values, np.inf).min(1)


def _brightness_bins(readings: Readings) -> np.ndarray:
    """Bins halfway between equal widths and equal counts, so that a wide background leaves some for bright objects."""
    usable, mean = readings.usable, readings.mean.clip(0, 1)
    rank = np.empty_like(mean)
    np.put_along_axis(rank, np.where(usable, mean, 2).argsort(1), np.arange(mean.shape[1]), 1)
    place = (rank / np.maximum(usable.sum(1, keepdims=True), 1) + mean) / 2
    return np.where(usable, (_BINS * place).astype(int), _BINS)


def _in_flattest(readings: Readings, groups: np.ndarray, count: int, share: float) -> list[np.ndarray]:
    """The number of flat blocks in each group, and their mean brightness, energy and activity, each `(R, count)`.

    `groups` numbers each block's group, and is `count` for a block to leave out.
    """
    rows = len(groups)
    labels = (groups + (count + 1) * np.arange(rows)[:, None]).ravel()
    order = (groups + np.log(readings.activity + _TINY) / 200).argsort(1) + groups.shape[1] * np.arange(rows)[:, None]
    order, sizes = order.ravel(), np.bincount(labels, minlength=rows * (count + 1))
    labels, (mean, energy, activity) = labels[order], (values.ravel()[order] for values in readings[:3])
    flat = np.arange(len(order)) - (sizes.cumsum() - sizes)[labels] < np.maximum(share * sizes, _FLAT_BLOCKS)[labels]

    def total(values: np.ndarray | float) -> np.ndarray:
        return np.bincount(labels, flat * values, len(sizes))

    level = (total(energy) / np.maximum(total(1.0), 1))[labels]
    strict, flat = flat | (activity < _FLAT_ACTIVITY * level), flat | (activity < 4 * level)
    # Where there is no texture at all, nearly every block counts. With few photons, the flattest are just the emptiest.
    flat = np.where((total(activity) < 1.03 * total(energy))[labels], flat, strict)
    number = total(1.0)
    results = [number, *(total(values) / np.maximum(number, 1) for values in (mean, energy, activity))]
    return [result.reshape(rows, -1)[:, :count] for result in results]
