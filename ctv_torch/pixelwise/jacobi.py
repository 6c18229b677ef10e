"""Schatten norms and balls for a matrix `A` with three or more columns, from Jacobi's rotations.

The rotations find a basis V in which the columns `B = A V` are orthogonal, so that their lengths are the singular
values. Scaling those by h gives `B H Vᴴ`. V is a constant, and H has divided differences of h times `BᴴB` off its
diagonal. Those entries carry the tangents, and also correct what the rotations leave undone.
"""

import functools
import itertools
from collections.abc import Sequence

from ctv_torch.pixelwise.channels import Components, Jacobian
from ctv_torch.pixelwise.thresholds import Magnitudes
from ctv_torch.pixelwise.values import Condition, Value

#: There are at most this many more sweeps than columns.
_SPARE_SWEEPS = 5
#: `2 cos(acos(r) / 3)` from 0 to 1, within 3e-5, with the highest power first.
_CUBIC_ROOT = (-0.008136, 0.035031, -0.091738, 0.332761, 1.732068)
Hermitian = dict[tuple[int, int], Value]


class Singular:
    """The singular values of `A`, in any order."""

    def __init__(self, a: Jacobian) -> None:
        self.a, self.target, self.axes = a, a.target, range(len(a[0]))
        self.basis = _orthogonalising_basis(a.map(lambda d: d.map(Value.fixed)))
        self.columns = _in_basis(a, self.basis)
        self.gram = _gram(self.columns)
        squares = [self.gram[i, i] for i in self.axes]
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
        factors = {(i, i): active[i].choose(1 - level * self.inverses[i]) for i in self.axes}
        for i, j in _pairs(self.a):
            total, gap = self.values[i] + self.values[j], self.values[i] - self.values[j]
            apart = (abs(gap) > self.negligible).choose((factors[i, i] - factors[j, j]) * gap.inverse())
            quotient = (active[i] & active[j]).choose(level * self.inverses[i] * self.inverses[j], apart)
            _set(factors, i, j, (total > 0).choose(quotient * total.inverse()).fixed() * self.gram[i, j])
        scaled = _in_basis(self.columns, [Components(factors[i, j] for i in self.axes) for j in self.axes])
        return _in_basis(scaled, [Components(x[axis].conjugate() for x in self.basis) for axis in self.axes])


def _pairs(a: Jacobian) -> list[tuple[int, int]]:
    return list(itertools.combinations(range(len(a[0])), 2))


def _in_basis(a: Jacobian, vectors: Sequence[Components]) -> Jacobian:
    return a.map(lambda d: Components((d * vector).sum() for vector in vectors))


def _gram(a: Jacobian) -> Hermitian:
    pairs = _pairs(a)
    sums = a.fold(lambda d: [*d.squared(), *[d[i].conjugate() * d[j] for i, j in pairs]])
    gram = {(i, i): sums[i] for i in range(len(a[0]))}
    for (i, j), entry in zip(pairs, sums[len(gram) :], strict=True):
        _set(gram, i, j, entry)
    return gram


def _set(matrix: Hermitian, i: int, j: int, entry: Value) -> None:
    matrix[i, j], matrix[j, i] = entry, entry.conjugate()


