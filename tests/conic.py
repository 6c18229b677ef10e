"""The norms and problems, written again from their definitions for CVXPY. Nothing here uses the package."""

import functools
import itertools
import re
import warnings

import cvxpy as cp
import numpy as np
from scipy import sparse


def _reduce(entries, exponent):
    """The norm across a list of expressions, for each pixel."""
    return cp.norm(cp.vstack(entries), {"1": 1, "2": 2, "inf": "inf"}[exponent], axis=0)


def collaborative_norm(name, jacobian, weight):
    """`jacobian[c][d]` is a vector over the pixels, and `weight` is a number or such a vector."""
    pixels = jacobian[0][0].shape[0]
    if name in ("s1", "sinf"):
        matrices = [cp.bmat([[entry[n] for entry in row] for row in jacobian]) for n in range(pixels)]
        values = cp.hstack([cp.normNuc(matrix) if name == "s1" else cp.sigma_max(matrix) for matrix in matrices])
        return cp.sum(cp.multiply(weight, values))
    first, second, _ = re.findall(r"inf|\d", name)
    if name.endswith("_dpc"):
        return weight * cp.norm(cp.hstack([cp.sum(_reduce(row, first)) for row in jacobian]), 2)
    groups = jacobian if name.endswith("_dcp") else list(zip(*jacobian, strict=True))
    return cp.sum(cp.multiply(weight, _reduce([_reduce(list(group), first) for group in groups], second)))


