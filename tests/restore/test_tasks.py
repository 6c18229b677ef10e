"""Deblurring, inpainting and reconstruction, as users call them."""

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import signal
from torch.nn import functional

import ctv_torch as ctv
from ctv_torch.operators import Blur
from tests.helpers import BACKENDS, FUSED, assert_gradients, grid, photograph, psnr, rms

KERNEL = np.array([[0.0, 1, 2, 1], [1, 4, 3, 0], [2, 1, 0, 0]])
MISSING = np.random.default_rng(0).random((20, 23)) < 0.3
PARABOLOID = ctv.operators.SurfaceGradient.paraboloid((20, 23))


def shrink(x):
    return functional.avg_pool2d(x, 2, ceil_mode=True)


#: Each takes a batch `(B, C, 20, 23)` and a weight for the `l2` fidelity.
TASKS = {
    "impulses": lambda x, weight, **options: ctv.denoise(x, 0.7, fidelity="l1", **options),
    "pixel impulses": lambda x, weight, **options: ctv.denoise(x, 0.5, fidelity="l21", **options),
    "opponent": lambda x, weight, **options: ctv.denoise(x, weight, color_space="opponent", **options),
    "structure": lambda x, weight, **options: ctv.denoise(x, weight, operator="structure-tensor", **options),
    "tgv": lambda x, weight, **options: ctv.denoise(x, weight, regularizer="tgv", **options),
    "tgv deblur": lambda x, weight, **options: ctv.deblur(x, KERNEL, weight, regularizer="tgv", **options),
    "huber": lambda x, weight, **options: ctv.denoise(x, weight, **{"regularizer": "huber"} | options),
    "photons": lambda x, weight, **options: ctv.denoise(x.abs(), 0.2, fidelity="poisson", **options),
    "surface": lambda x, weight, **options: ctv.denoise(x, weight, operator=PARABOLOID, **options),
    "splitting": lambda x, weight, **options: ctv.inpaint(x, MISSING, weight, solver="splitting", **options),
    "inpaint": lambda x, weight, **options: ctv.inpaint(x, MISSING, **options),
    "inpaint noisy": lambda x, weight, **options: ctv.inpaint(x, MISSING, weight, **options),
    "deblur": lambda x, weight, **options: ctv.deblur(x, KERNEL, weight, **options),
    "periodic": lambda x, weight, **options: ctv.deblur(x, KERNEL, weight, boundary="periodic", **options),
    "reflect": lambda x, weight, **options: ctv.deblur(x, KERNEL, weight, boundary="reflect", **options),
    "enlarge": lambda x, weight, **options: ctv.reconstruct(shrink(x), shrink, weight, shape=x.shape, **options),
}
IMAGE = photograph(20, 23, 0.05)


@pytest.mark.parametrize(
    ("task", "iterations"), grid(TASKS, [800, 2500], quick=lambda _, iterations: iterations == 800)
)
def test_the_default_tolerance_is_about_met(task, iterations):
    exact = TASKS[task](IMAGE.double(), 0.03, tol=0, max_iter=iterations)
    assert rms(TASKS[task](IMAGE, 0.03), exact) < 2e-3
    assert not exact.requires_grad


@pytest.mark.parametrize("task", TASKS)
def test_a_sample_does_not_depend_on_its_batch(task):
    batch, weights = torch.cat([IMAGE, 5 * IMAGE.flip(2), torch.ones_like(IMAGE)]), torch.tensor([0.01, 0.3, 0.1])
    alone = [TASKS[task](batch[n : n + 1], weights[n : n + 1]) for n in range(3)]
    torch.testing.assert_close(TASKS[task](batch, weights), torch.cat(alone), atol=2e-5, rtol=0)
    torch.testing.assert_close(alone[2], batch[2:], atol=1e-3, rtol=0)


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("scale", [1e-6, 65535])
def test_scaling_image_and_weight_scales_the_result(task, scale):
    units = {"regularizer": ctv.Huber(0.01 * scale)} if task == "huber" else {}
    assert rms(TASKS[task](scale * IMAGE, scale * 0.03, **units) / scale, TASKS[task](IMAGE, 0.03)) < 1e-4


@pytest.mark.parametrize("task", TASKS)
@pytest.mark.parametrize("bounds", [None, (0.3, 0.6)])
def test_the_back_ends_take_the_same_steps(task, bounds):
    options = {"tol": 0, "max_iter": 40, "bounds": bounds}
    results = [TASKS[task](IMAGE.double(), 0.03, backend=backend, **options) for backend in BACKENDS]
    torch.testing.assert_close(*results, atol=1e-8, rtol=0)


