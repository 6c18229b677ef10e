"""What `denoise` and `deblur` make of a noise model."""

import dask.array
import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import ctv_torch as ctv
from ctv_torch.noise.model import Noise
from ctv_torch.noise.risk import Probe
from tests.helpers import psnr, rms

SCENE = data.astronaut()[40:168, 140:268] / np.float32(255)
GREY = SCENE.mean(2)
KERNEL = np.ones((3, 3))


def noisy(clean, level):
    return clean + (np.random.default_rng(0).normal(size=clean.shape) * level).astype(np.float32)


def photons(clean, peak):
    return (np.random.default_rng(0).poisson(peak * clean) / peak).astype(np.float32)


def loss(image, clean, **options):
    """In dB, against the best single weight."""
    weight = float(ctv.choose_weight(image, **options))
    given = options | {"noise": None}
    best = max(psnr(ctv.denoise(image, weight * factor, **given), clean) for factor in (0.5, 0.7, 1, 1.4, 2))
    return best - psnr(ctv.denoise(image, **options), clean)


@pytest.mark.parametrize("photo", [data.brick, data.camera, data.coins, data.coffee])
def test_little_noise_on_texture(photo):
    clean = photo()[100:260, 100:260] / np.float32(255)
    assert loss(noisy(clean, 0.02), clean) < 0.4


@pytest.mark.parametrize("peak", [3, 100])
@pytest.mark.parametrize(("fidelity", "most"), [("l2", 0.1), ("poisson", 0.7)])
def test_photon_noise(peak, fidelity, most):
    assert loss(photons(GREY**3, peak), GREY**3, fidelity=fidelity) < most


def test_correlated_noise_gets_more_than_its_finest_scale_would():
    clean = ndimage.gaussian_filter(GREY, 1)
    clumps = ndimage.gaussian_filter(noisy(0 * clean, 0.1), 0.7)
    image, finest = clean + clumps, np.diff(np.diff(clumps, 2, 0), 2, 1).std() / 6
    assert psnr(ctv.denoise(image), clean) > psnr(ctv.denoise(image, noise=finest), clean) + 1
    assert loss(image, clean, noise=ctv.NoiseModel(floor=clumps.var(), correlation=0.6)) < 0.5


@pytest.mark.parametrize(
    "options",
    [
        {"regularizer": "tgv"},
        {"regularizer": "huber"},
        {"regularizer": ctv.Huber(0.5)},
        {"beta": 0.5, "norm": "l221"},
        {"operator": ctv.operators.GuidedGradient(SCENE[None, None, :96, :96, 0])},
        {"operator": ctv.operators.SurfaceGradient(9 * np.eye(2)[..., None, None] * np.ones((96, 96)))},
    ],
    ids=lambda options: str(options)[:40],
)
def test_each_part_gets_a_weight_near_its_best(options):
    assert loss(noisy(GREY[:96, :96], 0.06), GREY[:96, :96], **options) < 0.4


@pytest.mark.parametrize("clean", [GREY[::8].ravel(), np.sin(np.arange(2000) / 40)], ids=["rows", "waves"])
def test_a_signal(clean):
    assert loss(noisy(clean, 0.1), clean, spatial_dims=1) < 0.5


@pytest.mark.parametrize("restore", [ctv.denoise, lambda x: ctv.deblur(x, np.ones((1, 1)), tol=1e-4)])
def test_a_bright_channel_does_not_spoil_a_dim_one(restore):
    clean = np.dstack([20000 * GREY, 100 * GREY.T])
    image = noisy(clean, [600, 4])
    for channel in range(2):
        alone = rms(restore(image[..., channel]), clean[..., channel])
        assert rms(restore(image)[..., channel], clean[..., channel]) < 1.1 * alone


@pytest.mark.parametrize("options", [{}, {"bounds": (0, 1)}, {"bounds": (0, None)}], ids=str)
def test_a_few_noisy_bands_make_no_band_worse(options):
    clean, levels = GREY[:64, :64, None] * np.linspace(0.5, 1, 12), np.where(np.arange(12) < 2, 0.2, 0.01)
    errors = np.sqrt(np.mean((ctv.denoise(noisy(clean, levels), **options) - clean) ** 2, (0, 1)))
    assert (errors < levels).all()


def test_a_channel_without_noise_stays():
    image = np.dstack([noisy(GREY, 0.1), np.indices(GREY.shape)[0] > 40, np.ones_like(GREY)])
    result = ctv.denoise(image)
    assert abs(result - image)[..., 1:].max() < 5e-3
    assert rms(result[..., 0], GREY) < 0.05


@pytest.mark.parametrize("peak", [8, 1e3, 1e9, -1e9])
@pytest.mark.parametrize("place", [np.s_[0, 0], np.s_[3, 5], np.s_[2:20:5, 3:20:4], np.s_[:, 0]], ids=str)
def test_hot_pixels_change_neither_the_weight_nor_the_accuracy(peak, place):
    image = noisy(GREY, 0.1)
    hot = image.copy()
    hot[place] = peak
    for weight, most in ((None, 6e-3), (0.3, 1e-3)):
        assert rms(ctv.denoise(hot, weight)[64:, 64:], ctv.denoise(image, weight)[64:, 64:]) < most


@pytest.mark.parametrize("options", [{"fidelity": "l1"}, {"weight": 0.3, "max_memory": "4M"}], ids=str)
def test_nor_do_they_with_impulses_or_in_tiles(options):
    image = noisy(np.tile(GREY, (2, 2)), 0.1)
    hot = image.copy()
    hot[3, 5] = 20
    assert rms(ctv.denoise(hot, **options)[64:, 64:], ctv.denoise(image, **options)[64:, 64:]) < 3e-3


