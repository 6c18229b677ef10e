"""The models of Bresson and Chan."""

import cvxpy as cp
import numpy as np
import pytest
import pywt
import torch
from scipy import linalg

import ctv_torch as ctv
from ctv_torch.operators import LevelSetGradient, SurfaceGradient, Wavelet
from tests import conic
from tests.conic import assert_minimises
from tests.helpers import BACKENDS, assert_gradients, photograph, psnr, rms

SPACE = (5, 6)
IMAGE = photograph(*SPACE, 0.15, torch.float64)
DATA = IMAGE[0].flatten(1).numpy()
CLEAN, NOISY = photograph(), photograph(noise=0.1)


def steered(u, matrices, space):
    """Each channel's Jacobian, times a matrix at each pixel."""
    differences = conic.difference_matrices(space)
    return [
        [sum(cp.multiply(column, d @ row) for column, d in zip(mix, differences, strict=True)) for mix in matrices]
        for row in u
    ]


@pytest.mark.parametrize("solver", ["auto", "chambolle", "fista", "adaptive-pdhg", "splitting"])
def test_minimal_surface(solver):
    u = cp.Variable(DATA.shape)
    slopes = [d @ row for row in u for d in conic.difference_matrices(SPACE)]
    area = cp.sum(cp.norm(cp.vstack([*slopes, np.full(30, 0.2)]), 2, axis=0))
    options = {"norm": "l221", "beta": 0.2, "solver": solver, "tol": 1e-4}
    results = [ctv.denoise(IMAGE, 0.1, backend=backend, **options) for backend in BACKENDS]
    energy = cp.sum_squares(u - DATA) / 2 + 0.1 * area
    assert_minimises(results, energy, u)
    assert ctv.Problem(IMAGE, 0.1, norm="l221", beta=0.2).energy(results[-1]).item() == pytest.approx(energy.value)


@pytest.mark.parametrize("norm", ["l221", "s1", "l111"])
def test_a_surface_with_a_metric(norm):
    factors = np.random.default_rng(0).normal(size=(30, 2, 2))
    metric, u = factors @ factors.transpose(0, 2, 1) + 0.5 * np.eye(2), cp.Variable(DATA.shape)
    area, roots = np.sqrt(np.linalg.det(metric)), np.array([linalg.inv(linalg.sqrtm(g)) for g in metric])
    energy = cp.sum(cp.square(u - DATA) @ area) / 2
    energy += conic.collaborative_norm(norm, steered(u, roots.transpose(1, 2, 0), SPACE), 0.1 * area)
    operator = SurfaceGradient(metric.transpose(1, 2, 0).reshape(2, 2, *SPACE))
    results = [ctv.denoise(IMAGE, 0.1, norm=norm, operator=operator, tol=1e-4, backend=name) for name in BACKENDS]
    assert_minimises(results, energy, u)
    assert ctv.Problem(IMAGE, 0.1, norm=norm, operator=operator).energy(results[-1]) == pytest.approx(energy.value)


def test_a_flat_metric_is_plain_denoising_and_the_paraboloid_is_the_papers():
    flat = SurfaceGradient(torch.eye(2)[..., None, None].expand(2, 2, 48, 56))
    assert rms(ctv.denoise(NOISY, 0.1, operator=flat, data_range=1), ctv.denoise(NOISY, 0.1, tol=1e-5)) < 1e-3
    y, x = np.mgrid[-2:3, -2.5:3] / 3
    metric = np.array([[1 + 4 * y * y, 4 * x * y], [4 * x * y, 1 + 4 * x * x]])
    torch.testing.assert_close(SurfaceGradient.paraboloid(SPACE)(IMAGE), SurfaceGradient(metric)(IMAGE))


@pytest.mark.parametrize(("space", "spacing"), [((20, 24), None), ((20, 24), (1, 3)), ((8, 9, 10), (2, 1, 1))])
def test_nothing_leaks_across_level_sets(space, spacing):
    places = np.indices(space) - 4.3
    for level in (np.linalg.norm(places, axis=0), places[0] + 3 * np.sin(places[-1] / 2), places.prod(0) / 20):
        operator, image = LevelSetGradient(level, spacing=spacing), 2 - 3 * level
        result = ctv.denoise(image, 0.5, norm="l221", operator=operator, spatial_dims=len(space), tol=1e-5)
        np.testing.assert_allclose(result, image, atol=1e-6)


def test_an_implicit_surface():
    space, data = (3, 4, 3), np.random.default_rng(0).random((2, 36))
    distance, u = np.linalg.norm(np.indices(space) + 0.7, axis=0), cp.Variable(data.shape)
    normal = np.array([d @ distance.ravel() for d in conic.difference_matrices(space)])
    projector = np.eye(3)[..., None] - normal * normal[:, None] / (normal**2).sum(0).clip(1e-30)
    energy = cp.sum_squares(u - data) / 2 + conic.collaborative_norm("l221", steered(u, projector, space), 0.1)
    options = {"norm": "l221", "spatial_dims": 3, "channel_axis": 0, "tol": 1e-4}
    assert_minimises(
        [ctv.denoise(data.reshape(2, *space), 0.1, operator=LevelSetGradient(distance), **options)], energy, u
    )


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", ["haar", "db2", "sym4"])
@pytest.mark.parametrize("space", [(32, 48), (64,), (16, 16, 16)], ids=str)
def test_wavelet_shrinkage_is_soft_thresholding(name, space):
    image = np.random.default_rng(0).random(space)
    coarse, *levels = pywt.wavedecn(image, name, "periodization", 3)
    shrunk = [{key: pywt.threshold(band, 0.2) for key, band in level.items()} for level in levels]
    expected = pywt.waverecn([coarse, *shrunk], name, "periodization")
    options = {"norm": "l111", "spatial_dims": len(space), "operator": Wavelet(name, levels=3, spatial_dims=len(space))}
    np.testing.assert_allclose(ctv.denoise(image.astype(np.float32), 0.2, **options), expected, atol=1e-5)
    np.testing.assert_allclose(ctv.denoise(image, 0.2, solver="chambolle", **options), expected, atol=1e-2)


