"""Every kind of problem against CVXPY, by the energy that CVXPY's own expression gives our result."""

import types

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy import ndimage

import ctv_torch as ctv
from ctv_torch.methods import table
from ctv_torch.operators import Blur, NonlocalGradient, StructureTensor
from ctv_torch.operators.color import OPPONENT, OPPONENT_GAIN
from tests import conic
from tests.conic import assert_minimises
from tests.helpers import BACKENDS, grid, photograph
from tests.singular_vectors import SINGULAR_VECTORS

SPACE = (6, 7)
IMAGE = photograph(*SPACE, 0.15, torch.float64)
DATA = IMAGE[0].flatten(1).numpy()
KERNEL = np.array([[1.0, 3, 0.5], [0.2, 4, 2]]) / 10.7
WEIGHTS = {"l2": 0.05, "l1": 0.7, "l21": 0.45}
TOL = 3e-5


@pytest.mark.parametrize(
    ("fidelity", "bounds", "masked", "norm", "backend"),
    grid(
        WEIGHTS,
        [None, (0.3, 0.6)],
        ["nothing", "pixels", "values"],
        ["s1", "linf11"],
        BACKENDS,
        quick=lambda fidelity, bounds, masked, norm, backend: (
            backend == "fused" and (norm == "s1") == (masked == "values") and bool(bounds) == (masked != "values")
        ),
    ),
    ids=str,
)
def test_fidelities_masks_and_bounds(fidelity, bounds, masked, norm, backend):
    missing = torch.rand(1, 3 if masked == "values" else 1, *SPACE) < (masked != "nothing") / 3
    u, weight = cp.Variable(DATA.shape), WEIGHTS[fidelity]
    residual = cp.multiply((~missing).expand_as(IMAGE)[0].flatten(1).numpy(), u - DATA)
    energy = conic.fidelity(fidelity, residual) + conic.total_variation(norm, u, SPACE, weight)
    options = {"norm": norm, "fidelity": fidelity, "bounds": bounds, "tol": 0, "max_iter": 1500}
    restore, arguments = (ctv.denoise, [weight]) if masked == "nothing" else (ctv.inpaint, [missing, weight])
    results = [restore(IMAGE, *arguments, backend=backend, **options)]
    if backend == "fused":
        results.append(restore(IMAGE, *arguments, solver="splitting", **options | {"max_iter": 400}))
    assert_minimises(results, energy, u, bounds)


@pytest.mark.parametrize("solver", table.SOLVERS)
def test_every_solver_takes_bounds(solver):
    u, threshold = cp.Variable(DATA.shape), 0.02 * (solver == "linear-pdhg")
    regularizer = (
        conic.huber("l221", u, SPACE, 0.1, threshold) if threshold else conic.total_variation("l221", u, SPACE, 0.1)
    )
    energy = conic.fidelity("l2", u - DATA) + regularizer
    results = [
        ctv.denoise(
            IMAGE, 0.1, norm="l221", bounds=(0.3, 0.6), solver=solver, tol=1e-4, regularizer=ctv.Huber(threshold)
        )
    ]
    assert_minimises(results, energy, u, (0.3, 0.6))


@pytest.mark.parametrize("norm", ["s1", "l211_dcp", "l212_dpc"])
def test_inpainting_that_keeps_the_known_values(norm):
    missing, u = torch.rand(SPACE) < 0.5, cp.Variable(DATA.shape)
    energy, known = conic.total_variation(norm, u, SPACE, 1), np.flatnonzero(~missing)
    least = conic.minimise(energy, [u[:, known] == DATA[:, known]])
    result = ctv.inpaint(IMAGE, missing, norm=norm, tol=TOL)
    assert torch.equal(result[..., ~missing], IMAGE[..., ~missing])
    u.value = result[0].flatten(1).numpy()
    assert energy.value == pytest.approx(least, rel=1e-3)


@pytest.mark.parametrize(
    ("boundary", "fidelity", "bounds", "backend"),
    grid(
        ["periodic", "reflect"],
        WEIGHTS,
        [None, (0.3, 0.6)],
        BACKENDS,
        quick=lambda boundary, fidelity, bounds, backend: (
            backend == "fused" and bool(bounds) == ((boundary == "periodic") == (fidelity == "l1"))
        ),
    ),
    ids=str,
)
def test_deblurring(boundary, fidelity, bounds, backend):
    mode = "wrap" if boundary == "periodic" else boundary
    u, weight = cp.Variable(DATA.shape), WEIGHTS[fidelity] / 3
    blurred = u @ conic.matrix_of(lambda x: ndimage.convolve(x, KERNEL, mode=mode), SPACE)
    energy = conic.fidelity(fidelity, blurred - DATA) + conic.total_variation("s1", u, SPACE, weight)
    options = {"boundary": boundary, "fidelity": fidelity, "bounds": bounds, "tol": TOL}
    results = [ctv.deblur(IMAGE, KERNEL, weight, backend=backend, **options)]
    if backend == "fused":
        results.append(ctv.deblur(IMAGE, KERNEL, weight, solver="splitting", **options | {"tol": 1e-4}))
    assert_minimises(results, energy, u, bounds)


