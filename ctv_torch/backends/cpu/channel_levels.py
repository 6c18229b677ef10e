"""The projection for the `_dpc` norms, without a sort. It clamps all of a channel's magnitudes at one level.

With S the sum and k the number of the magnitudes that a level clamps, the level is `radius · S / (ν + k · radius)`, and
ν makes the Euclidean length of a sample's levels the radius. Solving that for the S and k of the last levels is
Newton's method on a convex, piecewise linear function, so it ends at the exact levels after a few passes over the data.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

_MOST_PASSES, _MOST_NEWTON_STEPS = 200, 50


class Levels(NamedTuple):
    """For each sample and channel, `(B, C)`: its share of the radius, and `1 / (ν + k · radius)`."""

    shares: np.ndarray
    rates: np.ndarray
    #: For each sample, `(B,)`: its radius, and whether it lies in the ball already.
    radii: np.ndarray
    inside: np.ndarray

    @property
    def levels(self) -> np.ndarray:
        """Where each channel is clamped."""
        return self.shares * self.radii[:, None]

    def pull_back(self, by_levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """From the gradient by the levels to those by each S, and by the radius. No unit changes them."""
        weights = self.shares * self.rates * ~self.inside[:, None]
        by_radius = _quotient((by_levels * weights).sum(1), (self.shares * weights).sum(1))
        by_sums = (self.radii * ~self.inside)[:, None] * self.rates * (by_levels - self.shares * by_radius[:, None])
        return by_sums, by_radius


def find_levels(
    excess: Callable[[np.ndarray], np.ndarray], radii: np.ndarray, guess: np.ndarray, itemsize: int
) -> Levels:
    """`excess(levels)` gives `(B, C, 2)`: by how much the magnitudes exceed each level in sum, and how many reach it.

    `guess` `(B, C)` has the proportions to start from. A sample's result doesn't depend on the others.
    """
    tolerance, radius = np.finfo(f"f{itemsize}").eps ** 0.75, radii[:, None]
    shares, rates = _unit_length(guess), np.zeros(guess.shape)
    sums, counts = np.zeros(guess.shape), np.ones(guess.shape)
    moving, inside = np.ones(len(radii), bool), np.zeros(len(radii), bool)
    for _ in range(_MOST_PASSES):
        above, reached = np.moveaxis(excess(levels := shares * radius), 2, 0)
        # A level above all of its channel says nothing, so the last one that did stands.
        sums, counts = np.where(reached > 0, above + reached * levels, sums), np.where(reached > 0, reached, counts)
        inside |= moving & ~(above > 0).any(1)
        moving &= ~inside
        new_shares, new_rates = _shares(sums, counts * radius)
        change = abs(new_shares - shares).max(1)
        shares, rates = np.where(moving[:, None], new_shares, shares), np.where(moving[:, None], new_rates, rates)
        moving &= change > tolerance
        if not moving.any():
            break
    return Levels(shares, rates, radii, inside)


def _shares(sums: np.ndarray, offsets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`sums / (ν + offsets)` at a length of one, stretched if even ν = 0 is too short, and `1 / (ν + offsets)`."""
    nu = np.maximum(_length(sums) - offsets.max(1, keepdims=True), 0)
    for _ in range(_MOST_NEWTON_STEPS):
        rates = _quotient(1.0, nu + offsets)
        length = _length(shares := sums * rates)
        step = np.maximum(length - 1, 0) * _quotient(length**2, (shares**2 * rates).sum(1, keepdims=True))
        if not (length > 1 + 1e-14).any():
            break
        nu = nu + step
    return _unit_length(shares), rates


def _unit_length(x: np.ndarray) -> np.ndarray:
    return _quotient(x, _length(x))


def _length(x: np.ndarray) -> np.ndarray:
    return np.sqrt((x * x).sum(1, keepdims=True))


def _quotient(top: np.ndarray | float, bottom: np.ndarray) -> np.ndarray:
    return top / np.where(bottom > 0, bottom, np.inf)
