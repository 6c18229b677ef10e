"""`model=` in `denoise`, `deblur`, `inpaint` and `reconstruct`."""

import dask.array
import numpy as np
import pytest
import torch
from PIL import Image
from scipy import signal
from skimage import data

import ctv_torch as ctv
from ctv_torch.restore.plug_and_play import conjugate_gradients
from tests.helpers import perturbed, photograph, psnr

KERNEL = torch.tensor([[1.0, 2, 0], [0, 3, 1], [0, 0, 2]]) / 9
NOISY = photograph(18, 22, 0.1)
CLEAN = torch.from_numpy(data.astronaut()[80:128, 190:238] / np.float32(255)).permute(2, 0, 1)[None]


def holes(height, width):
    return np.indices((height, width)).sum(0) % 3 == 1


TASKS = {
    "denoise": ctv.denoise,
    "deblur": lambda x, **options: ctv.deblur(x, KERNEL, **options),
    "inpaint": lambda x, **options: ctv.inpaint(x, holes(*x.shape[-2:]), **options),
    "reconstruct": lambda x, **options: ctv.reconstruct(x[..., ::2], lambda u: u[..., ::2], shape=x.shape, **options),
}


@pytest.fixture(params=TASKS)
def task(request):
    return TASKS[request.param]


@pytest.fixture
def model():
    small = ctv.models.CTVNet2(cycles=2, stages=1, filters=12, width=4, group=4, window=4)
    return small.eval().requires_grad_(False)


def test_a_name_a_file_and_a_model_give_the_models_own_result(tmp_path):
    for name in ctv.models.PRETRAINED:
        loaded = ctv.models.load(name)
        ctv.models.save(loaded, tmp_path / "model")
        for given in (name, tmp_path / "model", loaded):
            torch.testing.assert_close(ctv.denoise(NOISY, model=given, noise=0.1), loaded(NOISY, 0.1))
        torch.testing.assert_close(ctv.denoise(NOISY, model=name), loaded(NOISY))
        assert not ctv.denoise(NOISY, model=name).requires_grad
    deblurrer = perturbed(ctv.models.UnrolledDeblurrer(iterations=3))
    torch.testing.assert_close(ctv.deblur(NOISY, KERNEL, model=deblurrer, noise=0.1), deblurrer(NOISY, KERNEL, 0.1))


def test_layouts_and_dtypes_are_kept(model):
    pixels = (255 * NOISY[0].clamp(0, 1)).byte().permute(1, 2, 0).numpy()
    expected = ctv.denoise(pixels / 255, model=model.requires_grad_(), noise=0.1)
    assert expected.dtype == np.float64
    for image in (pixels, Image.fromarray(pixels), dask.array.from_array(pixels)):
        result = ctv.denoise(image, model=model, noise=0.1)
        assert type(result) is type(image)
        np.testing.assert_allclose(np.asarray(result), 255 * expected.clip(0, 1), atol=0.51)
    first = ctv.denoise(pixels.transpose(2, 0, 1) / 255, model=model, noise=0.1, channel_axis=0)
    np.testing.assert_allclose(first.transpose(1, 2, 0), expected, atol=1e-5)


@pytest.mark.parametrize("channels", [1, 4, "complex"])
def test_any_channels_and_any_scale(task, model, channels):
    x = torch.complex(NOISY, NOISY.flip(2))[:, :1] if channels == "complex" else NOISY.repeat(1, 2, 1, 1)[:, :channels]
    result = task(x, model=model, noise=0.1)
    assert (result.shape, result.dtype) == (x.shape, x.dtype)
    torch.testing.assert_close(task(1e6 * x, model=model, noise=1e5) / 1e6, result, atol=2e-3, rtol=0)


def test_a_result_does_not_depend_on_the_batch(task, model):
    other = 5 * NOISY.flip(3)
    alone = torch.cat([task(NOISY, model=model, noise=0.1), task(other, model=model, noise=0.2)])
    torch.testing.assert_close(task(torch.cat([NOISY, other]), model=model, noise=[0.1, 0.2]), alone, atol=2e-3, rtol=0)


@pytest.mark.parametrize("noise", [None, 0.1])
@pytest.mark.parametrize("kind", ["black", "constant", "tiny", "one bright pixel"])
def test_odd_images_give_finite_results(task, model, kind, noise):
    bright = NOISY.clone()
    bright[..., 4, 4] = 1e12
    x = {"black": 0 * NOISY, "constant": 0 * NOISY + 7, "tiny": NOISY[..., :3, :3]}.get(kind, bright)
    result = task(x, model=model, noise=noise)
    assert result.isfinite().all()
    if kind in ("black", "constant"):
        torch.testing.assert_close(result, x, atol=2e-2, rtol=0)


def test_no_noise_returns_the_input_and_bounds_hold(task, model):
    assert torch.equal(ctv.denoise(NOISY, model=model, noise=0), NOISY)
    result = task(NOISY, model=model, noise=0.1, bounds=(0.4, 0.6))
    assert 0.4 - 1e-6 <= result.min() < result.max() <= 0.6 + 1e-6


def test_gradients_reach_the_image_and_the_users_model(task, model):
    x = NOISY[..., :8, :8].clone().requires_grad_()
    result = task(x, model=model.requires_grad_(), noise=0.1)
    for gradient in torch.autograd.grad(result.square().sum(), [x, model.banks[0].filters]):
        assert gradient.isfinite().all()
        assert gradient.any()


