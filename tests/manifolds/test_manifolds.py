import numpy as np
import pytest
import torch
from scipy import optimize, stats

import ctv_torch as ctv
from tests.helpers import assert_gradients, rms

ON_ANGLES = ("primal-dual", "gauss-seidel", "fixed-point", "geodesic", "linearized")
SPACE = (5, 6)
INDEX = np.arange(30).reshape(SPACE)
EDGES = np.hstack([[INDEX[1:].ravel(), INDEX[:-1].ravel()], [INDEX[:, 1:].ravel(), INDEX[:, :-1].ravel()]])
RANDOM = np.random.default_rng(0)
ANGLES = 0.6 * (INDEX % 6 > 2) + RANDOM.uniform(-0.4, 0.4, SPACE)
VECTORS = torch.nn.functional.normalize(torch.from_numpy(RANDOM.uniform(0.1, 1, (3, *SPACE))), dim=0)
UNIT_SPHERE = ctv.manifolds.LevelSet(lambda x: x.square().sum(0) - 1)
denoise = ctv.manifolds.denoise


def energy_of(angles, data, manifold, energy, weight):
    """As in the paper."""

    def squared(a, b):
        return np.sin(a - b) ** 2 if manifold == "line" else 2 - 2 * np.cos(a - b)

    angles = np.ravel(angles)
    squares = np.bincount(EDGES.ravel(), np.tile(squared(*angles[EDGES]), 2))
    return (
        weight * np.sum(np.sqrt(squares) if energy == "tv" else squares / 2) + squared(angles, data.ravel()).sum() / 2
    )


@pytest.mark.parametrize("manifold", ["circle", "line"])
@pytest.mark.parametrize(("energy", "weight"), [("tv", 0.06), ("l2", 0.5)])
def test_every_method_finds_the_minimum_that_scipy_does_and_the_energy_falls(manifold, energy, weight):
    problem = (ANGLES, manifold, energy, weight)
    best = optimize.minimize(energy_of, ANGLES.ravel(), problem, tol=1e-8)
    for method in ON_ANGLES:
        result = denoise(ANGLES, manifold, weight, energy=energy, method=method)
        assert energy_of(result, *problem) == pytest.approx(best.fun, rel=2e-3)
        assert rms(result.ravel(), best.x) < 3e-3
        path = [
            denoise(ANGLES, manifold, weight, energy=energy, method=method, tol=0, max_iter=n) for n in (0, 1, 4, 40)
        ]
        assert (np.diff([energy_of(angles, *problem) for angles in path]) < 0).all()


@pytest.mark.parametrize("method", ON_ANGLES[:4])
@pytest.mark.parametrize("energy", ["tv", "l2"])
def test_on_the_sphere_methods_agree_rotate_and_stay_in_the_cone(method, energy):
    options, rotation = {"energy": energy, "method": method}, torch.from_numpy(stats.ortho_group.rvs(3, random_state=0))
    result = denoise(VECTORS, "sphere", 0.08, **options)
    assert rms(result, denoise(VECTORS, "sphere", 0.08, energy=energy, tol=1e-5)) < 3e-3
    assert (result.norm(dim=0) - 1).abs().max() < 1e-12
    rotated = denoise(torch.tensordot(rotation, VECTORS, 1), "sphere", 0.08, **options)
    torch.testing.assert_close(rotated, torch.tensordot(rotation, result, 1), atol=1e-6, rtol=0)
    if method != "geodesic":
        assert rms(denoise(VECTORS, UNIT_SPHERE, 0.08, **options), result) < 3e-3
    corners = torch.eye(3)[:, torch.randint(3, SPACE)]
    for count in (1, 3, 30) * (method in ("fixed-point", "gauss-seidel")):
        assert denoise(corners, "sphere", 1, tol=0, max_iter=count, **options).min() >= 0


@pytest.mark.parametrize("method", ON_ANGLES)
def test_a_graph_with_the_grids_edges_is_the_grid_and_an_isolated_node_stays(method):
    result = denoise(np.append(ANGLES, 2.0), "circle", 0.06, edges=EDGES, method=method)
    assert rms(result[:-1], denoise(ANGLES, "circle", 0.06, method=method).ravel()) < 3e-3
    assert result[-1] == pytest.approx(2)
    np.testing.assert_allclose(denoise(ANGLES[0], "circle", 1, edges=np.zeros((2, 0), int), method=method), ANGLES[0])


