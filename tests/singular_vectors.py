"""Singular vectors from Theorems 5 to 7 of Duran et al., as `(H, W, 3)` arrays. Nothing here uses the package.

Each is the adjoint of the gradient applied to a field z, whose profiles are piecewise linear and bend only at ±1.
"""

import numpy as np

SIDE = 32


def _steps(bends):
    """The adjoint of the forward difference, of a profile that is zero at the borders and ±1 at the bends."""
    heights = [0, *(-1) ** np.arange(len(bends)), 0]
    return -np.diff(np.interp(np.arange(SIDE + 1), [0, *bends, SIDE], heights))


def singular_vector(down, across):
    """`down` and `across` hold a coefficient and the bends of a profile for each channel."""
    pairs = zip(down, across, strict=True)
    return np.stack([np.add.outer(a * _steps(rows), b * _steps(columns)) for (a, rows), (b, columns) in pairs], -1)


def _aligned(coefficients, bends):
    return [(coefficient, bends) for coefficient in coefficients]


def _unit(*values):
    return np.array(values) / np.linalg.norm(values)


SINGULAR_VECTORS = {
    "l111": singular_vector([(1, (8, 20)), (-1, (13,)), (1, (5, 15, 26))], [(1, (16,)), (1, (7, 24)), (0, (9,))]),
    "l211": singular_vector(
        _aligned(_unit(0.54, 0.2, -0.82), (9, 22)), _aligned(_unit(0.2, -0.59, -0.78), (5, 12, 24))
    ),
    "linf11": singular_vector(
        _aligned((1 / 3, -1 / 3, -1 / 3), (6, 13, 19, 27)), _aligned((1 / 2, 0, 1 / 2), (11, 20))
    ),
}
