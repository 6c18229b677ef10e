"""What every operator must do. A new operator is tested by being listed."""

import numpy as np
import pytest
import torch

import ctv_torch as ctv
from ctv_torch.operators.color import ColorMixed
from ctv_torch.operators.grid import Gradient
from tests import conic

#: Each makes an operator for images like its argument.
OPERATORS = {
    "gradient": lambda x: Gradient(),
    "spaced gradient": lambda x: Gradient(spacing=(0.5, 3)),
    "colour transform": lambda x: ColorMixed(Gradient(), torch.randn(3, 3, dtype=x.dtype)),
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("space", [(8, 10), (9, 7), (7, 12)], ids=str)
def test_adjoint_and_norm_bound(name, space):
    x = torch.randn(2, 3, *space, dtype=torch.float64)
    operator = OPERATORS[name](x)
    y = torch.randn_like(operator(x))
    torch.testing.assert_close((operator(x) * y).sum(), (x * operator.adjoint(y)).sum())
    for _ in range(100):
        x = operator.adjoint(operator(x))
        x = x / x.norm()
    assert operator.norm_bound / 3 < operator(x).norm() <= operator.norm_bound * (1 + 1e-9)


@pytest.mark.parametrize(
    ("space", "spacing"), [((7,), (2.0,)), ((4, 5), (0.5, 3.0)), ((1, 1), None), ((3, 1, 4), (1.0, 2.0, 0.1))]
)
def test_gradient_and_divergence_match_their_matrices(space, spacing):
    options = {"spatial_dims": len(space), "spacing": spacing}
    u, p = torch.randn(1, 1, *space, dtype=torch.float64), torch.randn(1, 1, len(space), *space, dtype=torch.float64)
    matrices = conic.difference_matrices(space, spacing)
    np.testing.assert_allclose(ctv.gradient(u, **options).flatten(3)[0, 0], [m @ u.numpy().ravel() for m in matrices])
    expected = -sum(m.T @ flux.numpy().ravel() for m, flux in zip(matrices, p[0, 0], strict=True))
    np.testing.assert_allclose(ctv.divergence(p, **options).ravel(), expected, atol=1e-12)


def test_wrong_shapes_are_refused():
    with pytest.raises(ValueError, match=r"u must have shape \(B, C, H, W\)"):
        ctv.gradient(torch.ones(3, 4, 5))
    with pytest.raises(ValueError, match="2 derivatives"):
        ctv.divergence(torch.ones(1, 1, 3, 4, 5))
    with pytest.raises(ValueError, match="spacing must be a number or 2 numbers"):
        ctv.gradient(torch.ones(1, 1, 4, 5), spacing=(1, 2, 3))
