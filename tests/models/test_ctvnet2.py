"""The norm of `ctvnet2`, what it is told of the noise, and what the shipped weights achieve."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage import data

import ctv_torch as ctv
from ctv_torch.models import dual_step
from ctv_torch.models.similar import mean_of_similar
from tests.helpers import perturbed, photograph, psnr

NOISY = photograph(21, 38, 0.1)
CLEAN = torch.from_numpy(data.astronaut()[60:156, 170:266] / np.float32(255)).permute(2, 0, 1)[None]


def small(**settings):
    return perturbed(
        ctv.models.CTVNet2(cycles=2, stages=1, filters=12, width=4, **{"group": 4, "window": 4} | settings)
    )


@pytest.fixture(scope="module")
def shipped():
    return ctv.models.load("ctvnet2").requires_grad_(False)


def test_the_projection_leaves_the_prox_of_the_sparse_group_norm():
    point, radii, group_radii = torch.randn(1, 6, 1, 4), 0.5 * torch.rand(1, 6, 1, 4), torch.rand(1, 2, 1, 4)
    x, (z, r, g) = cp.Variable((6, 4)), (tensor[0, :, 0].numpy() for tensor in (point, radii, group_radii))
    norm = cp.sum(cp.multiply(r, cp.abs(x))) + g[0] @ cp.norm(x[:3], axis=0) + g[1] @ cp.norm(x[3:], axis=0)
    cp.Problem(cp.Minimize(cp.sum_squares(x - z) / 2 + norm)).solve(solver="CLARABEL")
    prox = point - dual_step.project_sparse_group(point, radii, group_radii)
    np.testing.assert_allclose(prox[0, :, 0], x.value, atol=1e-3)


@pytest.mark.parametrize("offset", [0, 1])
def test_the_mean_of_similar_patches_follows_its_definition(offset):
    values, features = torch.randn(2, 3, 5, 7), torch.randn(2, 2, 5, 7)
    result, places = mean_of_similar(values, features, 4, offset), list(itertools.product(range(5), range(7)))
    for y, x in places:
        window = (y + offset) // 4, (x + offset) // 4
        others = [(v, u) for v, u in places if ((v + offset) // 4, (u + offset) // 4) == window and (v, u) != (y, x)]
        rows, columns = map(list, zip(*others, strict=True))
        weights = (-(features[..., rows, columns] - features[..., y, x, None]).square().sum(1, keepdim=True) / 2).exp()
        torch.testing.assert_close(result[..., y, x], (weights * values[..., rows, columns]).sum(2) / weights.sum(2))


def test_a_map_of_one_level_is_that_level_and_zeros_in_it_keep_their_pixels():
    model, levels = small(), torch.full(NOISY.shape[2:], 0.1)
    for sigma in (levels, levels[None, None], levels.expand_as(NOISY), torch.full((1, 3, 1, 1), 0.1)):
        torch.testing.assert_close(model(NOISY, sigma), model(NOISY, 0.1))
    levels[:, :10] = 0
    result = model(NOISY, levels)
    assert torch.equal(result[..., :10], NOISY[..., :10])
    assert result.isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sigma": torch.ones(3, 3)}, r"sigma has shape \(3, 3\)"),
        ({"correlation": 0.5}, "correlation goes with a sigma"),
        ({"sigma": 0.1, "correlation": 1.0}, "correlation must be"),
        ({"sigma": 0.1, "correlation": [0.1, 0.2]}, "correlation has shape"),
    ],
)
def test_bad_noise_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        small()(NOISY, **options)


@pytest.mark.parametrize("settings", [{"group": 5}, {"banks": 4}, {"window": 64}, {"cycles": 0}], ids=str)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        ctv.models.CTVNet2(**settings)


@pytest.mark.parametrize("grey", [False, True])
def test_it_is_small_and_beats_the_first_model(shipped, grey):
    pixels = np.stack([x[60:156, 170:266] for x in (data.astronaut(), data.coffee(), data.chelsea())])
    clean = torch.from_numpy(pixels / np.float32(255)).permute(0, 3, 1, 2)
    clean = clean.mean(1, keepdim=True) if grey else clean
    noisy = clean + 0.1 * torch.randn_like(clean)
    assert psnr(shipped(noisy, 0.1), clean) > psnr(ctv.denoise(noisy, model="ctvnet", noise=0.1), clean)
    assert sum(parameter.numel() for parameter in shipped.parameters()) <= 150_000


def test_a_map_beats_any_one_level(shipped):
    levels = torch.linspace(0.01, 0.2, 96).expand(96, 96)
    noisy = CLEAN + levels * torch.randn_like(CLEAN)
    assert psnr(shipped(noisy, levels), CLEAN) > max(psnr(shipped(noisy, x), CLEAN) for x in (0.1, 0.14, 0.18)) + 0.5


def test_the_correlation_beats_any_level_of_white_noise(shipped):
    noise = torch.from_numpy(ndimage.gaussian_filter(torch.randn_like(CLEAN).numpy(), (0, 0, 0.7, 0.7)))
    noisy = CLEAN + 0.04 * noise / noise.std()
    white = max(psnr(shipped(noisy, level), CLEAN) for level in (0.04, 0.06, 0.08))
    assert psnr(shipped(noisy, 0.04, correlation=0.6), CLEAN) > white + 0.2


def test_a_noise_models_level_is_raised_by_half_its_correlation(shipped):
    result = ctv.denoise(NOISY, model=shipped, noise=ctv.NoiseModel(floor=0.01, correlation=0.6))
    torch.testing.assert_close(result, shipped(NOISY, 0.13, correlation=0.6))


@pytest.mark.parametrize("precision", ["half", "bfloat16", "autocast"])
@pytest.mark.parametrize("level", [1e-6, 0.1])
def test_half_precision_stays_close(shipped, precision, level):
    model, x = ctv.models.load("ctvnet2"), NOISY[..., :12, :12]
    model = model if precision == "autocast" else getattr(model, precision)()
    with torch.no_grad(), torch.autocast("cpu", torch.float16, enabled=precision == "autocast"):
        result = model(x, level)
    torch.testing.assert_close(result, shipped(x, level), atol=0.03, rtol=0)


@pytest.mark.parametrize(("group", "norm", "acts_as"), [(1, "l211", "l111"), (4, "s1", "l211"), (4, "l121", "l111")])
def test_a_norm_that_changes_nothing_in_ctvnet_says_so(group, norm, acts_as, tmp_path):
    settings = {"stages": 2, "filters": 12, "width": 4, "group": group}
    with pytest.warns(UserWarning, match=f"norm='{norm}' acts as '{acts_as}'"):
        model = perturbed(ctv.models.CTVNet(norm=norm, **settings))
    same = ctv.models.CTVNet(norm=acts_as, **settings)
    same.load_state_dict(model.state_dict())
    ctv.models.save(model, tmp_path / "model")
    torch.testing.assert_close(ctv.models.load(tmp_path / "model")(NOISY, 0.1), same(NOISY, 0.1))


def test_the_three_norms_that_ctvnet_takes_silently_differ():
    results = []
    for norm in ("l111", "l211", "linf11"):
        torch.manual_seed(0)
        results.append(ctv.models.CTVNet(stages=2, filters=12, width=4, group=4, norm=norm)(NOISY, 0.1))
    assert all((a - b).abs().max() > 1e-3 for a, b in itertools.combinations(results, 2))
