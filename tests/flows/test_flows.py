import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import ctv_torch as ctv
from ctv_torch.flows.velocities import PHI
from tests.helpers import assert_gradients, photograph, psnr, rms

DIFFUSIONS = [{"model": name} for name in ("tschumperle-deriche", "sapiro-ringach", "blomgren-chan", "beltrami")]
DIFFUSIONS += [{"model": "phi", "phi": name} for name in PHI]
FLOWS = [*DIFFUSIONS, {"model": "shock"}, {"shock": 0.5, "attachment": 0.2}]
CLEAN, NOISY = photograph(64, 64), photograph(64, 64, 25 / 255)
FUNCTIONS = {
    "perona-malik": lambda s: (1 - (-(s**2)).exp()) / 2,
    "geman-mcclure": lambda s: s**2 / (2 + 2 * s**2),
    "green": lambda s: s.cosh().log(),
    "hebert-leahy": lambda s: (1 + s**2).log() / 2,
    "total-variation": lambda s: s + 0 * s**2,
}


def test_the_structure_tensor_is_numpys():
    image = NOISY[0].double().permute(1, 2, 0).numpy()
    smooth = ndimage.gaussian_filter(image, 1, mode="nearest", radius=3, axes=(0, 1))
    jacobian = np.stack(np.gradient(smooth, axis=(0, 1)), -1)[1:-1, 1:-1]
    values, vectors = np.linalg.eigh(np.einsum("hwci,hwcj->hwij", jacobian, jacobian))
    structure = ctv.flows.structure_tensor(image, sigma=1)
    np.testing.assert_allclose(structure.eigenvalues[::-1, 1:-1, 1:-1], values.transpose(2, 0, 1), atol=1e-12)
    np.testing.assert_allclose(abs(np.einsum("kihw,hwik->khw", structure.directions[::-1, :, 1:-1, 1:-1], vectors)), 1)
    for kind, square in (("maximum", values[..., 1]), ("sum", values.sum(-1)), ("difference", np.diff(values)[..., 0])):
        np.testing.assert_allclose(structure.variation(kind)[1:-1, 1:-1], np.sqrt(square), atol=1e-9)


@pytest.mark.parametrize("angle", [0, 45, 90, 135])
@pytest.mark.parametrize("scale", [1e-12, 1, 65535])
def test_an_edge_between_colours_of_equal_brightness_is_one_thin_line(angle, scale):
    rows, columns = np.mgrid[:21, :21] - 10
    side = np.cos(np.radians(angle)) * rows + np.sin(np.radians(angle)) * columns - 0.3
    image = scale * np.where(side[..., None] > 0, [0.8, 0.2, 0.5], [0.2, 0.8, 0.5]).astype(np.float32)
    found = ctv.flows.edges(image, 0.1 * scale)[2:-2, 2:-2]
    assert abs(side[2:-2, 2:-2][found]).max() < 1
    assert 16 <= found.sum() <= (17 if angle % 90 == 0 else 34)
    assert not ctv.flows.edges(image, scale).any()


@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_rates_are_the_derivatives_of_phi(name):
    s = torch.linspace(1.1 if name == "total-variation" else 0.1, 4, 9, dtype=torch.float64)
    first = torch.func.grad(FUNCTIONS[name])
    torch.testing.assert_close(PHI[name](s**2), (torch.vmap(first)(s) / s, torch.vmap(torch.func.grad(first))(s)))


@pytest.mark.parametrize("options", DIFFUSIONS, ids=str)
def test_each_diffusion_denoises_at_any_scale(options):
    result = ctv.flows.evolve(NOISY, **options)
    assert psnr(result, CLEAN) > psnr(NOISY, CLEAN) + 3
    scaled = ctv.flows.evolve(torch.cat([1e-6 * NOISY, 65535 * NOISY]), **options)
    assert max(rms(scaled[0] / 1e-6, result), rms(scaled[1] / 65535, result)) < 1e-4


@pytest.mark.parametrize("model", ["tschumperle-deriche", "beltrami", "phi"])
def test_far_below_the_threshold_it_is_the_heat_flow(model):
    image = NOISY[0, 0].double().numpy()
    expected = image + 0.2 * ndimage.laplace(image, mode="nearest")
    np.testing.assert_allclose(ctv.flows.evolve(image, model, steps=1, threshold=1e4), expected, atol=1e-7)


def test_far_above_the_threshold_circles_shrink_by_their_curvature():
    bowl = ((np.mgrid[:31, :31] - 15.0) ** 2).sum(0) / 2
    change = ctv.flows.evolve(bowl, steps=1, time_step=0.1, threshold=1e-3) - bowl
    np.testing.assert_allclose(change[1:14, 1:-1], 0.1)


