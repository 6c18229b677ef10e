"""The methods for forward models: they reach the minimiser, spare the model, and never stop early in silence."""

import warnings
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import ndimage, signal

import ctv_torch as ctv
from ctv_torch.operators import fourier
from ctv_torch.operators.margin import MarginInverse, band_places
from tests import conic
from tests.helpers import BACKENDS, assert_gradients, grid, photograph, relative_error, rms

PARTS = {
    "tv": {},
    "tgv": {"regularizer": "tgv"},
    "huber": {"regularizer": ctv.Huber(0.05)},
    "terms": {"terms": [ctv.Term(0.01, norm="linf11")]},
    "bounds": {"bounds": (0.3, 0.6)},
}
SHAKE = torch.tensor([[0.0, 0, 3, 1], [1, 2, 1, 0], [2, 0, 0, 0]], dtype=torch.float64) / 10


def smear(image):
    return image[..., ::2, :] + 0.5 * image.roll(1, -1)[..., 1::2, :]


MODELS = {"nested-pdhg": smear, "margin-pdhg": ctv.operators.Blur(SHAKE)}


def problem(method, scene, weight=0.02, **options):
    return ctv.Problem(MODELS[method](scene), weight, forward=MODELS[method], shape=scene.shape, **options)


def distance(image, minimiser):
    return rms(image, minimiser) / np.ptp(minimiser)


@pytest.mark.parametrize(
    ("method", "parts", "backend"), grid(MODELS, PARTS, BACKENDS, quick=lambda *x: x[2] == "fused")
)
def test_the_minimiser_is_cvxpys(method, parts, backend):
    scene, weight = photograph(6, 7, 0.1, torch.float64)[:, :2], 0.02
    space, u = scene.shape[2:], cp.Variable((2, 42))
    matrix = conic.matrix_of(lambda x: MODELS[method](torch.tensor(x)[None, None]).numpy(), space)
    if parts == "tgv":
        penalty = conic.tgv("l221", u, space, weight)
    elif parts == "huber":
        penalty = conic.huber("l221", u, space, weight, 0.05)
    else:
        penalty = conic.total_variation("l221", u, space, weight)
    if parts == "terms":
        penalty += conic.total_variation("linf11", u, space, 0.01)
    residual = (u - scene.numpy().reshape(2, -1)) @ matrix
    solution = ctv.solve(problem(method, scene, norm="l221", **PARTS[parts]), tol=1e-4, backend=backend)
    assert solution.plan.method == method
    conic.assert_minimises([solution.image], cp.sum_squares(residual) / 2 + penalty, u, PARTS[parts].get("bounds"))


@pytest.mark.parametrize(("method", "parts"), grid(MODELS, PARTS))
def test_the_back_ends_take_the_same_steps(method, parts):
    scene = torch.cat([photograph(20, 23, 0.05), 30 * photograph(20, 23, 0.2).flip(3)])
    ours, plain = (ctv.solve(problem(method, scene, **PARTS[parts]), tol=0, max_iter=12, backend=x) for x in BACKENDS)
    assert relative_error(ours.image, plain.image) < 1e-5


@pytest.mark.exhaustive
def test_the_denoising_is_exact_across_the_kernels_tiles():
    torch.set_num_threads(2)
    scene = photograph(300, 200, 0.05)[:, :1]
    plain, fused = (ctv.solve(problem("nested-pdhg", scene, 0.3), tol=0, max_iter=3, backend=x) for x in BACKENDS)
    assert (fused.image - plain.image).abs().max() < 1e-5


@pytest.mark.parametrize("method", MODELS)
def test_a_result_depends_on_neither_its_batch_nor_a_callback(method):
    scenes, weights = torch.cat([photograph(16, 18, 0.1), 5 * photograph(16, 18).flip(2)]), torch.tensor([0.1, 0.002])
    together = ctv.solve(problem(method, scenes, weights), callback=lambda _: False)
    assert together.iterations[0] != together.iterations[1]
    for n in range(2):
        alone = ctv.solve(problem(method, scenes[n : n + 1], weights[n : n + 1]))
        assert alone.iterations == together.iterations[n]
        assert relative_error(together.image[n : n + 1], alone.image) < 1e-4


@pytest.mark.parametrize("method", MODELS)
def test_a_warm_start_saves_iterations(method):
    task = problem(method, photograph(24, 24, 0.05), 0.005)
    first = ctv.solve(task, tol=3e-4)
    again = ctv.solve(task, start=first)
    assert again.iterations <= 15 < first.iterations
    assert rms(again.image, first.image) < 1e-3


