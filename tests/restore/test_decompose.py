"""The models of Duval, Aujol and Vese."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from PIL import Image

import ctv_torch as ctv
from tests import conic, helpers
from tests.conic import assert_minimises
from tests.helpers import BACKENDS, assert_gradients, grid, photograph, rms

SPACE = (5, 6)
IMAGE = photograph(*SPACE, 0.15, torch.float64)
DATA = IMAGE[0].flatten(1).numpy()
DIFFERENCES = [matrix.toarray() for matrix in conic.difference_matrices(SPACE)]
SOLVERS = ("auto", *helpers.SOLVERS)
MODELS = {"a2bc": 0.15, "rof": 0.15, "osv": 0.15, "tv-l1": 1.0}


def bounded_divergence(radius):
    """Any divergence of a field whose `l221` dual norm is at most `radius`, and that constraint."""
    field = [cp.Variable(DATA.shape) for _ in DIFFERENCES]
    return sum(part @ d for part, d in zip(field, DIFFERENCES, strict=True)), cp.norm(
        cp.vstack(field), 2, axis=0
    ) <= radius


@pytest.mark.parametrize(
    ("norm", "solver"),
    grid(["l221", "s1"], SOLVERS, quick=lambda norm, solver: solver == ("fista" if norm == "s1" else "auto")),
)
def test_osv(norm, solver):
    u, laplacian = cp.Variable(DATA.shape), sum(d.T @ d for d in DIFFERENCES)
    potential = (DATA - u) @ np.linalg.pinv(laplacian)
    energy = sum(cp.sum_squares(potential @ d.T) for d in DIFFERENCES) / 2 + conic.total_variation(norm, u, SPACE, 0.1)
    iterations = 1000 if solver == "fista" else 4000
    results = [ctv.denoise(IMAGE, 0.1, norm=norm, fidelity="osv", solver=solver, tol=0, max_iter=iterations)]
    if solver == "pdhg":
        results += [ctv.decompose(IMAGE, 0.1, model="osv", norm=norm, tol=1e-4, backend=x).cartoon for x in BACKENDS]
    assert_minimises(results, energy, u)
    torch.testing.assert_close(results[0].mean((2, 3)), IMAGE.mean((2, 3)))


def test_any_symmetric_positive_operator():
    factor, u = np.random.default_rng(0).normal(size=(30, 30)) / 10 + np.eye(30), cp.Variable(DATA.shape)
    inverse = torch.from_numpy(np.linalg.inv(factor @ factor.T))
    fidelity = ctv.Hilbert(lambda x: (x.flatten(2) @ inverse).view_as(x))
    energy = cp.sum_squares((u - DATA) @ factor) / 2 + conic.total_variation("l221", u, SPACE, 0.05)
    results = [ctv.denoise(IMAGE, 0.05, norm="l221", fidelity=fidelity, solver=name, tol=2e-4) for name in SOLVERS]
    assert_minimises(results, energy, u)


def test_tv_l1():
    u = cp.Variable(DATA.shape)
    energy = conic.fidelity("l21", u - DATA) + conic.total_variation("s1", u, SPACE, 0.5)
    assert_minimises([ctv.decompose(IMAGE, 0.5, model="tv-l1", tol=1e-4).cartoon], energy, u)


def test_a2bc():
    u, (texture, bound) = cp.Variable(DATA.shape), bounded_divergence(0.1)
    least = conic.minimise(
        cp.sum_squares(DATA - u - texture) / 2 + conic.total_variation("l221", u, SPACE, 0.02), [bound]
    )
    parts = ctv.decompose(IMAGE, 0.1, residual_weight=0.02, norm="l221", tol=1e-5)
    energy = parts.residual.square().sum() / 2 + ctv.total_variation(parts.cartoon, 0.02, norm="l221")
    assert energy.item() == pytest.approx(least, rel=1e-3)
    assert ctv.g_norm(parts.texture, norm="l221", tol=1e-3).item() == pytest.approx(0.1, rel=2e-3)


def test_the_g_norm_and_the_projection_onto_its_ball():
    radius = cp.Variable()
    texture, bound = bounded_divergence(radius)
    least = conic.minimise(radius, [bound, texture == DATA - DATA.mean(1, keepdims=True)])
    assert ctv.g_norm(IMAGE, norm="l221", tol=1e-4).item() == pytest.approx(least, rel=1e-3)
    assert ctv.g_norm(255 * IMAGE.float(), norm="l221").item() == pytest.approx(255 * least, rel=1e-2)
    assert ctv.g_norm(torch.ones(3, 4, 5)) == 0
    texture, bound = bounded_divergence(0.1)
    conic.minimise(cp.sum_squares(texture - DATA), [bound])
    np.testing.assert_allclose(
        ctv.project_g_ball(IMAGE, 0.1, norm="l221", tol=1e-5)[0].flatten(1), texture.value, atol=1e-4
    )
    assert_gradients(lambda x: ctv.g_norm(x, norm="l221", tol=1e-5), IMAGE)


@pytest.mark.parametrize("model", MODELS)
def test_stripes_go_to_the_texture_and_a_square_to_the_cartoon(model):
    shapes = torch.full((3, 48, 48), 0.3)
    shapes[0, 12:36, 12:36] = 0.8
    stripes = 0.1 * torch.tensor([1, -1, 0.5]).reshape(3, 1, 1) * (2 * torch.arange(48)).sin()
    cartoon, texture, residual = ctv.decompose(shapes + stripes, MODELS[model], model=model)
    torch.testing.assert_close(cartoon + texture + residual, shapes + stripes)
    assert rms(cartoon, shapes) < 0.5 * rms(shapes + stripes, shapes)
    assert residual.any() == (model == "a2bc")


@pytest.mark.parametrize("model", MODELS)
def test_conventions(model):
    pixels = (255 * photograph(12, 14)[0].permute(1, 2, 0)).round().byte().numpy()
    for image in (pixels, Image.fromarray(pixels)):
        parts = ctv.decompose(image, MODELS[model], model=model)
        assert [part.dtype for part in parts] == [np.float32] * 3
        np.testing.assert_allclose(sum(parts), pixels / 255, atol=1e-6)
    batch = ctv.decompose(np.stack([pixels, 0 * pixels + 7]), MODELS[model], model=model)
    np.testing.assert_allclose(batch.cartoon, [parts.cartoon, np.full(pixels.shape, 7 / 255)], atol=1e-5)
    np.testing.assert_allclose(ctv.decompose(pixels, 0, model=model).cartoon, pixels / 255, atol=1e-6)


def test_gradients_pass_through_a2bc():
    assert_gradients(lambda x, w: ctv.decompose(x, w, norm="l221", tol=0, max_iter=4).cartoon, IMAGE, 0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ctv.decompose(IMAGE, 0.1, model="meyer"), "model must be one of .*'a2bc'"),
        (lambda: ctv.decompose(IMAGE, 0.1, model="rof", residual_weight=0.1), "only for model='a2bc'"),
        (lambda: ctv.decompose(IMAGE, 0.1, residual_weight=0), "residual_weight must be positive"),
        (lambda: ctv.decompose(IMAGE / 0, 0.1), "image contains NaN"),
        (lambda: ctv.denoise(IMAGE, 0.1, fidelity="osv", bounds=(0, 1)), "only for denoising"),
        (lambda: ctv.denoise(IMAGE, 0.1, fidelity=ctv.Hilbert(torch.neg)), "symmetric and positive"),
        (lambda: ctv.denoise(IMAGE, 0.1, fidelity=ctv.Hilbert(lambda x: x.cumsum(3))), "symmetric and positive"),
        (lambda: ctv.denoise(IMAGE, 0.1, fidelity=ctv.Hilbert(torch.abs)), "inverse is not linear"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