@pytest.mark.parametrize("options", FLOWS, ids=str)
def test_long_runs_are_stable_and_constants_stay(options):
    image = (torch.rand(3, 16, 16) > 0.5).float()
    for threshold in (1e-3, 0.3):
        assert (ctv.flows.evolve(image, steps=150, threshold=threshold, **options) - 0.5).abs().max() < 0.75
    for flat in (torch.zeros(3, 1, 1), torch.full((3, 5, 6), 0.3)):
        result = ctv.flows.evolve(flat.requires_grad_(), preserve_norm=True, **options)
        torch.testing.assert_close(result, flat)
        assert torch.autograd.grad(result.sum(), flat)[0].isfinite().all()


@pytest.mark.parametrize("options", FLOWS, ids=str)
def test_lengths_are_kept_and_gradients_pass(options):
    angles = 0.5 + 0.3 * torch.randn(24, 24)
    for field in (NOISY[0].masked_fill(torch.eye(64) > 0, 0), torch.stack([angles.cos(), angles.sin()])):
        result = ctv.flows.evolve(field, preserve_norm=True, **options)
        torch.testing.assert_close(result.norm(dim=0), field.norm(dim=0), atol=1e-5, rtol=0)
    assert options.get("model") == "shock" or result[1].atan2(result[0]).std() < 0.2
    assert_gradients(lambda x: ctv.flows.evolve(x, steps=2, threshold=0.1, **options), NOISY[..., :6, :7])


@pytest.mark.parametrize("photo", [data.gravel, data.brick, data.coffee, data.astronaut])
@pytest.mark.parametrize("level", [0.02, 0.04, 0.1])
def test_the_default_stops_near_the_best_time(photo, level):
    clean = photo()[100:196, 200:296] / np.float32(255)
    noisy = clean + np.random.default_rng(0).normal(0, level, clean.shape).astype(np.float32)
    scores = [psnr(ctv.flows.evolve(noisy, steps=steps, time_step=0.2), clean) for steps in (0, 1, 2, 4, 8, 16)]
    assert psnr(ctv.flows.evolve(noisy), clean) > max(scores[0], max(scores) - 0.4)


@pytest.mark.parametrize("line", [np.s_[:, 8], np.s_[20], (range(48), range(48)), (range(48), range(47, -1, -1))])
@pytest.mark.parametrize("level", [0, 0.03])
def test_a_line_of_one_pixel_survives(line, level):
    image = np.full((48, 48, 3), 0.2)
    image[line] = 0.9
    image += np.random.default_rng(0).normal(0, level, image.shape)
    for options in ({}, {"time_step": 0.2}):
        assert ctv.flows.evolve(image, **options)[line].mean() > 0.8


@pytest.mark.parametrize("options", DIFFUSIONS, ids=str)
def test_each_sample_stops_at_its_own_time_and_a_drawing_at_once(options):
    drawing = torch.zeros_like(CLEAN)
    drawing[..., 20:40, 30] = 1
    batch = torch.cat([drawing, NOISY, photograph(64, 64, 0.02)])
    result = ctv.flows.evolve(batch, **options)
    assert torch.equal(result[:1], drawing)
    assert not torch.equal(ctv.flows.evolve(CLEAN, **options | {"steps": 12}), ctv.flows.evolve(CLEAN, **options))
    torch.testing.assert_close(result[2], ctv.flows.evolve(batch[2], **options))


def test_the_shock_filter_sharpens_without_overshoot():
    rows, columns = np.mgrid[:40, :40]
    sharp = np.where((rows + 2 * columns > 60)[..., None], [0.9, 0.1, 0.4], [0.2, 0.7, 0.5])
    blurred = ndimage.gaussian_filter(sharp, 2, axes=(0, 1))
    result = ctv.flows.evolve(blurred, "shock")
    assert (
        ctv.flows.structure_tensor(result).variation().max() > 2 * ctv.flows.structure_tensor(blurred).variation().max()
    )
    assert rms(result, sharp) < rms(blurred, sharp)
    assert (result >= blurred.min((0, 1)) - 1e-12).all()
    assert (result <= blurred.max((0, 1)) + 1e-12).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_step": 0.3}, "time_step=0.3 is unstable: it must be at most 0.25"),
        ({"time_step": 0.2, "shock": 2}, "unstable"),
        ({"model": "heat"}, "model must be one of .*'beltrami'"),
        ({"phi": "huber"}, "phi must be one of .*'green'"),
        ({"threshold": 0}, "threshold must be finite and positive"),
        ({"image": NOISY / 0}, "image contains NaN"),
    ],
)
def test_bad_input_names_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        ctv.flows.evolve(**{"image": NOISY} | options)