def test_the_fitted_model_is_the_default_and_a_number_is_white_noise():
    image = np.stack([photons(SCENE**2, 30), noisy(SCENE, 0.05)])
    result = ctv.denoise(image)
    np.testing.assert_array_equal(ctv.denoise(image, noise=ctv.fit_noise(image)), result)
    np.testing.assert_allclose(result[1], ctv.denoise(image[1], ctv.choose_weight(image[1])), atol=1e-5)
    known = ctv.denoise(image, noise=[0, 0.05])
    np.testing.assert_array_equal(known[0], image[0])
    np.testing.assert_allclose(known[1], ctv.denoise(image[1], noise=ctv.NoiseModel(floor=0.05**2)), atol=1e-5)
    assert rms(known[1], result[1]) < 2e-3
    weights = [ctv.choose_weight(image[1], kernel=KERNEL, noise=level) for level in (0.01, 0.05)]
    assert weights[1] > 5 * weights[0]
    np.testing.assert_array_equal(ctv.deblur(image[1], KERNEL, noise=0.05), ctv.deblur(image[1], KERNEL, weights[1]))


@pytest.mark.parametrize("known", [False, True])
def test_tiles_and_chunks_get_the_whole_images_weights(known):
    scene = np.tile(np.dstack([GREY**2, 50 * GREY.T**2]), (5, 5, 1))
    image = np.stack([photons(scene, 20), noisy(scene, [0.02, 2])])
    options = {"noise": ctv.fit_noise(image)} if known else {}
    whole, lazy = ctv.denoise(image), dask.array.from_array(image, (1, 330, 400, 2))
    for result in (ctv.denoise(image, max_memory="30M", **options), ctv.denoise(lazy, **options).compute()):
        assert (np.sqrt(np.mean((result - whole) ** 2, (1, 2))) < 0.05 * np.std(image - whole, (1, 2))).all()


def test_gradients_pass_at_the_chosen_weights():
    image = torch.from_numpy(photons(np.dstack([GREY, 50 * GREY])[:48, :48], 20)).permute(2, 0, 1)
    for restore in (ctv.denoise, ctv.flows.evolve):
        leaf = image.clone().requires_grad_()
        restore(leaf).sum().backward()
        assert leaf.grad.mean() == pytest.approx(1, abs=1e-3)  # A constant passes through.
        torch.testing.assert_close(
            torch.func.grad(lambda x, f=restore: f(x).sum())(image), leaf.grad, atol=1e-2, rtol=0
        )


@pytest.mark.parametrize("options", [{}, {"fidelity": "l1"}, {"fidelity": "poisson"}, {"regularizer": "tgv"}], ids=str)
@pytest.mark.parametrize(
    "image",
    [np.full((40, 40, 3), 255, np.uint8), np.zeros((40, 40)), GREY[:1, :1], noisy(SCENE[:5, :7], 0.01).clip(0)],
    ids=["saturated", "black", "one pixel", "tiny"],
)
def test_an_image_that_shows_no_noise_comes_back_unchanged(image, options):
    np.testing.assert_array_equal(ctv.denoise(image, **options), image)


@pytest.mark.parametrize(("gain", "correlation"), [(0, 0), (0.02, 0), (0, 0.6)])
def test_the_risk_estimate_follows_the_true_error(gain, correlation):
    clean = torch.from_numpy(np.tile(GREY, (2, 2)))[None, None].double()
    draw = noisy(0 * clean.numpy(), 1)
    draw = ndimage.gaussian_filter(draw, 0.7 * (correlation > 0), axes=(2, 3))
    image = clean + torch.from_numpy(draw / draw.std()) * (0.005 + gain * clean).sqrt()
    probe = Probe.of(image, Noise(np.full((1, 1), gain), np.full((1, 1), 0.005), np.full(1, correlation)))
    for weight in (0.03, 0.1, 0.3):
        results = ctv.denoise(probe.inputs(), weight, data_range=1, tol=3e-4)
        change = rms(results[:1], clean) ** 2 - rms(image, clean) ** 2
        assert probe.risk(results) - probe.risk(probe.inputs()) == pytest.approx(change, rel=0.08, abs=2e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": ctv.NoiseModel(floor=[1, 2])}, "noise is a model of 2 channels, but the image has 3"),
        ({"noise": ctv.NoiseModel(gain=[1])}, "noise is a model of 1 channels, but the image has 3"),
        ({"noise": ctv.NoiseModel(floor=np.ones((2, 3)))}, "noise is a model of 2 samples, but the image has 1"),
        ({"noise": [0.1, 0.2, 0.3]}, "noise has 3 values.*NoiseModel"),
        ({"noise": -1}, "noise must not be negative"),
        ({"noise": np.inf}, "noise must be finite"),
        ({"noise": "auto"}, "noise must be a NoiseModel or a standard deviation"),
        ({"noise": 0.1, "weight": 0.1}, "either weight or noise"),
        ({"noise": 0.1, "fidelity": "l1"}, "fidelity='l1' is for impulses"),
    ],
)
def test_a_noise_that_does_not_fit_is_refused(options, message):
    for image in (SCENE, dask.array.from_array(SCENE, (64, 64, 3))):
        with pytest.raises((ValueError, TypeError), match=message):
            ctv.denoise(image, **options)