@pytest.mark.parametrize("norm", FUSED)
def test_the_fused_sweep_agrees_across_threads_and_tiles(norm):
    image, missing = photograph(131, 277, 0.1), torch.rand(131, 277) < 0.3
    options = {"norm": norm, "fidelity": "l1", "bounds": (0.1, 0.8), "tol": 0, "max_iter": 20}
    expected = ctv.inpaint(image, missing, 0.6, backend="torch", **options)
    torch.set_num_threads(3)
    assert rms(ctv.inpaint(image, missing, 0.6, backend="fused", **options), expected) < 1e-5


@pytest.mark.parametrize("task", [name for name in TASKS if name not in ("enlarge", "photons")])
def test_a_constant_phase_passes_through(task):
    image, phase = torch.complex(IMAGE, IMAGE.flip(3)), np.exp(0.8j)
    result = TASKS[task](image, 0.03, tol=0, max_iter=30)
    torch.testing.assert_close(TASKS[task](phase * image, 0.03, tol=0, max_iter=30), phase * result, atol=1e-4, rtol=0)


@pytest.mark.parametrize("norm", ctv.NORMS)
def test_every_norm_takes_a_phase_and_the_nonlocal_operator(norm):
    image, phase, options = IMAGE[..., :9, :10], np.exp(2j), {"norm": norm, "tol": 0, "max_iter": 15}
    torch.testing.assert_close(ctv.denoise(phase * image, 0.1, **options), phase * ctv.denoise(image, 0.1, **options))
    smoother = ctv.denoise(image, 0.05, norm=norm, operator="nonlocal", tol=1e-2)
    assert ctv.total_variation(smoother) < 0.8 * ctv.total_variation(image)


@pytest.mark.parametrize("options", [{"color_space": "opponent"}, {"color_space": "lab"}, {"operator": "nonlocal"}])
def test_the_weight_keeps_its_strength(options):
    noisy = photograph(noise=0.1)
    assert 0.8 < rms(ctv.denoise(noisy, 0.1, **options), noisy) / rms(ctv.denoise(noisy, 0.1), noisy) < 1.25


def test_lab_takes_white_from_the_data_range():
    options = {"color_space": "lab", "tol": 0, "max_iter": 30}
    scaled = ctv.denoise(255 * IMAGE, 25.5, data_range=255, **options)
    torch.testing.assert_close(scaled / 255, ctv.denoise(IMAGE, 0.1, **options), atol=1e-4, rtol=0)
    assert torch.equal(ctv.denoise(IMAGE, 0, **options), IMAGE)


def test_deblurring_a_photograph_sharpens_it_up_to_the_frame():
    scene, kernel = photograph(100, 100)[0].permute(1, 2, 0).numpy(), np.eye(9) + np.eye(9, k=3)
    blurred, clean = signal.convolve(scene, kernel[..., None] / kernel.sum(), "valid"), scene[4:-4, 4:-4]
    blurred += np.random.default_rng(0).normal(0, 0.005, blurred.shape)
    result = ctv.deblur(blurred, kernel)
    for part in (np.s_[8:-8, 8:-8], np.s_[:8], np.s_[:, -8:]):
        assert psnr(result[part], clean[part]) > psnr(blurred[part], clean[part]) + 3


def test_each_channel_may_have_a_kernel_in_either_layout():
    kernels, options = torch.rand(3, 2, 5), {"norm": "channelwise", "tol": 0, "max_iter": 600}
    expected = torch.stack([ctv.deblur(IMAGE[0, c], kernels[c], 0.02, **options) for c in range(3)])
    assert rms(ctv.deblur(IMAGE[0], kernels, 0.02, **options), expected) < 1e-3
    image, kernels = (x.permute(1, 2, 0).numpy() for x in (IMAGE[0], kernels))
    assert rms(ctv.deblur(image, kernels, 0.02, **options), expected.permute(1, 2, 0)) < 1e-3


@pytest.mark.parametrize("restore", [lambda x: ctv.deblur(x, KERNEL, 0.01), lambda x: ctv.inpaint(x, MISSING)])
def test_pil_images_and_integer_arrays_come_back_in_kind(restore):
    pixels = (255 * IMAGE[0].permute(1, 2, 0).clamp(0, 1)).byte().numpy()
    result = restore(pixels)
    assert result.dtype == np.uint8
    np.testing.assert_allclose(result, 255 * restore(pixels / np.float32(255)).clip(0, 1), atol=0.51)
    np.testing.assert_array_equal(restore(Image.fromarray(pixels)), result)


