"""Results and gradients are those of tensor operations, on sizes that nothing divides and on flat regions."""

import pytest
import torch

import ctv_torch as ctv
from tests.helpers import FUSED, grid, layer_results, weight_map

pytestmark = pytest.mark.usefixtures("unchecked")
BACKENDS = ("triton", "torch")


def patchy(*shape, dtype=torch.float32):
    image = torch.rand(shape, dtype=dtype)
    image[..., :3, :4] = 0.5
    return image


def assert_agree(results, launches, kernel, tolerance=1e-4):
    assert kernel in launches
    for found, expected in zip(*results, strict=True):
        torch.testing.assert_close(
            found, expected, rtol=0, atol=tolerance * max(float(expected.detach().abs().max()), 1)
        )


def with_gradients(make, *inputs, **arguments):
    """A layer's result and the gradients by its inputs and parameters, on each back end."""
    results = []
    for backend in BACKENDS:
        layer, leaves = make(backend), [x.clone().requires_grad_() for x in inputs]
        result = layer(*leaves, **arguments)
        direction = torch.arange(result.numel()).to(result).cos().reshape(result.shape)
        wanted = [*leaves, *layer.parameters()]
        results.append([result, *torch.autograd.grad(result, wanted, direction, materialize_grads=True)])
    return results


def few(*names):
    return lambda *case: case in names


@pytest.mark.parametrize(
    ("norm", "space"),
    grid(FUSED, [(7, 9), (3, 5, 5)], quick=few(("s1", (7, 9)), ("linf11", (7, 9)), ("l221", (3, 5, 5)))),
)
def test_every_norm(norm, space, launches):
    options = {"norm": norm, "iterations": 3, "learn": ("steps",), "spatial_dims": len(space)}
    results = layer_results(patchy(1, 3, *space), weight_map(1, *space), backends=BACKENDS, **options)
    assert_agree(results, launches, "reverse_ascend")


@pytest.mark.parametrize(
    ("solver", "regularizer", "shape"),
    grid(["pdhg", "fista", "chambolle"], ["tv", "huber"], [(2, 2, 11, 13), (1, 1, 1, 7), (1, 4, 5, 1)]),
)
def test_every_solver(solver, regularizer, shape, launches):
    regularizer = "tv" if solver == "chambolle" else regularizer
    options = {"norm": "l221", "solver": solver, "regularizer": regularizer, "iterations": 3, "learn": ("steps",)}
    results = layer_results(patchy(*shape), torch.tensor(0.1), backends=BACKENDS, spacing=(1, 2), **options)
    assert_agree(results, launches, "reverse_descend")


@pytest.mark.parametrize("regularizer", ["tv", "huber"])
def test_implicit_gradients(regularizer, launches):
    options = {"norm": "l211", "iterations": 4, "learn": (), "backward": "implicit", "regularizer": regularizer}
    results = layer_results(patchy(1, 2, 7, 9), weight_map(1, 7, 9), backends=BACKENDS, **options)
    assert_agree(results, launches, "ascend_linearised")


@pytest.mark.parametrize(("scale", "dtype"), [(1e-12, torch.float32), (6e4, torch.float32), (1, torch.float64)])
def test_any_units(scale, dtype, launches):
    image = patchy(1, 3, 5, 7, dtype=dtype)
    results = [[ctv.denoise(image * scale, 0.1 * scale, tol=0, max_iter=3, backend=x) / scale] for x in BACKENDS]
    assert_agree(results, launches, "descend", 1e3 * torch.finfo(dtype).eps)


@pytest.mark.parametrize(
    ("solver", "regularizer"),
    grid(["auto", "fista", "chambolle"], ["tv"], quick=few(("fista", "tv")))
    + grid(["linear-pdhg"], ["huber"], quick=few()),
)
def test_solving_to_a_tolerance(solver, regularizer, launches):
    image, options = patchy(2, 1, 5, 7), {"norm": "l221", "solver": solver, "regularizer": regularizer, "tol": 1e-2}
    results = []
    for backend in BACKENDS:
        weight = torch.tensor([0.01, 0.1], requires_grad=True)
        result = ctv.denoise(image, weight, backend=backend, **options)
        results.append([result, *torch.autograd.grad(result.square().sum(), weight)])
    assert_agree(results, launches, "ascend")


@pytest.mark.parametrize(
    ("norm", "regularizer"), grid(FUSED, ["tv", "huber"], quick=few(("s1", "tv"), ("l221", "huber")))
)
def test_the_loss(norm, regularizer, launches):
    results = with_gradients(
        lambda x: ctv.nn.CTVLoss(norm=norm, regularizer=regularizer, backend=x), patchy(2, 3, 5, 7)
    )
    assert_agree(results, launches, "reverse_measure")


@pytest.mark.parametrize(("norm", "derivatives"), grid(FUSED, [2, 3], quick=few(("sinf", 2), ("l111", 3))))
def test_the_prox_of_a_norm(norm, derivatives, launches):
    field = patchy(1, 3, derivatives, 5, 7) - 0.5
    assert_agree(
        with_gradients(lambda x: ctv.nn.NormProx(0.2, norm=norm, backend=x), field), launches, "reverse_project"
    )


@pytest.mark.parametrize(("regularizer", "kernel"), [("tv", "ascend"), ("huber", "ascend"), ("tgv", "project")])
def test_the_regularisers_half_of_an_inverse_problem(regularizer, kernel, launches):
    blur, options = (
        ctv.operators.Blur(torch.ones(3, 3) / 9, boundary="reflect"),
        {"norm": "l221", "regularizer": regularizer},
    )
    image = patchy(1, 2, 7, 9)
    results = with_gradients(lambda x: ctv.nn.CTVReconstructor(iterations=3, backend=x, **options), image, forward=blur)
    assert_agree(results, launches, f"reverse_{kernel}")
    solutions = [
        ctv.solve(ctv.Problem(image, 0.05, forward=blur, **options), tol=0, max_iter=3, backend=x) for x in BACKENDS
    ]
    assert_agree([[x.image] for x in solutions], launches, kernel)
    assert "only a part of each step" in str(solutions[0].plan)


def test_second_derivatives(launches):
    image, results = patchy(1, 2, 5, 7).requires_grad_(), []
    for backend in BACKENDS:
        denoised = ctv.nn.CTVDenoiser(norm="l221", iterations=2, backend=backend)(image)
        loss = ctv.nn.CTVLoss(norm="l221", regularizer="huber", backend=backend)(denoised)
        (gradient,) = torch.autograd.grad(loss, image, create_graph=True)
        results.append(torch.autograd.grad(gradient.square().sum(), image))
    assert_agree(results, launches, "measure")


def test_a_tape_with_checkpoints_gives_the_same_gradients(monkeypatch):
    def results():
        torch.manual_seed(0)
        options = {"norm": "l221", "solver": "fista", "iterations": 5, "learn": ("steps",)}
        return layer_results(patchy(1, 1, 5, 7), torch.tensor(0.1), backends=["triton"], **options)[0]

    expected = results()
    monkeypatch.setattr("ctv_torch.backends.triton.iterations._TAPE_BYTES", 0)
    assert all(map(torch.equal, results(), expected))
