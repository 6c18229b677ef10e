"""Noise that is correlated between neighbours, as demosaicking, interpolation and compression leave it.

It has little energy at the highest frequencies, so it must be measured at lower ones, where there is texture too. The
two are told apart by what noise does and texture seldom does: its spectrum levels off towards low frequencies, it is
about as strong in every block, and it is faint beside the scene's edges.
"""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
import torch

from ctv_torch.noise.blocks import Blocks, frequencies
from ctv_torch.noise.excerpt import Excerpt
from ctv_torch.noise.white import usable_blocks

SIDE = 16
#: The rings of the spectrum lie between these frequencies, as shares of Nyquist's, from the highest to the lowest.
_EDGES = np.array([32, 16, 11, 7, 4, 0]) / 16
#: The most by which the noise's power may grow from one ring to the next lower one. The rest is texture.
_STEEPEST = np.array([100, 100, 8, 2.5])
#: The flattest blocks have less than their share of the noise, by about this much times its correlation.
_MISSED = 0.5
_LEAST_BLOCKS = 12
#: The log-odds that a steep spectrum is noise: a constant, and a factor for each clue. From `experiments.fit_rules`.
CLUE_WEIGHTS = np.array([-2.64, -2.6, -4.33, -0.97, -0.49, 2.72])
_TINY = 1e-20


def _rings(down: np.ndarray, across: np.ndarray) -> list[np.ndarray]:
    radius = np.hypot(down, across)
    return [(radius >= low) & (radius < high) for high, low in itertools.pairwise(_EDGES)]


def _bands(down: np.ndarray, across: np.ndarray) -> list[np.ndarray]:
    """The rings without the axes, on which slopes and upright edges lie."""
    return [ring & (down > 0) & (across > 0) for ring in _rings(down, across)]