def _orthogonalising_basis(a: Jacobian) -> list[Components]:
    """Each sweep measures the columns afresh, so the small singular values keep their digits."""
    target, count, pairs = a.target, len(a[0]), _pairs(a)

    def vectors(entries: Sequence[Value]) -> list[Components]:
        return [Components(entries[count * k : count * (k + 1)]) for k in range(count)]

    def sweep(state: list[Value]) -> tuple[list[Value], Condition]:
        basis, moved = vectors(state), target.constant(0)
        gram = _gram(_in_basis(a, basis))
        for i, j in pairs:
            cosine, sine, shift = _rotation(gram[i, i], gram[j, j], gram[i, j])
            gram[i, i], gram[j, j], moved = gram[i, i] - shift, gram[j, j] + shift, moved + abs(shift)
            _set(gram, i, j, target.constant(0))
            for k in [k for k in range(count) if k not in (i, j)]:
                left, right = gram[k, i], gram[k, j]
                _set(gram, k, i, cosine * left - sine.conjugate() * right)
                _set(gram, k, j, sine * left + cosine * right)
            basis[i], basis[j] = basis[i] * cosine - basis[j] * sine.conjugate(), basis[i] * sine + basis[j] * cosine
        floor, share = (16 * target.epsilon) ** 2 * _trace(gram), target.epsilon**1.25
        errors = Components(
            gram[i, j].squared() - (share * gram[i, i] + floor) * (gram[j, j] + floor) - floor * gram[i, i]
            for i, j in pairs
        )
        # What the sweep has left off the diagonal is known only up to the rounding of what it moved.
        return [entry for vector in basis for entry in vector], errors.max() + (target.epsilon * moved).squared() > 0

    axes = [target.constant(i == j) for i in range(count) for j in range(count)]
    return vectors(target.repeat(_first_basis(_gram(a)) if count == 3 else axes, sweep, count + _SPARE_SWEEPS))


def _first_basis(gram: Hermitian) -> list[Value]:
    """Three orthonormal vectors, of which the last is nearly the eigenvector whose eigenvalue lies most apart.

    One sweep from there usually does what takes four from the axes. The eigenvalue is Viète's root of the cubic.
    """
    mean = _trace(gram) * (1 / 3)
    centred = {(i, j): entry - mean if i == j else entry for (i, j), entry in gram.items()}
    inverse = (Components(centred.values()).squared().sum() * (1 / 6)).inverse_root()
    matrix = {place: entry * inverse for place, entry in centred.items()}
    half_determinant = 0.5 * (Components(matrix[0, k] for k in range(3)) * _adjugate(matrix, 0)).sum().real_parts()[0]
    root = functools.reduce(
        lambda total, term: total * abs(half_determinant) + term, _CUBIC_ROOT[1:], mean.target.constant(_CUBIC_ROOT[0])
    )
    matrix |= {(i, i): matrix[i, i] - root.times_sign(half_determinant) for i in range(3)}
    # Each column of the adjugate is a multiple of the eigenvector. The one with the largest diagonal is the longest.
    columns = [_adjugate(matrix, j) for j in range(3)]
    longest, size = columns[0], columns[0][0].real_parts()[0]
    for j in (1, 2):
        own = columns[j][j].real_parts()[0]
        longest, size = columns[j].map((own > size).choose, longest), own.at_least(size)
    vector = longest * longest.squared().sum().inverse_root()
    # A Householder reflection takes the last axis to the vector, up to a sign, and the others along with it.
    sign = (abs(vector[2]) > 1e-6).choose(mean.target.constant(1).times_sign(vector[2]), 1)
    normal = Components([vector[0], vector[1], vector[2] + sign])
    factor = 2 * normal.squared().sum().inverse()
    return [float(i == j) - normal[i] * (normal[j].conjugate() * factor) for j in range(3) for i in range(3)]


def _adjugate(matrix: Hermitian, column: int) -> Components:
    p, q = (column + 1) % 3, (column + 2) % 3
    return Components(
        matrix[p, (i + 1) % 3] * matrix[q, (i + 2) % 3] - matrix[p, (i + 2) % 3] * matrix[q, (i + 1) % 3]
        for i in range(3)
    )


def _trace(matrix: Hermitian) -> Value:
    return Components(entry for (i, j), entry in matrix.items() if i == j).sum()


def _rotation(first: Value, second: Value, off: Value) -> tuple[Value, Value, Value]:
    """The cosine and sine that make a Hermitian 2×2 matrix diagonal, and what that takes from `first`."""
    half = 0.5 * (second - first)
    square = half.squared() + off.squared()
    turns, inverse = square > square.target.epsilon**4, 0.5 * square.inverse_root()
    cosine_squared = turns.choose(0.5 + abs(half) * inverse, 1)
    secant = cosine_squared.inverse_root()
    sine = off * (turns.choose(inverse.times_sign(half)) * secant)
    return cosine_squared * secant, sine, sine.dot(off) * secant
