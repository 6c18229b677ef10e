"""The noise estimate and `weight=None`, on a photograph that the rules were not fitted to."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data, transform

import ctv_torch as ctv
from tests.helpers import photograph, psnr

CLEAN = data.coffee()[100:260, 200:392].astype(np.float32) / 255
KERNEL = np.eye(7) + np.eye(7, k=2)


def noise(level):
    return np.random.default_rng(0).normal(0, level, CLEAN.shape).astype(np.float32)


def shortfall(restore, weight):
    scores = [psnr(restore(factor * float(weight)), CLEAN) for factor in (1, 0.6, 0.8, 1.25, 1.6)]
    return max(scores) - scores[0]


@pytest.mark.parametrize("level", [0.02, 0.1, 0.3])
def test_white_noise_is_measured(level):
    assert ctv.estimate_noise(CLEAN + noise(level)) == pytest.approx(level, rel=0.15)


def test_correlated_noise_is_measured():
    clumps = ndimage.gaussian_filter(noise(0.1), (0.6, 0.6, 0))
    assert 0.8 < ctv.estimate_noise(CLEAN + clumps) / clumps.std() < 1.6


def test_estimates_are_per_sample_and_in_the_weights_units():
    noisy = (CLEAN + noise(0.05)).clip(0, 1)
    for measure in (ctv.estimate_noise, ctv.choose_weight):
        one = measure(noisy)
        np.testing.assert_allclose(
            measure(np.stack([noisy, 1e-6 * noisy, 65535 * noisy])), one * np.array([1, 1e-6, 65535]), 1e-3
        )
        assert measure(np.rint(255 * noisy).astype(np.uint8)) == pytest.approx(one, rel=0.03)


@pytest.mark.parametrize(
    "options",
    [{"norm": norm} for norm in ("s1", "l111", "linfinf1", "l212_dpc")]
    + [{"color_space": "opponent"}, {"color_space": "lab"}, {"spacing": 3}]
    + [{"operator": "structure-tensor"}, {"operator": "nonlocal", "norm": "l221"}],
    ids=str,
)
def test_the_weight_for_gaussian_noise_is_near_the_best(options):
    noisy = CLEAN + noise(0.08)
    weight = ctv.choose_weight(noisy, **options)
    assert shortfall(lambda weight: ctv.denoise(noisy, weight, tol=3e-3, **options), weight) < 0.3


@pytest.mark.parametrize("fidelity", ["l1", "l21"])
def test_the_weight_for_impulses_is_near_the_best(fidelity):
    draws = np.random.default_rng(0).random(CLEAN.shape if fidelity == "l1" else (*CLEAN.shape[:2], 1))
    noisy = np.where(draws < 0.15, draws < 0.075, CLEAN)
    weight = ctv.choose_weight(noisy, fidelity=fidelity)
    assert shortfall(lambda weight: ctv.denoise(noisy, weight, fidelity=fidelity), weight) < 0.7


@pytest.mark.parametrize("fidelity", ["l2", "l1"])
def test_the_weight_for_deblurring_is_near_the_best(fidelity):
    blurred = ndimage.convolve(CLEAN, KERNEL[..., None] / KERNEL.sum(), mode="wrap") + noise(0.01)
    options = {"fidelity": fidelity, "boundary": "periodic", "tol": 3e-3}
    weight = ctv.choose_weight(blurred, kernel=KERNEL, fidelity=fidelity)
    np.testing.assert_array_equal(
        ctv.deblur(blurred, KERNEL, **options), ctv.deblur(blurred, KERNEL, weight, **options)
    )
    assert shortfall(lambda weight: ctv.deblur(blurred, KERNEL, weight, **options), weight) < 0.7


def test_a_blurred_image_without_noise_is_sharpened():
    blurred = ndimage.convolve(CLEAN, KERNEL[..., None] / KERNEL.sum())
    assert psnr(ctv.deblur(blurred, KERNEL), CLEAN) > psnr(blurred, CLEAN) + 8


@pytest.mark.parametrize("value", [0, 0.3])
@pytest.mark.parametrize("options", [{}, {"fidelity": "l1"}, {"color_space": "lab"}, {"operator": "nonlocal"}], ids=str)
def test_a_constant_image_comes_back_unchanged(value, options):
    image = torch.full((3, 20, 24), float(value))
    assert ctv.estimate_noise(image) == 0
    assert torch.equal(ctv.denoise(image, **options), image)
    assert torch.equal(ctv.deblur(image, KERNEL, **options), image)


def test_a_clean_photograph_is_hardly_changed():
    assert psnr(ctv.denoise(CLEAN), CLEAN) > 37


@pytest.mark.parametrize("photo", [data.astronaut, data.coffee, data.rocket])
@pytest.mark.parametrize("side", [128, 192])
def test_a_thumbnails_edges_are_not_taken_for_noise(photo, side):
    clean = transform.resize(photo()[:400, :400], (side, side), anti_aliasing=True)
    assert ctv.estimate_noise(clean + np.random.default_rng(0).normal(0, 0.01, clean.shape)) < 0.02


def test_none_is_the_chosen_weight_for_each_sample():
    batch = torch.cat([photograph(noise=level) for level in (0.02, 0.2)])
    weights = ctv.choose_weight(batch)
    assert weights[1] > 3 * weights[0]
    assert torch.equal(ctv.denoise(batch), ctv.denoise(batch, weights))