@dataclass
class Spectrum:
    """What the flattest quarter of the blocks shows, if all that varies in them is noise.

    Attributes:
        variance: Each channel's at its typical brightness, `(B, C)`, in the excerpt's units.
        correlation: That of neighbours, `(B,)`.
        levels: The logarithm of the amplitude, as a share of the range, in all four quarters: `(quarter, ring, B)`.
        grey_levels: The same for the mean of the channels.
    """

    variance: np.ndarray
    correlation: np.ndarray
    levels: np.ndarray
    grey_levels: np.ndarray

    @classmethod
    def of(cls, excerpt: Excerpt, growth: np.ndarray) -> "Spectrum":
        """`growth` is the gain over the variance at the typical brightness, `(B, C)`."""
        blocks = Blocks.of(excerpt, SIDE)
        coefficients = blocks.coefficients()
        if growth.any():
            relative = np.maximum(1 + growth[..., None] * (blocks.means() - excerpt.typical[..., None]), 0.2)
            coefficients *= torch.from_numpy(relative**-0.5).float()[..., None]
        energies = blocks.energies(coefficients, _bands)
        counted = usable_blocks(blocks, energies[3] > 0, with_sparse=False).mean(1) >= 0.5

        # Each channel counts in the image's own units, in which a grey texture is the same in all of them.
        units = excerpt.unit / np.sqrt(np.mean(excerpt.unit**2, 1, keepdims=True))
        power = (energies * units[..., None] ** 2).mean(2)
        grey_power = power
        if units.shape[1] > 1:
            grey = (coefficients * torch.from_numpy(units).float()[..., None, None]).mean(1, keepdim=True)
            grey_power = blocks._replace(known=blocks.known.mean(1, keepdims=True)).energies(grey, _bands)[:, :, 0]

        rank = np.where(counted, power[2] + power[3] / 2 + power[4] / 10, np.inf).argsort(1).argsort(1)
        quarter = 4 * rank // np.maximum(counted.sum(1, keepdims=True), 4)
        members = (quarter[..., None] == np.arange(4)) & counted[..., None]
        shares = members / np.maximum(members.sum(1, keepdims=True), 1)
        # These are (quarter, ring, B), from the flattest quarter of the blocks to the busiest.
        power, grey_power = (np.einsum("rbn,bnq->qrb", values, shares) + _TINY for values in (power, grey_power))
        variance, correlation = _moments(np.einsum("rbcn,bn->rbc", energies, shares[..., 0]) + _TINY)
        correlation = np.where(counted.sum(1) >= _LEAST_BLOCKS * blocks.overlap, correlation.mean(1), 0)
        variance *= 1 + _MISSED * correlation[:, None]
        return cls(variance, correlation, np.log(power) / 2, np.log(grey_power) / 2)

    def plausibility(self) -> np.ndarray:
        """From zero to one, `(B,)`: whether the spectrum is steeper than white noise's on texture, yet levels off."""
        return _ramp(self.correlation, 0.35, 0.5) * (1 - self._keeps_rising()) * (1 - self._is_power_law)

    def confidence(self) -> np.ndarray:
        """From zero to one, `(B,)`: how sure it is that this is noise.

        A spectrum that levels off, and is the same in most blocks, is noise whatever the clues say.
        """
        judged = self.plausibility() * _ramp((self.clues() * CLUE_WEIGHTS).sum(1), -1, 1)
        rises = _rises(self.levels, 1)
        # White noise on texture does the opposite: it is level at the top, and rises at the bottom.
        concave = _ramp(rises[:2].sum(0) / np.maximum(rises[2:].sum(0), 0.01), 0.4, 0.7)
        levels_off = concave * _ramp(rises[3], 0.5, 0.4) * (1 - self._is_power_law)
        return np.maximum(judged, _ramp(self.correlation, 0.1, 0.15) * levels_off * self._evenness)

    def relief(self) -> np.ndarray:
        """From zero to one, `(B,)`: whether it is one power law everywhere, with no floor of noise, as terrain is."""
        first, second = _rises(self.levels, 3)[:2]
        return self._is_power_law * _ramp(first / np.maximum(second, 0.35), 0.45, 0.58)

    def clues(self) -> np.ndarray:
        """What tells noise from texture, `(B, 6)`.

        These are a constant, the spectrum's rise at its low end, how much busier the second quarter of the blocks is,
        the level as a share of the range, and the two ends of the spectrum of the scene's edges, which a lens softens.
        """
        flat, second, _, busy = self.levels
        clues = [_rises(self.grey_levels, 1)[3], second[3] - flat[3], flat[3], busy[0] - busy[3], busy[4] - busy[3]]
        return np.stack([np.ones_like(flat[3]), *clues], 1)

    def _keeps_rising(self) -> np.ndarray:
        """Whether the flattest blocks have the scene's own shading at their lowest frequencies."""
        before, last = _rises(self.grey_levels, 1)[2:]
        return _ramp(last, 0.45, 0.6) * _ramp(last / np.maximum(before, 0.01), 1.05, 1.2)

    @functools.cached_property
    def _is_power_law(self) -> np.ndarray:
        """Such a spectrum rises about 1.2 times as much into each ring as into the one before, in every block."""
        rises = np.stack([_rises(self.levels, 3), _rises(self.grey_levels, 3)], 1)
        first, second, third, last = np.maximum(rises, 0.01)
        steady = _ramp(last, 0.4, 0.5) * _ramp(last / third, 0.9, 1.05) * _ramp(third / second, 0.8, 0.95)
        return self._evenness * (steady * _ramp(first / second, 1, 0.85)).min(0)

    @functools.cached_property
    def _evenness(self) -> np.ndarray:
        """Whether the third quarter of the blocks has hardly more in the middle ring than the flattest."""
        return _ramp(self.levels[2, 2] - self.levels[0, 2], 0.35, 0.23)


def _rises(levels: np.ndarray, quarters: int) -> np.ndarray:
    """From each ring to the next, in this many of the flattest quarters: `(4, B)`."""
    total = levels[:quarters].sum(0)
    return (total[1:] - total[:-1]) / quarters


def _moments(power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The variance and the correlation of neighbours, from the power in each ring `(rings, B, C)`."""
    power = power.copy()
    for ring, growth in enumerate(_STEEPEST, start=1):
        power[ring] = np.minimum(power[ring], growth * power[ring - 1])
    variance, covariance = np.einsum("mr,rbc->mbc", _ring_moments(), power)
    return variance, (covariance / variance).clip(0, 0.9)


@functools.cache
def _ring_moments() -> np.ndarray:
    """What unit power in each ring adds to the variance, and to the covariance of neighbours, `(2, rings)`."""
    down, across = frequencies(SIDE, SIDE)
    rings = np.array(_rings(down, across))
    return np.stack([rings.mean(1), (rings * np.cos(np.pi * (down + 0.5 / SIDE))).mean(1)])


def _ramp(x: np.ndarray, zero: float, one: float) -> np.ndarray:
    return np.minimum(np.maximum((x - zero) / (one - zero), 0), 1)
