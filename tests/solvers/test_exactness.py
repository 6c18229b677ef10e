import functools

import numpy as np
import pytest
import torch
from skimage.restoration import denoise_tv_chambolle

import ctv_torch as ctv
from tests import conic
from tests.helpers import BACKENDS, FUSED, SOLVERS, backends_for, grid, photograph, rms


@functools.cache
def small_problem(norm):
    image = np.random.default_rng(0).random((3, 4, 5))
    return torch.from_numpy(image), conic.denoise(norm, image, 0.12)


@pytest.mark.parametrize(("norm", "solver"), grid(ctv.NORMS, SOLVERS))
def test_every_norm_solver_and_back_end_matches_a_conic_solver(norm, solver):
    image, exact = small_problem(norm)
    for backend in backends_for(norm):
        result = ctv.denoise(image, 0.12, norm=norm, solver=solver, backend=backend, tol=2e-5, max_iter=200_000)
        np.testing.assert_allclose(result, exact, atol=1e-4)


@pytest.mark.parametrize("norm", ["s1", "sinf", "linf21", "l211", "l212_dpc"])
@pytest.mark.parametrize(("space", "spacing"), [((12,), (0.5,)), ((3, 4), (2.0, 0.5)), ((2, 3, 2), (2.0, 1.0, 0.7))])
def test_signals_volumes_spacing_and_maps(norm, space, spacing):
    image = np.random.default_rng(1).random((3, *space))
    weight = 0.1 if "dpc" in norm else np.random.default_rng(2).uniform(-0.1, 0.3, space).clip(0)
    result = ctv.denoise(torch.from_numpy(image), weight, norm=norm, spatial_dims=len(space), spacing=spacing, tol=2e-5)
    np.testing.assert_allclose(result, conic.denoise(norm, image, weight, spacing), atol=1e-4)


def test_the_weight_means_what_it_does_in_scikit_image():
    np.testing.assert_allclose(ctv.denoise(np.array([0.0, 1.0]), 0.1, spatial_dims=1, tol=1e-5), [0.1, 0.9], atol=1e-5)
    image = photograph(24, 24, 0.1, torch.float64)[0].permute(1, 2, 0).numpy()
    peer = denoise_tv_chambolle(image, 0.1, eps=0, max_num_iter=5000, channel_axis=-1)
    assert rms(ctv.denoise(image, 0.1, norm="channelwise", tol=1e-5), peer) < 1e-4


@pytest.mark.parametrize("norm", FUSED)
@pytest.mark.parametrize("solver", ["pdhg", "fista"])
def test_tol_bounds_the_error(norm, solver):
    image = photograph(noise=0.1)
    exact = ctv.denoise(image.double(), 0.15, norm=norm, tol=0, max_iter=5000)
    for tol in (1e-2, 1e-3, 1e-4):
        assert rms(ctv.denoise(image, 0.15, norm=norm, solver=solver, tol=tol, data_range=1), exact) <= tol


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("weight", [2, 30, 1e6, 1e300])
def test_large_weights_converge(backend, weight):
    image = photograph(16, 16, 0.1)
    result = ctv.denoise(image, weight, backend=backend)
    assert rms(result, ctv.denoise(image.double(), min(weight, 30), tol=0, max_iter=20_000)) < 1e-3


def test_a_map_with_zeros_and_large_weights_flattens_only_its_region():
    image, weight = photograph(16, 16, 0.1), torch.zeros(16, 16)
    weight[:7, :7] = 1e4
    result = ctv.denoise(image, weight)
    assert result[..., :7, :7].std((2, 3)).max() < 1e-4
    assert torch.equal(result[..., 8:, :], image[..., 8:, :])
