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
        self.spread_squared = self.off_diagonal.squared().plus_product(self.diagonal, self.diagonal)
        # first · second − cross² would lose half of σ₂'s digits. Sums of squares lose none.
        if rows := a.unrolled():
            minors = [_minor(p, q) for p, q in itertools.combinations(rows, 2)]
            self.determinant = functools.reduce(Value.__add__, [minor.squared() for minor in minors])
        elif (following := a.next_of_three()) is not None:
            self.determinant = a.over(lambda c: _minor(a[c], following[c])).sum(lambda minor: minor.squared())
        else:  # The squared area of a parallelogram, from its longer side and its height.
            wide = first > second
            base = wide.choose(first, second)
            share = cross * base.at_least(a.target.epsilon**4).inverse()
            heights = a.map(lambda d: wide.choose(d[1] - share * d[0], d[0] - share.conjugate() * d[1]))
            self.determinant = base * heights.sum(lambda height: height.squared())

    def nuclear(self) -> Value:
        """σ₁ + σ₂. A σ₂ that is only rounding has no direction, so it counts as zero."""
        rounding = (self.a.target.epsilon * self.trace).squared()
        return (self.trace + 2 * (self.determinant < rounding).choose(0, self.determinant).root()).root()

    def spectral(self) -> Value:
        """σ₁."""
        return (0.5 * (self.trace + self.spread_squared.root())).root()

    def project(self, radius: Value, nuclear_ball: bool, multiple: Jacobian | None = None) -> Jacobian:
        """Lower the singular values until they sum to `radius`, or else clip them at it.

        Given a `multiple` of A, the result is that multiple of the projection.
        """
        rounding = 8 * self.a.target.epsilon * self.trace
        inverse_spread, inverse_product = self.spread_squared.inverse_root(), self.determinant.inverse_root()
        spread, product = self.spread_squared * inverse_spread, self.determinant * inverse_product
        total_squared = self.trace.plus_product(product, 2)
        inverse_total = total_squared.inverse_root()
        total = total_squared * inverse_total
        # h₁, if only σ₁ is scaled to the radius. Where the spread is lost in rounding, so is the direction of σ₁.
        first = radius * (0.5 * (self.trace + spread)).inverse_root()
        inverse_spread = (spread > rounding).choose(inverse_spread)
        if nuclear_ball:
            outside, both = total > radius, (spread < radius * total) & (product > rounding)
            polar = (radius - total) * 0.25 * inverse_product
            mean = outside.choose(both.choose(1 + polar * total, 0.5 * first), 1)
            skew = outside.choose(both.choose(-polar * inverse_total, 0.5 * first * inverse_spread))
        else:
            both = (product * first >= radius.squared()) & (product > rounding)
            polar, half_first = 0.5 * radius * inverse_product, 0.5 * first.at_most(1)
            mean = both.choose(polar * total, half_first + 0.5)
            skew = both.choose(-polar * inverse_total, (half_first - 0.5) * inverse_spread)
        left, right = (mean.plus_product(skew, self.diagonal, sign) for sign in (1, -1))
        across = skew * self.off_diagonal

        def row(d: Components) -> Components:
            first, second = d[0] * left, d[1] * right
            return Components([first.plus_product(d[1], across.conjugate()), second.plus_product(d[0], across)])

        return (self.a if multiple is None else multiple).map(row)


def _minor(p: Components, q: Components) -> Value:
    return (p[0] * q[1]).plus_product(p[1], q[0], -1)