@pytest.mark.parametrize("options", [{}, {"weight": 0.05}, {"color_space": "lab"}, {"operator": "nonlocal"}])
@pytest.mark.parametrize("filler", [torch.nan, torch.inf, 1e30])
def test_what_is_under_the_mask_has_no_effect(options, filler):
    options = options | {"norm": "l221"}
    damaged = IMAGE.masked_fill(torch.from_numpy(MISSING), filler)
    assert torch.equal(ctv.inpaint(damaged, MISSING, **options), ctv.inpaint(IMAGE, MISSING, **options))


@pytest.mark.parametrize(
    "convert",
    [
        lambda m: m.astype(np.int64),
        lambda m: m.astype(np.uint8) * 255,
        lambda m: torch.from_numpy(m).float()[None, None],
        lambda m: torch.from_numpy(m).expand(1, 3, -1, -1),
        Image.fromarray,
        lambda m: Image.fromarray(m).convert("L"),
    ],
)
def test_masks_in_every_form(convert):
    torch.testing.assert_close(ctv.inpaint(IMAGE, convert(MISSING)), ctv.inpaint(IMAGE, MISSING))


def test_an_edge_is_carried_across_a_wide_hole():
    clean, missing = torch.zeros(3, 100, 100), torch.zeros(100, 100, dtype=torch.bool)
    clean[0, 47:], clean[2, :47], missing[10:90, 25:75] = 1, 0.7, True
    assert rms(ctv.inpaint(clean, missing), clean) < 2e-3


def test_a_wide_hole_in_a_photograph_converges():
    image, missing = photograph(128, 128), torch.zeros(128, 128, dtype=torch.bool)
    missing[20:110, 25:105] = True
    assert rms(ctv.inpaint(image, missing, max_iter=8000), ctv.inpaint(image, missing, tol=0, max_iter=20_000)) < 2e-3


@pytest.mark.parametrize("shape", [(1, 1), (1, 9), (9, 1)])
def test_thin_images(shape):
    image, missing = torch.rand(3, *shape) + 1, torch.arange(np.prod(shape)).reshape(shape) % 2 == 1
    torch.testing.assert_close(ctv.deblur(image, np.ones((1, 1)), 0.1), ctv.denoise(image, 0.1), atol=5e-3, rtol=0)
    assert ctv.inpaint(image, missing).min() > 0.99
    for options in ({"fidelity": "l1"}, {"operator": "nonlocal"}, {"operator": "structure-tensor"}):
        assert ctv.denoise(image, **options).min() > 0.99