@pytest.mark.parametrize(("method", "parts"), grid(MODELS, ["tgv", "bounds", "huber"]))
def test_implicit_gradients_of_a_batch(method, parts):
    """TGV would fit the few values that the blur leaves of a smaller scene with a plane, whatever its weight."""
    hard = (method, parts) == ("margin-pdhg", "tgv")
    scenes = torch.rand(2, 1, *(6, 8) if hard else (4, 5), dtype=torch.float64)

    def restore(data, weight):
        iterations = 600 if hard else 300 if method == "margin-pdhg" else 150
        options = {"shape": scenes.shape, "tol": 0, "max_iter": iterations}
        return ctv.reconstruct(data, MODELS[method], weight, norm="l221", **PARTS[parts], **options)

    assert_gradients(restore, MODELS[method](scenes), [0.01, 0.02])


def test_parallel_mri_needs_few_applications_of_its_model():
    y, x = np.mgrid[-1:1:48j, -1:1:48j]
    maps = np.stack([1 / (x + 1j * y - 2 * 1j**coil) for coil in range(4)])
    maps = torch.tensor(maps / np.linalg.norm(maps, axis=0) * (x**2 + y**2 < 0.9), dtype=torch.complex64)
    sampled, count = (torch.rand(48, 48) < 0.3) | (torch.fft.fftfreq(48).abs() < 0.05), 0

    def sense(image):
        nonlocal count
        count += 1
        return sampled * torch.fft.fft2(maps * image, norm="ortho")

    kspace = sense(photograph(48, 48, 0.02)[:, :1])
    task = ctv.Problem(kspace, 0.01, forward=sense, shape=(1, 1, 48, 48))
    found, spent = ctv.solve(task), count
    long_run = ctv.solve(task, solver="adaptive-pdhg", tol=0, max_iter=600)
    assert spent < 200
    assert task.energy(found.image) < 1.001 * task.energy(long_run.image)