def minimise(objective, constraints=()):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with warnings.catch_warnings(action="ignore"):
        for tol in (1e-12, 1e-11, 1e-10, 1e-9, 1e-8):  # Take the tightest that the solver can meet.
            problem.solve(solver=cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            if problem.status == cp.OPTIMAL:
                break
    return problem.value


def prox(name, a, weight):
    """`a` is `(C, D, pixels)`."""
    x = [[cp.Variable(a.shape[2]) for _ in range(a.shape[1])] for _ in range(a.shape[0])]
    distance = sum(cp.sum_squares(x[c][d] - a[c, d]) for c, d in itertools.product(*map(range, a.shape[:2])))
    minimise(distance / 2 + collaborative_norm(name, x, weight))
    return np.array([[entry.value for entry in row] for row in x])


def value(name, a):
    return collaborative_norm(name, [[cp.Constant(entry) for entry in row] for row in a], 1.0).value


def difference_matrices(space, spacing=None):
    matrices = []
    for axis, size in enumerate(space):
        forward = sparse.lil_matrix(np.eye(size, k=1) - np.eye(size))
        forward[-1] = 0
        before, after = (sparse.eye(int(np.prod(part))) for part in (space[:axis], space[axis + 1 :]))
        matrices.append(sparse.kron(sparse.kron(before, forward), after) / (spacing[axis] if spacing else 1))
    return matrices


def total_variation(name, u, space, weight, spacing=None):
    """`u` is an expression of shape `(C, pixels)`."""
    jacobian = [[matrix @ u[c] for matrix in difference_matrices(space, spacing)] for c in range(u.shape[0])]
    return collaborative_norm(name, jacobian, np.ravel(weight) if np.ndim(weight) else weight)


def tgv(name, u, space, weight, ratio=2.0, second="l221", spacing=None, matrices=None):
    """The field has a value for each pair of neighbours. `matrices` `(D, D, pixels)` act on `∇u − v`."""
    dims, steps = range(len(space)), spacing or [1] * len(space)

    def shorter(shape, axis):
        return tuple(max(size - (k == axis), 0) for k, size in enumerate(shape))

    def along(axis, matrix, shape):
        before, after = (sparse.eye(int(np.prod(part))) for part in (shape[:axis], shape[axis + 1 :]))
        return sparse.kron(sparse.kron(before, matrix), after)

    def derivative(shape, axis):
        return along(axis, np.diff(np.eye(shape[axis]), axis=0) / steps[axis], shape)

    def padded(values, shape):
        """Values on a smaller grid, at the first corner of the image's."""
        return functools.reduce(sparse.kron, [sparse.eye(*sizes) for sizes in zip(space, shape, strict=True)]) @ values

    first, symmetrised, grids = [], [], [shorter(space, axis) for axis in dims]
    for c in range(u.shape[0]):
        v = [cp.Variable(int(np.prod(shape))) for shape in grids]
        row = [padded(derivative(space, d) @ u[c] - v[d], grids[d]) for d in dims]
        first.append(row if matrices is None else _steered(matrices, row))
        entries = []
        for i, j in itertools.combinations_with_replacement(dims, 2):
            if np.prod(shape := shorter(grids[i], j)):
                mean = (derivative(grids[i], j) @ v[i] + derivative(grids[j], i) @ v[j]) / 2
                entries.append(padded(mean * (1 if i == j else 2**0.5), shape))
        symmetrised.append(entries)
    weight = np.ravel(weight) if np.ndim(weight) else weight
    return collaborative_norm(name, first, weight) + ratio * collaborative_norm(second, symmetrised, weight)


def huber(name, u, space, weight, threshold, spacing=None):
    jacobian = [[matrix @ u[c] for matrix in difference_matrices(space, spacing)] for c in range(u.shape[0])]
    z = [[cp.Variable(entry.shape) for entry in row] for row in jacobian]
    weight = np.ravel(weight) if np.ndim(weight) else weight
    pairs = zip(itertools.chain(*jacobian), itertools.chain(*z), strict=True)
    squares = sum(cp.sum_squares(cp.multiply(weight**0.5, entry - best)) for entry, best in pairs)
    return collaborative_norm(name, z, weight) + squares / (2 * threshold)


def guide_matrices(guide, strength, edge):
    """`I − strength · ξξᵀ` as `(D, D, pixels)`, for a guide `(C, *space)`."""
    slopes = np.array([[m @ channel.ravel() for m in difference_matrices(guide.shape[1:])] for channel in guide])
    tensor = np.einsum("cip,cjp->ijp", slopes, slopes) / len(guide)
    return np.eye(len(tensor))[..., None] - strength * tensor / (np.trace(tensor) + edge**2)


def guided(name, u, space, weight, matrices):
    rows = [[matrix @ u[c] for matrix in difference_matrices(space)] for c in range(u.shape[0])]
    return collaborative_norm(name, [_steered(matrices, row) for row in rows], weight)


def _steered(matrices, row):
    return [sum(cp.multiply(factor, entry) for factor, entry in zip(line, row, strict=True)) for line in matrices]


def poisson(mean, counts, known=1):
    """`mean` is an expression of the shape of `counts`."""
    counted = np.flatnonzero(known * counts)
    logarithms = cp.log(cp.vec(mean, order="C")[counted])
    return cp.sum(cp.multiply(known, mean)) - counts.ravel()[counted] @ logarithms


def assert_minimises(results, energy, u, bounds=None):
    """Each of `results`, as the value of the variable `u`, brings the expression `energy` within 0.1% of its least."""
    constraints = [u >= bounds[0], u <= bounds[1]] if bounds else []
    least = minimise(energy, constraints)
    for result in results:
        u.value = np.asarray(result).reshape(u.shape)
        assert all(constraint.violation().max() < 1e-9 for constraint in constraints)
        assert abs(energy.value / least - 1) < 1e-3, f"{energy.value} is not the least energy, {least}"


def matrix_of(function, space):
    """The matrix of a map of one channel, to multiply `(C, pixels)` from the right."""
    return np.array([np.ravel(function(unit.reshape(space))) for unit in np.eye(np.prod(space))])


def fidelity(name, residual):
    """`residual` is an expression of shape `(C, values)`."""
    if name == "l2":
        return cp.sum_squares(residual) / 2
    return cp.sum(cp.abs(residual) if name == "l1" else cp.norm(residual, 2, axis=0))


def denoise(name, image, weight, spacing=None):
    """`image` is `(C, *space)`."""
    data = image.reshape(len(image), -1)
    u = cp.Variable(data.shape)
    minimise(cp.sum_squares(u - data) / 2 + total_variation(name, u, image.shape[1:], weight, spacing))
    return u.value.reshape(image.shape)