@pytest.mark.parametrize(("manifold", "period"), [("circle", 2 * np.pi), ("line", np.pi)])
@pytest.mark.parametrize("method", ["auto", "linearized"])
def test_noise_that_crosses_the_cut_is_removed(manifold, period, method):
    def wrapped(angles):
        return (angles + period / 2) % period - period / 2

    clean = period * (0.5 + np.linspace(-0.05, 0.05, 32) * np.ones((32, 1)))
    noisy = wrapped(clean + np.random.default_rng(1).normal(0, period / 20, clean.shape)).astype(np.float32)
    result = denoise(noisy, manifold, period / 20, method=method)
    assert result.dtype == np.float32
    assert wrapped(result - clean).std() < period / 20 / 3


@pytest.mark.parametrize(("energy", "weight"), [("l2", 1), ("l2", 8), ("l2", 40), ("tv", 0.3), ("tv", 2)])
def test_the_iteration_settles_around_a_vortex(energy, weight):
    whorl = np.arctan2(*np.mgrid[:24, :24] - 11.3) + np.random.default_rng(0).normal(0, 0.3, (24, 24))
    result = denoise(whorl, "circle", weight, energy=energy, max_iter=5000)
    assert np.cos(np.diff(result)).mean() > 0.97 > np.cos(np.diff(whorl)).mean()


def test_a_torus():
    def function(x):
        return (x[:2].norm(dim=0) - 2).square() + x[2].square() - 1

    a, b = torch.meshgrid(torch.linspace(0, 1, 12), torch.linspace(0, 1, 12), indexing="ij")
    clean = torch.stack([(2 + a.cos()) * b.cos(), (2 + a.cos()) * b.sin(), a.sin()])
    noisy = clean + 0.2 * torch.randn_like(clean)
    result = denoise(noisy, ctv.manifolds.LevelSet(function), 0.15)
    assert function(result).abs().max() < 1e-5
    assert rms(result, clean) < 0.1


@pytest.mark.parametrize("manifold", ["circle", "line"])
@pytest.mark.parametrize("energy", ["tv", "l2"])
def test_a_noise_level_is_met_by_each_sample(manifold, energy):
    batch = np.stack([ANGLES, 1.5 * ANGLES])
    difference = denoise(batch, manifold, sigma=0.15, energy=energy) - batch
    distance = np.sin(difference) if manifold == "line" else 2 * np.sin(difference / 2)
    np.testing.assert_allclose(np.sqrt((distance**2).mean((1, 2))), 0.15, rtol=0.01)
    with pytest.warns(ctv.ConvergenceWarning, match="sigma is more than the field varies"):
        denoise(ANGLES, manifold, sigma=1, energy=energy)


@pytest.mark.parametrize("method", ON_ANGLES[:4])
def test_zero_opposite_and_constant_vectors(method):
    constant = torch.tensor([0.0, 0.6, 0.8]).reshape(3, 1, 1).repeat(1, 4, 4)
    checkered, holed = constant * (-1) ** (torch.arange(4) + torch.arange(4)[:, None]), constant * (1 - torch.eye(4))
    for field in (constant, checkered, holed, 0 * constant):
        result = denoise(field.clone().requires_grad_(), "sphere", 0.5, method=method, tol=0, max_iter=150)
        assert (result.norm(dim=0) - 1).abs().max() < 1e-5
    assert rms(denoise(holed, "sphere", 0.5, method=method), constant) < 1e-2


@pytest.mark.parametrize("method", ["auto", "fixed-point"])
def test_gradients(method):
    assert_gradients(lambda x: denoise(x, "line", 0.06, method=method, tol=0, max_iter=20), ANGLES)
    assert_gradients(lambda weight: denoise(VECTORS, "sphere", weight, tol=0, max_iter=20), 0.05)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: denoise(2 * VECTORS, "sphere", 0.1), "unit vectors, but one has length 2"),
        (lambda: denoise(ANGLES[0], "circle", 0.1, edges=[[0], [6]]), "index 6, which is out of range"),
        (lambda: denoise(ANGLES[0], "circle", 0.1, edges=[[0], [-1]]), "out of range"),
        (lambda: denoise(ANGLES[0], "circle", 0.1, edges=[[0, 1], [1, 0]]), "lists an edge twice"),
        (lambda: denoise(ANGLES.ravel(), "circle", 0.1, edges=EDGES.T), r"shape \(2, E\)"),
        (lambda: denoise(ANGLES, "torus", 0.1), "manifold must be one of"),
        (lambda: denoise(ANGLES, "circle"), "either weight or"),
        (lambda: denoise(ANGLES, "circle", -1), "weight must be"),
        (lambda: denoise(ANGLES * np.nan, "circle", 1), "field contains NaN"),
        (lambda: denoise(VECTORS, "sphere", 0.1, method="linearized"), "doesn't apply to a sphere"),
        (lambda: denoise(0 * VECTORS, UNIT_SPHERE, 0.1), "can't be brought onto the level set"),
        (lambda: denoise(VECTORS, ctv.manifolds.LevelSet(torch.square), 0.1), "function must map points"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