@pytest.mark.parametrize("size", [(48, 56), (47, 53), (1, 9), (1, 1)], ids=str)
def test_wavelets_are_orthogonal_at_any_size_and_keep_constants(size):
    image, operator = photograph(*size, 0.1, torch.float64), Wavelet()
    torch.testing.assert_close(operator(operator.adjoint(operator(image))), operator(image))
    assert operator(torch.ones_like(image)).abs().max() < 1e-12


@pytest.mark.parametrize(
    "options", [{"operator": "wavelet"}, {"color_space": "cb"}, {"fidelity": "osv"}, {"beta": 0.02}], ids=str
)
def test_each_model_denoises_a_photograph_with_its_automatic_weight(options):
    assert psnr(ctv.denoise(NOISY, **options), CLEAN) > psnr(NOISY, CLEAN) + 5
    torch.testing.assert_close(ctv.denoise(NOISY, 0, **options), NOISY)
    scaled = ctv.denoise(255 * NOISY, 25.5, data_range=255, **options | ({"beta": 5.1} if "beta" in options else {}))
    assert rms(scaled / 255, ctv.denoise(NOISY, 0.1, data_range=1, **options)) < 1e-4


@pytest.mark.parametrize(
    "options",
    [
        {"operator": "wavelet"},
        {"beta": 0.1},
        {"fidelity": "osv"},
        {"fidelity": "osv", "solver": "fista"},
        {"solver": "splitting"},
    ],
    ids=str,
)
def test_gradients(options):
    options = options | {"norm": "l221", "tol": 0, "max_iter": 300}
    assert_gradients(lambda x, w: ctv.denoise(x, w, **options), IMAGE, 0.03)


def test_one_chromaticity_stays_and_black_pixels_are_finite():
    color = torch.tensor([0.2, 0.9, 0.4]).reshape(3, 1, 1)
    image = color * NOISY[0, :1].clamp_min(0.05)
    result = ctv.denoise(image, 0.1, color_space="cb")
    torch.testing.assert_close(result / result[:1], (color / color[:1]).expand_as(result))
    image[:, :20] = 0
    for black in (image, 0 * image):
        result = ctv.denoise(black.requires_grad_(), 0.1, color_space="cb", max_iter=20, tol=0)
        assert result[:, :15].abs().max() < 0.03
        assert torch.autograd.grad(result.sum(), black)[0].isfinite().all()
        image = image.detach()


def test_the_scale_space_of_a_step_has_a_closed_form():
    """The step of height 1 between two runs of 4 returns all at once, when `steps / 2` passes `weight / 4`."""
    step = np.repeat([0.0, 1.0], 4)
    images = ctv.inverse_scale_space(step, 5, 4, spatial_dims=1, tol=1e-5)
    np.testing.assert_allclose([image[-1] - image[0] for image in images], [0, 0, 0.5, 1], atol=1e-3)


def test_the_scale_space_stops_at_each_samples_noise_level():
    batch = torch.cat([NOISY, photograph(noise=0.03)])
    images = ctv.inverse_scale_space(batch, 0.6, sigma=[0.1, 0.03])
    for n, sigma in enumerate((0.1, 0.03)):
        alone = ctv.inverse_scale_space(batch[n], 0.6, sigma=sigma)
        assert rms(alone[-1], batch[n]) <= sigma < rms(alone[-2], batch[n])
        torch.testing.assert_close(images[-1][n], alone[-1])
    assert psnr(ctv.inverse_scale_space(NOISY, 0.6)[-1], CLEAN) > psnr(NOISY, CLEAN) + 6
    assert len(ctv.inverse_scale_space(torch.ones(4, 4), 0.6)) == 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SurfaceGradient(np.ones((2, 2, 4, 4))), "positive definite"),
        (lambda: SurfaceGradient(np.array([[2.0, 1], [0, 2]])[..., None, None]), "symmetric"),
        (lambda: SurfaceGradient(np.ones((4, 5, 2, 2))), r"shape \(D, D, \*space\)"),
        (lambda: LevelSetGradient(np.full((3, 3), np.nan)), "function must be finite"),
        (lambda: ctv.denoise(IMAGE, 0.1, operator=SurfaceGradient.paraboloid((4, 4))), "The surface has size"),
        (lambda: Wavelet("bior2.2"), "orthogonal wavelet"),
        (lambda: ctv.denoise(IMAGE, 0.1, norm="channelwise", beta=0.1), "couples the channels"),
        (lambda: ctv.denoise(IMAGE, 0.1, beta=-1), "beta must be"),
        (lambda: ctv.deblur(IMAGE, np.ones((2, 2)), color_space="cb"), "only for denoise"),
        (lambda: ctv.inverse_scale_space(IMAGE, 1, 0), "steps must be at least 1"),
        (lambda: ctv.inverse_scale_space(IMAGE, 1, sigma=-1), "sigma must be"),
    ],
)
def test_bad_input_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