@pytest.mark.parametrize("name", ["denoise", "deblur"])
def test_gaps_come_back_unchanged_and_their_values_have_no_effect(name, model):
    gaps = torch.from_numpy(holes(18, 22))
    with_nan = TASKS[name](NOISY.masked_fill(gaps, torch.nan), model=model, noise=0.1, missing="nan")
    masked = TASKS[name](NOISY.masked_fill(gaps, 99), model=model, noise=0.1, missing=gaps)
    assert torch.equal(with_nan.isnan(), gaps.expand_as(NOISY))
    torch.testing.assert_close(with_nan.nan_to_num(99), masked)


@pytest.mark.parametrize(
    "option",
    [
        {"weight": 0.1},
        {"weight": torch.ones(18, 22)},
        {"norm": "l221"},
        {"regularizer": "tgv"},
        {"terms": [ctv.Term(0.1)]},
        {"fidelity": "l1"},
        {"operator": ctv.operators.Gradient()},
        {"beta": 0.1},
        {"color_space": "opponent"},
        {"spatial_dims": 3},
        {"spacing": (1, 2)},
        {"solver": "pdhg"},
        {"tol": 0},
        {"max_iter": 5},
        {"backward": "unrolled"},
        {"backend": "torch"},
    ],
    ids=lambda option: next(iter(option)),
)
def test_what_a_model_cannot_honour_is_refused_by_name(task, option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} doesn't go with model"):
        task(NOISY, model="ctvnet2", **option)


def test_bad_models_and_images_are_named(task, model, tmp_path):
    (tmp_path / "short").write_bytes(b"no model")
    with pytest.raises(ValueError, match="damaged"):
        task(NOISY, model=tmp_path / "short")
    with pytest.raises(FileNotFoundError, match="shipped models are ctvnet, ctvnet2"):
        task(NOISY, model="ctvnet3")
    with pytest.raises(TypeError, match="model must be one of"):
        task(NOISY, model=torch.nn.Identity())
    with pytest.raises(ValueError, match="NaN"):
        task(torch.nan * NOISY, model=model, noise=0.1)


def test_arguments_that_need_a_model_or_a_weight_say_so():
    with pytest.raises(TypeError, match="needs a weight, or a model"):
        TASKS["reconstruct"](NOISY)
    for name in ("inpaint", "reconstruct"):
        with pytest.raises(ValueError, match="noise is for a model"):
            TASKS[name](NOISY, weight=0.1, noise=0.1)
    with pytest.raises(ValueError, match="only deblur takes"):
        ctv.denoise(NOISY, model=ctv.models.UnrolledDeblurrer())
    with pytest.raises(ValueError, match="boundary doesn't go"):
        ctv.deblur(NOISY, KERNEL, model=ctv.models.UnrolledDeblurrer(), boundary="periodic")


def test_conjugate_gradients_solve_each_samples_system():
    factors = torch.randn(2, 1, 5, 5, dtype=torch.complex128)
    matrices, right = factors @ factors.mH + torch.eye(5), torch.randn(2, 1, 5, 1, dtype=torch.complex128)
    solution = conjugate_gradients(lambda x: matrices @ x, right, 9)
    torch.testing.assert_close(solution, torch.linalg.solve(matrices, right), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("name", "budget", "most"), [("denoise", "7M", 1e-4), ("deblur", "16M", 3e-3)])
def test_tiles_agree_with_the_whole_under_fitted_photon_noise(model, name, budget, most):
    clean = torch.from_numpy(data.astronaut()[:96] / np.float32(255)).permute(2, 0, 1)[None]
    noisy = torch.poisson(40 * clean) / 40
    assert ctv.fit_noise(noisy).gain.all()
    whole, tiled = (TASKS[name](noisy, model=model, max_memory=size) for size in (None, budget))
    assert (tiled - whole).square().mean().sqrt() < most
    with pytest.raises(ValueError, match="max_memory is too small"):
        TASKS[name](noisy, model=model, max_memory="1M")


def test_a_dim_channel_is_not_drowned_by_a_bright_one():
    clean = torch.cat([1000 * CLEAN[:, :1], CLEAN[:, 1:2].flip(2), CLEAN[:, 2:].mT], 1)
    noisy = clean + torch.tensor([50, 0.05, 0.05]).view(3, 1, 1) * torch.randn_like(clean)
    result = ctv.denoise(noisy, model="ctvnet2", noise=ctv.NoiseModel(floor=[2500, 0.0025, 0.0025]))
    assert (result - clean)[:, 1:].std() < 0.03


def test_the_shipped_model_beats_plain_ctv_as_a_prior():
    kernel = np.eye(5, dtype="f4") / 5
    blurred = torch.from_numpy(signal.convolve(CLEAN.numpy(), kernel[None, None], "valid"))
    blurred, inner = blurred + 0.01 * torch.randn_like(blurred), CLEAN[..., 2:-2, 2:-2]
    assert psnr(ctv.deblur(blurred, kernel, model="ctvnet2"), inner) > psnr(ctv.deblur(blurred, kernel), inner) + 1
    missing = torch.rand(48, 48) < 0.5
    filled, plain = ctv.inpaint(CLEAN * ~missing, missing, model="ctvnet2"), psnr(ctv.inpaint(CLEAN, missing), CLEAN)
    assert torch.equal(filled[..., ~missing], CLEAN[..., ~missing])
    assert psnr(filled, CLEAN) > plain + 1.5
    general = ctv.reconstruct(CLEAN * ~missing, lambda u: u * ~missing, shape=CLEAN.shape, model="ctvnet2")
    assert psnr(general, CLEAN) > plain + 1