@pytest.mark.parametrize("fidelity", WEIGHTS)
def test_deblurring_a_frame_of_a_larger_scene(fidelity):
    wide, frame, weight = (7, 9), np.s_[..., :-1, 1:-1], WEIGHTS[fidelity] / 3
    u = cp.Variable((3, 7 * 9))
    blurred = u @ conic.matrix_of(lambda x: ndimage.convolve(x, KERNEL, mode="constant", cval=np.nan)[frame], wide)
    energy = conic.fidelity(fidelity, blurred - DATA) + conic.total_variation("l221", u, wide, weight)
    options = {"norm": "l221", "fidelity": fidelity, "tol": TOL}
    scene = ctv.reconstruct(IMAGE, Blur(KERNEL), weight, shape=(1, 3, *wide), **options)
    assert_minimises([scene], energy, u)
    torch.testing.assert_close(ctv.deblur(IMAGE, KERNEL, weight, **options), scene[frame], atol=1e-3, rtol=0)


@pytest.mark.parametrize("fidelity", WEIGHTS)
@pytest.mark.parametrize("bounds", [None, (0.3, 0.6)])
def test_any_forward_model(fidelity, bounds):
    matrix = torch.randn(42, 25, dtype=torch.float64) / 5
    data, u, weight = IMAGE.flatten(2) @ matrix, cp.Variable(DATA.shape), WEIGHTS[fidelity] / 3
    energy = conic.fidelity(fidelity, u @ matrix.numpy() - data[0].numpy())
    energy += conic.total_variation("s1", u, SPACE, weight)
    physics = types.SimpleNamespace(
        A=lambda x: x.flatten(2) @ matrix, A_adjoint=lambda y: (y @ matrix.T).unflatten(2, SPACE)
    )
    options = {"shape": IMAGE.shape, "fidelity": fidelity, "bounds": bounds, "tol": TOL}
    results = [ctv.reconstruct(data, forward, weight, **options) for forward in (physics, physics.A)]
    assert_minimises(results, energy, u, bounds)


@pytest.mark.parametrize("norm", ["l111", "l221", "linf21", "l2inf1_dcp", "s1", "sinf"])
@pytest.mark.parametrize("fidelity", ["l2", "l1"])
def test_complex_images(norm, fidelity):
    image, weight = torch.randn(1, 2, 3, 4, dtype=torch.complex128), 0.5
    u = cp.Variable((2, 12), complex=True)
    energy = conic.fidelity(fidelity, u - image[0].flatten(1).numpy()) + conic.total_variation(norm, u, (3, 4), weight)
    assert_minimises([ctv.denoise(image, weight, norm=norm, fidelity=fidelity, tol=TOL)], energy, u)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_undersampled_fourier_data(dtype):
    kept = torch.rand(SPACE) < 0.5
    kept[0, 0] = True
    data = torch.fft.fft2(IMAGE, norm="ortho")[..., kept]
    u = cp.Variable(DATA.shape, complex=dtype.is_complex)
    spectrum = u @ conic.matrix_of(lambda x: np.fft.fft2(x, norm="ortho")[kept], SPACE)
    energy = conic.fidelity("l2", spectrum - data[0].numpy()) + conic.total_variation("l221", u, SPACE, 0.03)
    options = {"shape": IMAGE.shape, "dtype": dtype, "norm": "l221", "tol": TOL}
    result = ctv.reconstruct(data, lambda x: torch.fft.fft2(x, norm="ortho")[..., kept], 0.03, **options)
    assert result.dtype == dtype
    assert_minimises([result], energy, u)


@pytest.mark.parametrize("fidelity", ["l2", "l1"])
@pytest.mark.parametrize("bounds", [None, (0.3, 0.6)])
def test_opponent_colours_leave_the_fidelity_and_bounds_in_rgb(fidelity, bounds):
    u, weight = cp.Variable(DATA.shape), WEIGHTS[fidelity]
    energy = conic.fidelity(fidelity, u - DATA)
    energy += conic.total_variation("s1", np.array(OPPONENT) @ u, SPACE, OPPONENT_GAIN * weight)
    options = {"color_space": "opponent", "fidelity": fidelity, "bounds": bounds, "tol": TOL}
    assert_minimises([ctv.denoise(IMAGE, weight, backend=name, **options) for name in BACKENDS], energy, u, bounds)


@pytest.mark.parametrize("norm", ["l221", "linf11", "s1"])
@pytest.mark.parametrize("make", [lambda x: NonlocalGradient(x, neighbors=3), lambda x: StructureTensor()])
def test_other_operators(norm, make):
    image = IMAGE[:, :2, :3, :4]
    operator, u = make(image), cp.Variable(image.numel())
    columns = torch.stack([operator(unit.reshape(image.shape))[0] for unit in torch.eye(image.numel()).double()], -1)
    jacobian = [[entry.flatten(0, 1).numpy() @ u for entry in row] for row in columns]
    energy = cp.sum_squares(u - image.numpy().ravel()) / 2 + conic.collaborative_norm(norm, jacobian, 0.05)
    assert_minimises([ctv.denoise(image, 0.05, norm=norm, operator=operator, tol=1e-4)], energy, u)


@pytest.mark.parametrize("name", SINGULAR_VECTORS)
@pytest.mark.parametrize("norm", SINGULAR_VECTORS)
def test_denoising_only_scales_a_singular_vector_of_its_own_norm(name, norm):
    image = SINGULAR_VECTORS[name]
    error = abs(ctv.denoise(image, 0.3, norm=norm, tol=1e-5) - 0.7 * image).max()
    assert error < 1e-4 if name == norm else error > 1e-2