def ill_conditioned(kind, size):
    """A matrix, a weight and a level of noise."""
    places = np.arange(size)
    if kind == "integral":
        return np.tril(np.ones((size, size))) / size, 0.003, 0.02
    if kind == "second integral":
        return np.maximum(places[:, None] - places, 0) / size**2, 1e-4, 1e-3
    if kind == "wide blur":
        return np.exp(-((places[:, None] - places) ** 2) / 50) / 12, 1e-4, 1e-3
    if kind == "uneven gains":
        return np.diag(np.geomspace(1, 1e-2, size)), 1e-4, 1e-3
    return np.random.default_rng(1).normal(size=(size // 3, size)) / size**0.5, 1e-6, 0


@pytest.mark.parametrize(
    ("kind", "size"),
    grid(
        ["integral", "second integral", "wide blur", "uneven gains", "tiny weight"],
        [60, 300],
        quick=lambda kind, size: size == 60 and kind == "integral",
    ),
)
def test_a_call_ends_near_the_minimiser_or_warns(kind, size):
    (matrix, weight, noise), u = ill_conditioned(kind, size), cp.Variable(size)
    data = matrix @ np.repeat([0.2, 1, -0.5], size // 3) + np.random.default_rng(0).normal(0, noise, len(matrix))
    conic.minimise((cp.sum_squares(matrix @ u - data) / 2) / weight + cp.norm1(cp.diff(u)))
    dense = torch.tensor(matrix).float()
    model = SimpleNamespace(A=lambda x: x @ dense.T, A_adjoint=lambda y: y @ dense)
    options = {"shape": (1, 1, size), "spatial_dims": 1, "max_iter": 6000}
    with warnings.catch_warnings(record=True, action="always") as seen:
        found = ctv.reconstruct(data.astype("f4")[None, None], model, weight, **options)
    assert distance(found[0, 0], u.value) < 3e-3 or [x.category for x in seen] == [ctv.ConvergenceWarning]


def test_a_tiny_weight_is_not_taken_for_convergence():
    scene, known = photograph(16, 16), torch.rand(16, 16) < 0.5
    found = ctv.reconstruct(known * scene, lambda x: known * x, 1e-6, shape=scene.shape)
    assert rms(found, ctv.inpaint(scene, ~known, tol=1e-4)) < 2e-3


@pytest.mark.exhaustive
def test_a_slow_drift_of_a_jump_is_not_taken_for_convergence():
    data = np.sign(np.linspace(-1, 1, 1000)).cumsum() / 999 + np.random.default_rng(0).normal(0, 0.02, 1100)[100:]
    u, options = cp.Variable(1000), {"shape": (1, 1, 1000), "spatial_dims": 1, "max_iter": 9000}
    conic.minimise(cp.sum_squares(cp.cumsum(u) / 999 - data) / 2 + 0.01 * cp.norm1(cp.diff(u)))
    for solver in ("auto", "adaptive-pdhg"):
        with warnings.catch_warnings(record=True, action="always") as seen:
            found = ctv.reconstruct(data[None, None], lambda x: x.cumsum(-1) / 999, 0.01, solver=solver, **options)
        assert distance(found[0, 0], u.value) < 3e-3 or seen


def test_the_margin_of_a_lopsided_kernel_settles_quickly():
    kernel, scene = torch.zeros(15, 15), photograph(78, 78)
    kernel[torch.arange(15), (torch.arange(15) ** 2) // 14] = torch.arange(1.0, 16) / 120
    blur = ctv.operators.Blur(kernel)
    task = ctv.Problem(blur(scene) + 0.01 * torch.randn(1, 3, 64, 64), 0.001, forward=blur, shape=scene.shape)
    found, before = ctv.solve(task), ctv.solve(task, solver="adaptive-pdhg")
    assert found.iterations < 0.4 * before.iterations
    assert rms(*[x.image[..., 7:-7, 7:-7] for x in (found, before)]) < 3e-3


@pytest.mark.parametrize(("sizes", "frame", "reach"), [((12, 10), 7, 5), ((20, 6, 8), 9, 3), ((10, 8), 6, 3)])
@pytest.mark.parametrize("matrices", [1, 2])
def test_one_band_is_inverted_exactly(sizes, frame, reach, matrices):
    places = band_places(frame, sizes[0], reach)
    symbol = fourier.to_spectrum(torch.rand(1, matrices, *sizes, dtype=torch.float64), sizes).abs() + 0.1
    margin = torch.zeros(1, 2, *sizes, dtype=torch.float64)
    margin[:, :, places] = torch.randn_like(margin[:, :, places])
    inverse = MarginInverse(symbol, sizes, [places, *[[]] * (len(sizes) - 1)])
    assert inverse.corrected(margin, symbol * fourier.to_spectrum(margin, sizes)).abs().max() < 1e-10


def test_large_planes_are_transformed_one_by_one_to_the_same_result(monkeypatch):
    task = problem("margin-pdhg", torch.rand(2, 3, 12, 14))
    whole = ctv.solve(task, tol=0, max_iter=5).image
    monkeypatch.setattr(fourier, "_LARGE_PLANE", 1)
    torch.testing.assert_close(ctv.solve(task, tol=0, max_iter=5).image, whole)


@pytest.mark.parametrize(("boundary", "mode"), [("periodic", "wrap"), ("reflect", "symmetric")])
@pytest.mark.parametrize("size", [(5, 3), (6, 13), (23, 2)])
def test_a_kernel_larger_than_the_image_wraps_or_mirrors_again(boundary, mode, size):
    kernel, x, y = torch.rand(size).double(), *torch.rand(2, 1, 1, 4, 5).double()
    blur, wide = ctv.operators.Blur(kernel, boundary=boundary), [(n - 1 - n // 2, n // 2) for n in size]
    expected = signal.convolve(np.pad(x[0, 0].numpy(), wide, mode), kernel.numpy(), "valid")
    assert rms(blur(x)[0, 0], expected) < 1e-12
    assert float((blur(x) * y).sum()) == pytest.approx(float((x * blur.adjoint(y)).sum()))


@pytest.mark.parametrize(
    ("boundary", "weight"), grid(["unknown", "periodic", "reflect"], [1e-4, None], quick=lambda *x: x[1] is not None)
)
def test_a_point_spread_function_may_be_larger_than_the_stack(boundary, weight):
    psf = np.exp(-(((np.indices((11, 5, 5)).T - (5, 2, 2)) / (1.5, 1, 1)) ** 2).sum(-1) / 2).T
    scene = np.random.default_rng(0).random((4, 4, 4)).repeat(4, 0).repeat(4, 1).repeat(4, 2)
    truth = scene[5:-5, 2:-2, 2:-2]
    if boundary == "unknown":
        stack = signal.fftconvolve(scene, psf / psf.sum(), "valid")
    else:
        stack = ndimage.convolve(truth, psf / psf.sum(), mode="wrap" if boundary == "periodic" else "reflect")
    stack += np.random.default_rng(1).normal(0, 0.002, stack.shape)
    found = ctv.deblur(stack, psf, weight, boundary=boundary, spatial_dims=3, channel_axis=None, tol=3e-3)
    assert rms(found, truth) < 0.7 * rms(stack, truth)
