"""TGV, Huber, Poisson, the guided gradient and sums against CVXPY: alone, and with a blur, a mask and bounds."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import ndimage

import ctv_torch as ctv
from ctv_torch.operators import GuidedGradient
from tests import conic
from tests.helpers import BACKENDS, grid, photograph

SPACE, WEIGHT, BOUNDS = (5, 6), 0.06, (0.3, 0.6)
IMAGE = photograph(*SPACE, 0.2, torch.float64).clamp_min(0)
IMAGE[0, 0, 1, 2] = 0
DATA = IMAGE[0].flatten(1).numpy()
KERNEL = np.array([[0.5, 1, 0.2], [0.4, 6, 1]]) / 9.1
MISSING = np.random.default_rng(0).random(SPACE) < 0.25
GUIDE = torch.from_numpy(np.random.default_rng(1).random((1, 2, *SPACE)))
MATRICES = conic.guide_matrices(GUIDE[0].numpy(), 0.8, 0.1)
BACKGROUND = np.random.default_rng(2).uniform(0, 0.1, SPACE)
MAP = np.random.default_rng(3).uniform(-0.02, 0.12, SPACE).clip(0)


def tv(norm, u, weight=WEIGHT):
    return conic.total_variation(norm, u, SPACE, weight)


#: The arguments of each part, its regulariser in CVXPY, and its background if it counts photons.
PARTS = {
    "tgv": ({"regularizer": ctv.TGV(0.7)}, lambda norm, u: conic.tgv(norm, u, SPACE, WEIGHT, 0.7), None),
    "huber": ({"regularizer": ctv.Huber(0.1)}, lambda norm, u: conic.huber(norm, u, SPACE, WEIGHT, 0.1), None),
    "poisson": ({"fidelity": "poisson"}, tv, 0),
    "background": ({"fidelity": ctv.Poisson(0.1)}, tv, 0.1),
    "background map": ({"fidelity": ctv.Poisson(BACKGROUND)}, tv, BACKGROUND.reshape(1, -1)),
    "guided": (
        {"operator": GuidedGradient(GUIDE, strength=0.8, edge=0.1)},
        lambda norm, u: conic.guided(norm, u, SPACE, WEIGHT, MATRICES),
        None,
    ),
    "terms": (
        {"terms": [ctv.Term(MAP, norm="linf11"), ctv.Term(0.02, norm="l111", regularizer=ctv.Huber(0.2))]},
        lambda norm, u: tv(norm, u) + tv("linf11", u, MAP) + conic.huber("l111", u, SPACE, 0.02, 0.2),
        None,
    ),
    "all at once": (
        {
            "regularizer": ctv.TGV(1.5, norm="l111"),
            "operator": GuidedGradient(GUIDE, strength=0.8, edge=0.1),
            "fidelity": "poisson",
            "terms": [ctv.Term(0.02, norm="l211", regularizer="tgv")],
        },
        lambda norm, u: (
            conic.tgv(norm, u, SPACE, WEIGHT, 1.5, "l111", None, MATRICES) + conic.tgv("l211", u, SPACE, 0.02)
        ),
        0,
    ),
}
SETTINGS = ("alone", "blur", "mask", "bounds")


def assert_matches(part, setting, norm, **options):
    """Within 1e-4 at every value. A hole may have many best fillings, so there the energy is compared."""
    arguments, regularizer, background = PARTS[part]
    u, known = cp.Variable(DATA.shape), ~MISSING.reshape(1, -1) if setting == "mask" else np.ones((1, DATA.shape[1]))
    blur = conic.matrix_of(lambda x: ndimage.convolve(x, KERNEL, mode="reflect"), SPACE)
    prediction, constraints = (
        u @ blur if setting == "blur" else u,
        [u >= BOUNDS[0], u <= BOUNDS[1]] * (setting == "bounds"),
    )
    if background is None:
        energy = cp.sum_squares(cp.multiply(known, prediction - DATA)) / 2
    else:
        energy, constraints = conic.poisson(prediction + background, DATA, known), [*constraints, u >= 0]
    energy += regularizer(norm, u)
    least, exact = conic.minimise(energy, constraints), u.value.reshape(IMAGE.shape)
    options = {"norm": norm, "tol": 3e-6, **arguments, **options}
    if setting == "mask":
        result = ctv.inpaint(IMAGE, MISSING, WEIGHT, **options)
        assert conic.minimise(energy, [u == result[0].flatten(1).numpy()]) == pytest.approx(least, rel=1e-4)
        result, exact = result.numpy()[..., ~MISSING], exact[..., ~MISSING]
    elif setting == "blur":
        result = ctv.deblur(IMAGE, KERNEL, WEIGHT, boundary="reflect", **options)
    else:
        result = ctv.denoise(IMAGE, WEIGHT, bounds=BOUNDS if setting == "bounds" else None, **options)
    np.testing.assert_allclose(result, exact, rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("part", "setting", "backend"),
    grid(
        PARTS,
        SETTINGS,
        BACKENDS,
        quick=lambda part, setting, backend: (
            backend == "fused" and (" " not in part or (part, setting) == ("background map", "alone"))
        ),
    ),
)
def test_each_part_in_each_setting(part, setting, backend):
    assert_matches(part, setting, "l221", backend=backend)


@pytest.mark.parametrize(
    ("norm", "part"),
    grid(
        ctv.NORMS,
        ["huber", "poisson", "tgv", "guided", "terms"],
        quick=lambda norm, part: norm == "s1" or (norm, part) == ("l212_dpc", "huber"),
    ),
)
def test_each_part_with_each_norm(norm, part):
    assert_matches(part, "alone", norm, tol=1e-5)


@pytest.mark.parametrize(
    ("part", "solver"),
    [
        *grid(["huber", "terms"], ["fista", "chambolle", "adaptive-pdhg"]),
        *grid(["tgv", "poisson", "huber"], ["splitting", "pdhg"], quick=lambda part, solver: part == "tgv"),
    ],
)
def test_each_part_with_other_solvers(part, solver):
    assert_matches(part, "alone", "l221", solver=solver, tol=1e-5)


@pytest.mark.parametrize(
    ("space", "spacing", "second"),
    [
        pytest.param((9,), (0.5,), "l221", marks=pytest.mark.exhaustive),
        ((4, 5), (2.0, 0.7), "s1"),
        ((2, 5), None, "linf11"),
        ((3, 3, 4), (2.0, 1.0, 0.7), "l221"),
        pytest.param((3, 2, 2, 3), None, "l221", marks=pytest.mark.exhaustive),
    ],
    ids=str,
)
def test_tgv_on_any_grid_and_with_a_map(space, spacing, second):
    random = np.random.default_rng(0)
    image, weight = random.random((2, *space)), random.uniform(0.02, 0.15, space)
    u, regularizer = cp.Variable((2, image[0].size)), ctv.TGV(0.8, norm=second)
    value = conic.tgv("l221", u, space, weight, 0.8, second, spacing)
    options = {"norm": "l221", "regularizer": regularizer, "spatial_dims": len(space), "spacing": spacing}
    least = conic.minimise(value, [u == image.reshape(u.shape)])
    assert ctv.total_variation(torch.from_numpy(image), weight, **options).item() == pytest.approx(least, rel=3e-4)
    least = conic.minimise(cp.sum_squares(u - image.reshape(u.shape)) / 2 + value)
    problem = ctv.Problem(torch.from_numpy(image)[None], weight, **options)
    result = ctv.solve(problem, tol=3e-6).image
    np.testing.assert_allclose(result.reshape(u.shape), u.value, atol=1e-4)
    assert problem.energy(result).item() == pytest.approx(least, rel=3e-4)


@pytest.mark.parametrize("norm", ["s1", "linf21", "l212_dpc"])
def test_the_energy_of_a_problem_counts_every_part(norm):
    u, image = cp.Variable(DATA.shape), IMAGE.flip(3) + 0.1
    energy = conic.poisson(u + 0.1, DATA) + conic.huber(norm, u, SPACE, WEIGHT, 0.1) + tv("l111", u, MAP)
    parts = {"fidelity": ctv.Poisson(0.1), "regularizer": ctv.Huber(0.1), "terms": [ctv.Term(MAP, norm="l111")]}
    expected = conic.minimise(energy, [u == image[0].flatten(1).numpy()])
    assert ctv.Problem(IMAGE, WEIGHT, norm=norm, **parts).energy(image).item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("norm", grid(ctv.NORMS, quick=lambda norm: norm in ("s1", "l221")))
def test_four_axes(norm):
    image, spacing = np.random.default_rng(0).random((2, 2, 2, 2, 3)), (2.0, 1.5, 1.0, 1.0)
    result = ctv.denoise(torch.from_numpy(image), 0.1, norm=norm, spatial_dims=4, spacing=spacing, tol=2e-5)
    np.testing.assert_allclose(result, conic.denoise(norm, image, 0.1, spacing), atol=1e-4)


@pytest.mark.parametrize("regularizer", ["tv", "tgv"])
@pytest.mark.parametrize("space", [(3, 4, 5), (2, 3, 3, 4)], ids=str)
def test_an_infinite_spacing_switches_an_axis_off(space, regularizer):
    series, options = (
        torch.rand(2, *space, dtype=torch.float64),
        {"norm": "l221", "regularizer": regularizer, "tol": 1e-5},
    )
    together = ctv.denoise(series, 0.1, spatial_dims=len(space), spacing=(math.inf, *[1] * (len(space) - 1)), **options)
    apart = ctv.denoise(series.transpose(0, 1), 0.1, spatial_dims=len(space) - 1, **options)
    torch.testing.assert_close(together, apart.transpose(0, 1), rtol=0, atol=1e-4)
