"""What every operator must do. A new public one fails here until it is listed."""

import math

import numpy as np
import pytest
import torch

import ctv_torch as ctv
from ctv_torch.operators import (
    Blur,
    Gradient,
    GuidedGradient,
    LevelSetGradient,
    Mask,
    NonlocalGradient,
    StructureTensor,
    SurfaceGradient,
    Wavelet,
)
from ctv_torch.operators.color import ColorMixed, Opponent
from ctv_torch.operators.foreign import Foreign
from tests import conic

#: Each makes an operator for images like its argument.
OPERATORS = {
    "gradient": lambda x: Gradient(),
    "spaced gradient": lambda x: Gradient(spacing=(0.5, 3)),
    "colour transform": lambda x: ColorMixed(Gradient(), torch.randn(3, 3, dtype=torch.float64)),
    "opponent": lambda x: Opponent(Gradient()),
    "nonlocal": lambda x: NonlocalGradient(x, neighbors=5, patch_size=3, search_radius=2),
    "nonlocal, flat guide": lambda x: NonlocalGradient(torch.zeros_like(x[:1])),
    "structure tensor": lambda x: StructureTensor(),
    "wide structure tensor": lambda x: StructureTensor(1.5, radius=2, spacing=(2, 1)),
    "haar": lambda x: Wavelet("haar", levels=1),
    "wavelet": lambda x: Wavelet("sym4"),
    "paraboloid": lambda x: SurfaceGradient.paraboloid(x.shape[2:]),
    "level set": lambda x: LevelSetGradient(torch.rand(x.shape[2:]), spacing=(1, 2)),
    "guided": lambda x: GuidedGradient(x[:, :2], strength=1, spacing=(2, 1)),
    "guided, flat guide": lambda x: GuidedGradient(torch.ones_like(x[:1].real)),
    "axis switched off": lambda x: StructureTensor(spacing=(math.inf, 1)),
    "mask": lambda x: Mask(torch.rand(x.shape) < 0.4),
    "function": lambda x: Foreign(lambda u: u[..., ::2, :].cumsum(-1), torch.zeros_like(x)),
} | {
    f"{boundary} blur {size}": lambda x, size=size, boundary=boundary: Blur(torch.rand(size), boundary=boundary)
    for boundary in ("unknown", "periodic", "reflect")
    for size in ((3, 3), (4, 1), (3, 2, 5), (2, 1, 3, 4))
}


def test_every_public_operator_is_listed():
    listed = {type(make(torch.rand(2, 3, 8, 10))).__name__ for make in OPERATORS.values()}
    assert listed >= set(ctv.operators.__all__) - {"Operator"}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("space", [(8, 10), (9, 7), (7, 12)], ids=str)
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128], ids=str)
def test_adjoint_and_norm_bound(name, space, dtype):
    x = torch.randn(2, 3, *space, dtype=dtype)
    operator = OPERATORS[name](x)
    y = torch.randn_like(operator(x))
    torch.testing.assert_close((operator(x).conj() * y).sum(), (x.conj() * operator.adjoint(y)).sum())
    for _ in range(50):
        x = operator.adjoint(operator(x))
        x = x / x.norm()
    bound = torch.as_tensor(operator.norm_bound).max()
    assert bound / 3 < operator(x).norm() <= bound * (1 + 1e-6)


@pytest.mark.parametrize(
    ("space", "spacing"),
    [
        ((7,), (2.0,)),
        ((4, 5), (0.5, 3.0)),
        ((1, 1), None),
        ((3, 1, 4), (1.0, 2.0, 0.1)),
        ((2, 3, 2, 3), (math.inf, 1.0, 2.0, 0.5)),
    ],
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
