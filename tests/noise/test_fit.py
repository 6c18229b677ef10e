"""`fit_noise` on noise that is known."""

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data, transform

import ctv_torch as ctv

SCENE = data.astronaut()[20:276, 100:356] / 255
GREY = SCENE.mean(2)


def normal(level, shape=GREY.shape):
    return np.random.default_rng(0).normal(size=shape) * level


def relief(side, exponent, seed=1):
    """Fractal terrain whose spectrum falls with this power of the frequency."""
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(side)] * 2))
    frequency[0, 0] = np.inf
    height = np.fft.ifft2(np.fft.fft2(np.random.default_rng(seed).normal(size=(side, side))) / frequency**exponent).real
    return 2000 + 600 * height / height.std()


def test_each_channel_has_its_own_level():
    levels = np.array([0.03, 0.06, 0.2])
    noise = ctv.fit_noise(SCENE + normal(levels, SCENE.shape))
    np.testing.assert_allclose(np.sqrt(noise.floor), levels, rtol=0.08)
    assert not noise.gain.any()
    assert noise.correlation == 0


@pytest.mark.parametrize(("gain", "offset", "read"), [(1, 0, 0), (4, 100, 3), (0.01, -5, 0.02)])
@pytest.mark.parametrize("peak", [5, 200])
def test_photon_noise_gives_the_detectors_gain(gain, offset, read, peak):
    counts = np.random.default_rng(1).poisson(peak * GREY**2)
    noise = ctv.fit_noise(gain * counts + offset + normal(read))
    for photons in (peak / 10, peak / 2):
        found = noise.gain[0] * (gain * photons + offset) + noise.floor[0]
        assert found == pytest.approx(gain**2 * photons + read**2, rel=0.25)


@pytest.mark.parametrize("peak", [0.5, 2, 10])
def test_a_few_photons_on_black_are_noise(peak):
    phantom = transform.resize(data.shepp_logan_phantom(), (256, 256), anti_aliasing=True)
    counts = np.random.default_rng(0).poisson(peak * phantom).astype(float)
    assert ctv.estimate_noise(counts) == pytest.approx(np.sqrt(peak * phantom.mean()), rel=0.2)


def test_a_painted_background_below_the_detectors_offset_hides_no_noise():
    counts = np.random.default_rng(0).poisson(100 * GREY) + 500.0
    assert 3 < ctv.estimate_noise(np.pad(counts, ((0, 0), (0, 300)))) < 9


@pytest.mark.parametrize("width", [0.5, 0.7, 1])
def test_correlation_is_measured(width):
    clumps = ndimage.gaussian_filter(normal(1, SCENE.shape), (width, width, 0))
    clumps *= 0.04 / clumps.std()
    noisy = ndimage.gaussian_filter(SCENE, (1, 1, 0)) + clumps
    assert ctv.fit_noise(noisy).correlation == pytest.approx(np.mean(clumps[1:] * clumps[:-1]) / 0.04**2, abs=0.12)
    assert ctv.estimate_noise(noisy) == pytest.approx(0.04, rel=0.25)


@pytest.mark.parametrize("texture", [data.brick, data.gravel, data.text, data.page])
def test_texture_is_not_noise(texture):
    clean = texture()[:256, :256] / 255
    assert ctv.estimate_noise(clean + normal(0.04, clean.shape)) == pytest.approx(0.04, rel=0.2)


@pytest.mark.parametrize("exponent", [1.8, 2, 2.5])
@pytest.mark.parametrize("side", [96, 200])
def test_relief_is_not_noise_but_noise_on_it_is(exponent, side):
    height = relief(side, exponent)
    finest = np.diff(np.diff(height, 2, 0), 2, 1).std() / 6
    assert ctv.estimate_noise(height) < 0.5 * finest
    assert ctv.estimate_noise(height + normal(5 * finest, height.shape)) == pytest.approx(5 * finest, rel=0.1)


def hot_pixels(image):
    image[5::40, 7::50] = 1e30


def hot_column(image):
    image[:, 100] = -1e4


def clipping(image):
    image.clip(0.15, 0.8, out=image)


def flat_background(image):
    image[:, :170] = 0.4


def speckled_gaps(image):
    image[np.random.default_rng(1).random(image.shape) < 0.3] = np.nan


def wide_gap(image):
    image[:200] = np.nan


@pytest.mark.parametrize("damage", [hot_pixels, hot_column, clipping, flat_background, speckled_gaps, wide_gap])
def test_damage_does_not_move_the_level(damage):
    noisy = (GREY + normal(0.05)).astype(np.float32)
    damage(noisy)
    assert ctv.estimate_noise(noisy, missing="nan") == pytest.approx(0.05, rel=0.1)


@pytest.mark.parametrize("drawing", [data.horse, data.shepp_logan_phantom, lambda: np.eye(99), lambda: np.ones((9, 9))])
def test_a_drawing_has_no_noise(drawing):
    assert ctv.estimate_noise(drawing().astype(float)) == 0


@pytest.mark.parametrize(
    "shape", [(500,), (300_000,), (20, 20), (3, 400), (400, 1), (9, 40_000), (700, 900), (6, 30, 40), (40, 5, 6, 30)]
)
def test_any_shape_is_measured(shape):
    found = ctv.estimate_noise(normal(2, shape), spatial_dims=len(shape), channel_axis=None)
    assert found == pytest.approx(2, rel=0.2)


def test_a_complex_image_has_the_variance_of_both_parts():
    parts = normal(0.1, (2, *GREY.shape))
    noise = ctv.fit_noise(GREY * np.exp(2j) + parts[0] + 1j * parts[1])
    np.testing.assert_allclose(noise.floor, [0.02], rtol=0.1)


def test_the_model_is_of_the_images_kind_scale_and_batch():
    counts = np.random.default_rng(0).poisson(100 * SCENE).astype(np.uint8)
    one = ctv.fit_noise(counts)
    assert (one.gain.shape, one.floor.shape, one.correlation.shape) == ((3,), (3,), ())
    np.testing.assert_allclose(one.gain, 1 / 255, rtol=0.15)
    image = torch.from_numpy(counts).permute(2, 0, 1) / 255
    with torch.autocast("cpu", torch.bfloat16):
        batch = ctv.fit_noise(torch.stack([image, 2.0**-70 * image, 2.0**70 * image]))
    np.testing.assert_allclose(batch.gain.numpy(), np.outer([1, 2.0**-70, 2.0**70], one.gain), rtol=1e-4)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"gain": -1}, "gain must not be negative"),
        ({"floor": -1}, "floor must not be negative where gain is zero"),
        ({"floor": np.nan}, "floor must be finite"),
        ({"correlation": 1}, "correlation must be at least 0 and below 1"),
        ({"gain": [1, 2], "floor": [1, 2, 3]}, "gain has 2 channels, but floor has 3"),
        ({"gain": np.ones((2, 2, 2))}, "gain has shape"),
        ({"gain": "high"}, "gain must be real numbers"),
    ],
)
def test_a_model_without_meaning_is_refused(fields, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ctv.NoiseModel(**fields)
