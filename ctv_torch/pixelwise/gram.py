"""Schatten norms and balls for a matrix `A` with two columns, whose singular values σ₁ ≥ σ₂ need no SVD.

Scaling them by h₁ and h₂ gives `A (mean · I + skew · T)`, where T is twice the traceless part of `AᵀA`,
`mean = (h₁ + h₂) / 2` and `skew = (h₁ − h₂) / (2 (σ₁² − σ₂²))`. Wherever σ₁ may equal σ₂, both are written with
σ₁ + σ₂ and σ₁σ₂ alone, which are smooth there. The formulas take fourth powers, so the entries must be near one.
"""

import functools
import itertools

from ctv_torch.pixelwise.channels import Components, Jacobian
from ctv_torch.pixelwise.values import Value


class Gram:
    """`AᵀA`. Its `spread` is `σ₁² − σ₂²`, and its `determinant` is `(σ₁σ₂)²`."""

    def __init__(self, a: Jacobian) -> None:
        self.a = a
        first, second, cross = a.fold(lambda d: (d[0].squared(), d[1].squared(), d[0].conjugate() * d[1]))
        self.trace, self.diagonal, self.off_diagonal = first + second, first - second, cross + cross
        self.spread_squared = self.diagonal.squared() + self.off_diagonal.squared()
        # first · second − cross² would lose half of σ₂'s digits. Sums of squares lose none.
        if rows := a.unrolled():
            minors = [p[0] * q[1] - p[1] * q[0] for p, q in itertools.combinations(rows, 2)]
            self.determinant = functools.reduce(Value.__add__, [minor.squared() for minor in minors])
        else:  # The squared area of a parallelogram, from its longer side and its height.
            wide = first > second
            base = wide.choose(first, second)
            share = cross * base.at_least(a.target.epsilon**4).inverse()
            heights = a.map(lambda d: wide.choose(d[1] - share * d[0], d[0] - share.conjugate() * d[1]))
            self.determinant = base * heights.sum(lambda height: height.squared())

    def nuclear(self) -> Value:
        """σ₁ + σ₂."""
        return (self.trace + 2 * self.determinant.root()).root()

    def spectral(self) -> Value:
        """σ₁."""
        return (0.5 * (self.trace + self.spread_squared.root())).root()

    def project(self, radius: Value, nuclear_ball: bool) -> Jacobian:
        """Lower the singular values until they sum to `radius`, or else clip them at it."""
        rounding = 8 * self.a.target.epsilon * self.trace
        inverse_spread, inverse_product = self.spread_squared.inverse_root(), self.determinant.inverse_root()
        spread, product = self.spread_squared * inverse_spread, self.determinant * inverse_product
        total_squared = self.trace + product + product
        inverse_total = total_squared.inverse_root()
        total = total_squared * inverse_total
        # h₁, if only σ₁ is scaled to the radius. Where the spread is lost in rounding, so is the direction of σ₁.
        first = radius * (0.5 * (self.trace + spread)).inverse_root()
        half_first, inverse_spread = 0.5 * first, (spread > rounding).choose(inverse_spread)
        if nuclear_ball:
            outside, both = total > radius, (spread < radius * total) & (product > rounding)
            polar = (radius - total) * 0.25 * inverse_product
            mean = both.choose(1 + polar * total, half_first)
            skew = both.choose(-polar * inverse_total, half_first * inverse_spread)
        else:
            outside, both = first < 1, (product * first >= radius.squared()) & (product > rounding)
            polar = 0.5 * radius * inverse_product
            mean = both.choose(polar * total, half_first + 0.5)
            skew = both.choose(-polar * inverse_total, (half_first - 0.5) * inverse_spread)
        mean, skew = outside.choose(mean, 1), outside.choose(skew)
        diagonal, across = skew * self.diagonal, skew * self.off_diagonal
        left, right = mean + diagonal, mean - diagonal
        return self.a.map(lambda d: Components([d[0] * left + d[1] * across.conjugate(), d[1] * right + d[0] * across]))
