"""Schatten norms and balls for a matrix `A` with three columns, from Jacobi's rotations.

The rotations find a basis V in which the columns `B = A V` are orthogonal, so that their lengths are the singular
values. Scaling those by h gives `B H Vᵀ`. V is a constant, and H has divided differences of h times `BᵀB` off its
diagonal. Those entries carry the tangents, and also correct what the rotations leave undone.
"""

import functools
import itertools
from collections.abc import Sequence

from ctv_torch.pixelwise.channels import Components, Jacobian
from ctv_torch.pixelwise.thresholds import Magnitudes
from ctv_torch.pixelwise.values import Condition, Value

_PAIRS = tuple(itertools.combinations(range(3), 2))
_ENTRIES = (*[(i, i) for i in range(3)], *_PAIRS)
_MOST_SWEEPS = 8
Symmetric = dict[tuple[int, int], Value]


class Singular:
    """The singular values of `A`, in any order."""

    def __init__(self, a: Jacobian) -> None:
        self.a, self.target = a, a.target
        self.basis = _orthogonalising_basis(a.map(lambda d: d.map(Value.fixed)))
        self.columns = _in_basis(a, self.basis)
        self.gram = _gram(self.columns)
        squares = [self.gram[i, i] for i in range(3)]
        self.inverses = [square.inverse_root() for square in squares]
        self.values = [square * inverse for square, inverse in zip(squares, self.inverses, strict=True)]
        #: A smaller singular value is rounding, and has no direction.
        self.negligible = 4 * self.target.epsilon * functools.reduce(Value.at_least, self.values).fixed()

    def nuclear(self) -> Value:
        """Their sum."""
        return Components((value > self.negligible).choose(value) for value in self.values).sum()

    def spectral(self) -> Value:
        """The largest."""
        return functools.reduce(Value.at_least, self.values)

    def project(self, radius: Value, nuclear_ball: bool) -> Jacobian:
        """Lower the singular values until they sum to `radius`, or else clip them at it."""
        if not nuclear_ball:
            excess = self._above(radius)
            return self.a.over(lambda c: self.a[c] - excess[c])
        level = Magnitudes.of(self.values).threshold(radius)
        excess, outside = self._above(level), level > 0
        return self.a.over(lambda c: excess[c].map(outside.choose, self.a[c]))

    def _above(self, level: Value) -> Jacobian:
        """`A` with its singular values soft-thresholded, so that `h = max(0, 1 − level / σ)`."""
        active = [(value >= level) & (value > self.negligible) for value in self.values]
        factors = {(i, i): active[i].choose(1 - level * self.inverses[i]) for i in range(3)}
        for i, j in _PAIRS:
            total, gap = self.values[i] + self.values[j], self.values[i] - self.values[j]
            apart = (abs(gap) > self.negligible).choose((factors[i, i] - factors[j, j]) * gap.inverse())
            quotient = (active[i] & active[j]).choose(level * self.inverses[i] * self.inverses[j], apart)
            factors[i, j] = factors[j, i] = (total > 0).choose(quotient * total.inverse()).fixed() * self.gram[i, j]
        scaled = _in_basis(self.columns, [Components(factors[i, j] for i in range(3)) for j in range(3)])
        return _in_basis(scaled, [Components(vector[axis] for vector in self.basis) for axis in range(3)])


def _in_basis(a: Jacobian, vectors: Sequence[Components]) -> Jacobian:
    return a.map(lambda d: Components(d.dot(vector) for vector in vectors))


def _gram(a: Jacobian) -> Symmetric:
    return dict(zip(_ENTRIES, a.fold(lambda d: [d[i] * d[j] for i, j in _ENTRIES]), strict=True))


def _orthogonalising_basis(a: Jacobian) -> list[Components]:
    """Each sweep measures the columns afresh, so the small singular values keep their digits."""
    target = a.target

    def vectors(entries: Sequence[Value]) -> list[Components]:
        return [Components(entries[3 * k : 3 * k + 3]) for k in range(3)]

    def sweep(state: list[Value]) -> tuple[list[Value], Condition]:
        basis = vectors(state)
        gram = _gram(_in_basis(a, basis))
        floor = (16 * target.epsilon) ** 2 * Components(gram[i, i] for i in range(3)).sum()
        # Convergence is quadratic, so a sweep from below this bound ends at rounding.
        errors = Components(
            gram[i, j].squared() - (target.epsilon * gram[i, i] + floor) * (gram[j, j] + floor) - floor * gram[i, i]
            for i, j in _PAIRS
        )
        for i, j in _PAIRS:
            half, off = 0.5 * (gram[j, j] - gram[i, i]), gram[i, j]
            size = abs(half) + (half.squared() + off.squared()).root()
            tangent = (size > 0).choose(off.times_sign(half) * size.inverse())
            cosine = (1 + tangent.squared()).inverse_root()
            sine, other = cosine * tangent, 3 - i - j
            left, right = (min(other, i), max(other, i)), (min(other, j), max(other, j))
            gram[i, i], gram[j, j], gram[i, j] = (
                gram[i, i] - tangent * off,
                gram[j, j] + tangent * off,
                target.constant(0),
            )
            gram[left], gram[right] = cosine * gram[left] - sine * gram[right], sine * gram[left] + cosine * gram[right]
            basis[i], basis[j] = basis[i] * cosine - basis[j] * sine, basis[i] * sine + basis[j] * cosine
        return [entry for vector in basis for entry in vector], errors.max() > 0

    return vectors(target.repeat([target.constant(i == j) for i in range(3) for j in range(3)], sweep, _MOST_SWEEPS))