@pytest.mark.parametrize("space", [(30,), (5, 6, 7)])
def test_signals_and_volumes(space):
    clean, dims = torch.zeros(1, 2, *space), {"spatial_dims": len(space)}
    clean[..., space[-1] // 2 :] = 1
    kernel, missing = torch.tensor([1.0, 2, 1]).expand(*[1] * (len(space) - 1), 3), torch.zeros(space, dtype=torch.bool)
    missing[..., 1] = True
    blurred = Blur(kernel / 4, boundary="reflect", **dims)(clean)
    assert rms(ctv.deblur(blurred, kernel, 1e-3, **dims), clean) < 0.01
    assert rms(ctv.inpaint(clean + missing, missing, **dims), clean) < 0.01


@pytest.mark.parametrize(
    ("backward", "iterations"),
    [("implicit", 500), ("unrolled", 100), pytest.param("unrolled", 500, marks=pytest.mark.exhaustive)],
)
@pytest.mark.parametrize("task", ["deblur", "periodic", "function", "inpaint", "bounds", "impulses"])
def test_gradients_reach_data_weight_and_kernel(task, backward, iterations):
    options = {"norm": "l221", "tol": 0, "max_iter": iterations, "backward": backward}

    def restore(x, weight, kernel):
        if task == "function":
            return ctv.reconstruct(x, lambda u: u + kernel[0, 0] * u.roll(1, 3), weight, shape=x.shape, **options)
        if task == "inpaint":
            return ctv.inpaint(x, MISSING[:5, :6], weight, **options)
        if task in ("bounds", "impulses"):
            model = {"bounds": (0.3, 0.7)} if task == "bounds" else {"fidelity": "l21"}
            return ctv.denoise(x, weight if task == "bounds" else 25 * weight, **model, **options)
        return ctv.deblur(x, kernel, weight, boundary="unknown" if task == "deblur" else task, **options)

    assert_gradients(restore, torch.rand(1, 3, 5, 6), 0.02, [[0.3, 2], [0.5, 0.1]])


@pytest.mark.parametrize("model", [{"fidelity": "osv"}, {"solver": "adaptive-pdhg"}, {"fidelity": "l21"}], ids=str)
def test_iterating_long_past_convergence_does_not_spoil_implicit_gradients(model):
    def gradient(**options):
        x = photograph(5, 6, 0.15, torch.float64).requires_grad_()
        result = ctv.denoise(x, 0.5 if "l21" in model.values() else 0.03, norm="l221", **model, **options)
        return torch.autograd.grad((result * x.detach().flip(3)).sum(), x)[0]

    assert rms(gradient(tol=0, max_iter=800), gradient(tol=1e-6)) < 5e-3


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ctv.deblur(IMAGE, np.ones((0, 3))), ValueError, "kernel .* is empty"),
        (lambda: ctv.deblur(IMAGE, np.array([[1, np.nan]])), ValueError, "kernel contains NaN"),
        (lambda: ctv.deblur(IMAGE, np.array([[1, -1]])), ValueError, "kernel sums to zero"),
        (lambda: ctv.deblur(IMAGE, np.zeros((3, 3))), ValueError, "kernel sums to zero"),
        (lambda: ctv.operators.Blur(np.ones((21, 3)))(IMAGE), ValueError, "larger than the image"),
        (lambda: ctv.deblur(IMAGE, np.ones(3)), ValueError, "needs 2 spatial axes"),
        (lambda: ctv.deblur(IMAGE, np.ones((2, 5, 5))), ValueError, "one for each channel"),
        (lambda: ctv.deblur(IMAGE, "gaussian"), TypeError, "kernel must be a tensor"),
        (lambda: ctv.deblur(IMAGE, KERNEL, boundary="wrap"), ValueError, "boundary must be one of .*'periodic'"),
        (lambda: ctv.deblur(IMAGE / 0, KERNEL, 0.1), ValueError, "image contains NaN"),
        (lambda: ctv.deblur(IMAGE, KERNEL, -1), ValueError, "weight must be finite and not negative"),
        (lambda: ctv.deblur(IMAGE, KERNEL, solver="fista"), ValueError, "only for denoising"),
        (lambda: ctv.inpaint(IMAGE, MISSING.T), ValueError, r"missing has shape \(23, 20\)"),
        (lambda: ctv.inpaint(IMAGE, MISSING | True), ValueError, "nothing known"),
        (lambda: ctv.inpaint(IMAGE, MISSING / 2), ValueError, "Threshold it first"),
        (lambda: ctv.inpaint(IMAGE / 0, MISSING), ValueError, "image contains NaN"),
        (lambda: ctv.denoise(IMAGE, bounds=(1, 0)), ValueError, "low <= high"),
        (lambda: ctv.denoise(IMAGE, bounds=1), TypeError, "bounds must be a pair"),
        (lambda: ctv.denoise(IMAGE[:, :1], color_space="lab"), ValueError, "needs three channels"),
        (lambda: ctv.denoise(IMAGE[:, :2], 0.1, color_space="opponent"), ValueError, "needs three channels"),
        (lambda: ctv.denoise(1j * IMAGE, bounds=(0, 1)), ValueError, "complex image can have neither"),
        (lambda: ctv.denoise(IMAGE, fidelity="huber"), ValueError, "fidelity must be one of .*'l21'"),
        (lambda: ctv.denoise(IMAGE, operator="hessian"), ValueError, "operator must be one of .*'nonlocal'"),
        (lambda: ctv.reconstruct(IMAGE, torch.abs, 0.1, shape=IMAGE.shape), ValueError, "not linear"),
        (lambda: ctv.reconstruct(IMAGE, lambda x: x + 1, 0.1, shape=IMAGE.shape), ValueError, "not linear"),
        (lambda: ctv.reconstruct(IMAGE, shrink, 0.1, shape=IMAGE.shape), ValueError, "forward maps shape"),
        (lambda: ctv.reconstruct(IMAGE, torch.eye(3), 0.1, shape=IMAGE.shape), TypeError, "forward must be"),
        (lambda: ctv.reconstruct(IMAGE, torch.detach, 0.1, shape=IMAGE.shape), ValueError, "adjoint of forward"),
        (lambda: ctv.reconstruct(IMAGE, shrink, 0.1, shape=(40, 46)), ValueError, r"shape must be \(B, C"),
    ],
)
def test_bad_input_names_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
