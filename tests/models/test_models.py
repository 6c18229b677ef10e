"""What every model must do, and what the shipped one achieves."""

import numpy as np
import pytest
import torch
from skimage import data

import ctv_torch as ctv
from ctv_torch.models.store import ARCHITECTURES
from tests.helpers import perturbed, photograph, psnr

KERNEL = torch.tensor([[1.0, 2, 0], [0, 3, 1]])
MODELS = {
    "ctvnet": lambda: ctv.models.CTVNet(stages=3, filters=12, width=4),
    "grouped ctvnet": lambda: ctv.models.CTVNet(stages=2, filters=12, width=4, group=3, norm="l211"),
    "ctvnet2": lambda: ctv.models.CTVNet2(cycles=2, stages=1, filters=12, width=4, group=4, window=4),
    "tuned": lambda: ctv.models.TunedCTV(iterations=4),
    "chambolle": lambda: ctv.models.TunedCTV(norm="l221", iterations=4, solver="chambolle"),
    "weight-map": lambda: ctv.models.WeightMapCTV(iterations=4, width=4),
    "deblurrer": lambda: ctv.models.UnrolledDeblurrer(iterations=4),
}
NOISY = photograph(17, 22, 0.1)


@pytest.fixture(params=MODELS)
def model(request):
    return perturbed(MODELS[request.param]())


def test_every_architecture_is_listed():
    assert {make().architecture for make in MODELS.values()} == set(ARCHITECTURES)


@pytest.mark.parametrize("norm", ctv.NORMS)
def test_an_unrolled_chambolle_denoiser_takes_any_norm(norm, tmp_path):
    model = ctv.models.TunedCTV(norm=norm, iterations=3, solver="chambolle")
    expected = ctv.denoise(NOISY, 0.1, norm=norm, solver="chambolle", tol=0, max_iter=3)
    torch.testing.assert_close(model(NOISY, 0.1), expected)
    ctv.models.save(perturbed(model), tmp_path / "model")
    assert torch.equal(ctv.models.load(tmp_path / "model")(NOISY, 0.1), model(NOISY, 0.1))


def call(model, x, sigma=None):
    return model(x, KERNEL, sigma) if isinstance(model, ctv.models.UnrolledDeblurrer) else model(x, sigma)


@pytest.mark.parametrize("scale", [1e-24, 1e-6, 255, 65535])
def test_scale_and_offset_pass_through(model, scale):
    expected = call(model, NOISY, 0.1)
    torch.testing.assert_close(call(model, scale * (NOISY + 1), scale * 0.1) / scale - 1, expected, atol=1e-4, rtol=0)


def test_each_sample_has_its_own_noise_level(model):
    batch = torch.cat([NOISY, NOISY.flip(2), NOISY[:, :1].expand(-1, 3, -1, -1), torch.nan * NOISY])
    sigma = torch.tensor([0.05, 0.2, 0.1, 0.1])
    alone = [call(model, batch[n : n + 1], sigma[n].item()) for n in range(3)]
    torch.testing.assert_close(call(model, batch, sigma)[:3], torch.cat(alone))


def test_other_channel_counts_are_grey_images(model):
    bands = torch.cat([NOISY, NOISY[:, :2].flip(3)], 1)
    grey = [call(model, bands[:, c : c + 1], 0.1) for c in range(5)]
    torch.testing.assert_close(call(model, bands, 0.1), torch.cat(grey, 1))
    torch.testing.assert_close(call(model, bands[:, :1].expand(-1, 3, -1, -1), 0.1), grey[0].expand(-1, 3, -1, -1))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.float64], ids=str)
def test_the_dtype_is_kept(model, dtype):
    torch.testing.assert_close(call(model, NOISY.to(dtype), 0.1), call(model, NOISY, 0.1).to(dtype), atol=0.03, rtol=0)


@pytest.mark.parametrize("sigma", [0, 0.1, None])
def test_gradients_are_finite_on_a_constant_image(model, sigma):
    x = torch.full((1, 3, 8, 9), 0.5, requires_grad=True)
    result = call(model, x, sigma)
    torch.testing.assert_close(result, x)
    assert all(g.isfinite().all() for g in torch.autograd.grad(result.sum(), [x, *model.parameters()]))


def test_every_parameter_learns(model):
    """The first iteration has nothing to remember, and white noise in colour needs no gains and no first context."""
    call(model, NOISY, 0.1).square().sum().backward()
    silent = {name for name, parameter in model.named_parameters() if not parameter.grad.any()}
    assert not {name for name in silent if not name.endswith((".0.log_memory", "log_gains", "first_context.weight"))}


def test_it_compiles_and_takes_an_empty_batch(model):
    torch.compiler.reset()
    compiled = torch.compile(call, fullgraph=True, backend="eager")
    torch.testing.assert_close(compiled(model, NOISY, 0.1), call(model, NOISY, 0.1))
    assert call(model, NOISY[:0], 0.1).shape == NOISY[:0].shape


def test_vmap_gives_what_a_batch_does(model):
    x = torch.cat([NOISY, NOISY.flip(3)])
    mapped = torch.vmap(lambda image: call(model, image[None], 0.1)[0])(x)
    torch.testing.assert_close(mapped, call(model, x, 0.1))


@pytest.mark.parametrize("name", ["ctvnet", "ctvnet2", "tuned", "weight-map"])
@pytest.mark.parametrize("size", [(1, 1), (1, 7), (2, 3), (4, 5), (9, 8)], ids=str)
def test_any_size_and_no_noise(name, size):
    model, x = MODELS[name](), torch.rand(2, 3, *size)
    assert model(x).shape == model(x, 0.1).shape == x.shape
    assert torch.equal(model(x, 0), x)


@pytest.mark.parametrize(
    ("x", "sigma", "error", "message"),
    [
        (NOISY[0], 0.1, ValueError, r"must have shape \(B, C, H, W\)"),
        (NOISY.byte(), 0.1, TypeError, "floating-point"),
        (1j * NOISY, 0.1, TypeError, "must be real"),
        (NOISY, -1, ValueError, "sigma must be finite and not negative"),
        (NOISY, torch.ones(2), ValueError, r"sigma has shape \(2,\)"),
    ],
)
def test_bad_input_names_the_cause(model, x, sigma, error, message):
    with pytest.raises(error, match=message):
        call(model, x, sigma)


@pytest.mark.parametrize("level", [5, 25, 60])
@pytest.mark.parametrize("grey", [False, True])
def test_the_shipped_model_beats_plain_ctv(level, grey):
    clean = torch.from_numpy(data.chelsea()[60:200, 120:280] / np.float32(255)).permute(2, 0, 1)[None]
    clean = clean.mean(1, keepdim=True) if grey else clean
    noisy, model = clean + level / 255 * torch.randn_like(clean), ctv.models.load("ctvnet")
    plain = max(psnr(ctv.denoise(noisy, k * level / 2550), clean) for k in range(3, 14))
    assert psnr(model(noisy, level / 255), clean) > plain + (0.3 if grey else 1)
    # At the lowest level, the estimate takes the fur for noise.
    assert level == 5 or psnr(model(noisy), clean) > plain - (0.3 if grey else -0.5)
    assert sum(parameter.numel() for parameter in model.parameters()) <= 70_000
