"""Whole fused iterations beyond the real gradient: complex images, colour, guides, gaps and the `_dpc` norms."""

import pytest
import torch

import ctv_torch as ctv
from tests.helpers import FUSED, SOLVERS, as_function, grid, layer_results, perturbed, weight_map

DOUBLE, COMPLEX = torch.float64, torch.complex128
TOTALS = ("l112_dpc", "l212_dpc")
WAYS = {"unrolled": {"learn": ("steps",)}, "implicit": {"learn": (), "backward": "implicit"}}


def assert_solutions_agree(data, weight, iterations=17, solver="auto", **options):
    problem, tolerance = ctv.Problem(data, weight, **options), 1e-11 if data.real.dtype == DOUBLE else 1e-5
    fused, plain = (
        ctv.solve(problem, solver=solver, tol=0, max_iter=iterations, backend=x) for x in ("fused", "torch")
    )
    assert fused.plan.reasons == tuple(x for x in plain.plan.reasons if "asked for" not in x)
    torch.testing.assert_close((fused.image, fused.dual), (plain.image, plain.dual), rtol=0, atol=tolerance)
    if plain.gap is not None:
        torch.testing.assert_close(fused.gap, plain.gap, rtol=1e-3, atol=1e-8 * data.numel(), equal_nan=True)


@pytest.mark.parametrize(("norm", "channels"), grid(FUSED, (3, 1, 6)))
def test_complex_images(norm, channels):
    torch.set_num_threads(2)
    assert_solutions_agree(torch.rand(1, channels, 71, 37, dtype=torch.complex64), weight_map(1, 71, 37), norm=norm)


@pytest.mark.parametrize("options", [{"fidelity": "l1"}, {"fidelity": "l21"}, {"regularizer": "tgv"}], ids=str)
def test_complex_images_with_other_parts_and_layouts(options):
    data = torch.rand(2, 3, 9, 21, dtype=COMPLEX).contiguous(memory_format=torch.channels_last).conj()
    assert_solutions_agree(data, 0.4, solver="pdhg", norm="l221", **options)


@pytest.mark.parametrize(("norm", "channels"), grid(("s1", "sinf"), (3, 1, 5)))
def test_complex_volumes(norm, channels):
    assert_solutions_agree(torch.rand(1, channels, 5, 9, 21, dtype=COMPLEX), 0.1, norm=norm, spatial_dims=3)


@pytest.mark.parametrize(("norm", "solver", "way"), grid(("s1", "l221", "linf21", "l111"), SOLVERS, WAYS))
def test_gradients_of_complex_images(norm, solver, way):
    data, weight = torch.rand(2, 3, 9, 21, dtype=COMPLEX), weight_map(2, 9, 21, dtype=DOUBLE)
    results = []
    for backend in ("fused", "torch"):
        layer = ctv.nn.CTVDenoiser(norm=norm, solver=solver, iterations=8, backend=backend, **WAYS[way]).double()
        inputs = [data.clone().requires_grad_(), weight.clone().requires_grad_()]
        result = layer(*inputs)
        results.append([result, *torch.autograd.grad(result, [*inputs, *layer.parameters()], data.flip(-1))])
    torch.testing.assert_close(*results, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("norm", "solver", "channels", "backward"), grid(("s1", "l221", "l111"), SOLVERS, (3, 1, 4, 6), WAYS)
)
def test_a_learned_colour_transform(norm, solver, channels, backward):
    torch.set_num_threads(3)
    data, results = 40 * torch.rand(2, channels, 70, 21, dtype=DOUBLE), []
    for backend in ("fused", "torch"):
        torch.manual_seed(1)
        options = {"norm": norm, "solver": solver, "channels": channels, "backward": backward, "backend": backend}
        layer = perturbed(ctv.nn.CTVDenoiser(4, iterations=9, learn=("weight", "color"), **options).double())
        result = layer(x := data.clone().requires_grad_())
        results.append([result, *torch.autograd.grad(result, [x, *layer.parameters()], data.flip(-1) / 40 - 0.5)])
    torch.testing.assert_close(*results, rtol=1e-7, atol=1e-6)


def test_the_colour_gradient_against_finite_differences():
    layer = ctv.nn.CTVDenoiser(norm="l221", iterations=4, learn=("color",), channels=3, backend="fused")
    function, parameters = as_function(perturbed(layer.double()))
    data = torch.rand(1, 3, 5, 6, dtype=DOUBLE)
    assert torch.autograd.gradcheck(lambda *xs: function(data, *xs), parameters)


@pytest.mark.parametrize("backward", WAYS)
def test_gradients_in_the_opponent_space(backward):
    data, results = torch.rand(1, 3, 9, 21, dtype=DOUBLE, requires_grad=True), []
    for backend in ("fused", "torch"):
        result = ctv.denoise(data, 0.1, color_space="opponent", tol=0, max_iter=20, backward=backward, backend=backend)
        results.append(torch.autograd.grad(result, data, data.flip(-1)))
    torch.testing.assert_close(*results)


@pytest.mark.parametrize(
    ("space", "channels", "options"),
    [
        ((120, 900), 3, {"norm": "l221"}),
        ((9, 21), 6, {}),
        ((1, 1), 1, {}),
        ((9, 21), 3, {"regularizer": "tgv", "solver": "pdhg"}),
        ((21, 5, 6), 2, {"norm": "l221", "spatial_dims": 3}),
    ],
    ids=str,
)
def test_a_guided_gradient(space, channels, options):
    torch.set_num_threads(3)
    guided = ctv.operators.GuidedGradient(torch.rand(1, 2, *space))
    assert_solutions_agree(torch.rand(1, channels, *space, dtype=DOUBLE), 0.3, operator=guided, **options)


@pytest.mark.parametrize(
    "options", [{}, {"norm": "l111", "color_space": "opponent"}, {"regularizer": "tgv", "solver": "pdhg"}], ids=str
)
def test_gaps(options):
    data, missing = torch.rand(2, 3, 9, 21, dtype=DOUBLE), torch.rand(2, 3, 9, 21) < 0.2
    results = [
        ctv.denoise(data, 0.2, missing=missing, tol=0, max_iter=17, backend=x, **options) for x in ("fused", "torch")
    ]
    torch.testing.assert_close(*results, rtol=0, atol=1e-11)


@pytest.mark.parametrize(
    ("norm", "solver", "weight", "dtype"),
    grid(TOTALS, SOLVERS, (0.1, 0, 30, 0.002), (torch.float32, DOUBLE, COMPLEX)),
    ids=str,
)
def test_the_dpc_norms(norm, solver, weight, dtype):
    torch.set_num_threads(4)
    data = torch.rand(2, 3, 75, 37, dtype=dtype) * torch.tensor([[1, 0.1, 0.5], [0.4, 0, 1]])[..., None, None]
    assert_solutions_agree(data, weight, solver=solver, norm=norm)


def test_a_dpc_norm_on_a_volume_within_bounds():
    data = torch.rand(1, 7, 4, 5, 9, dtype=DOUBLE)
    assert_solutions_agree(data, 0.2, norm="l212_dpc", spatial_dims=3, spacing=(2, 1, 1), bounds=(0.3, 0.6))


@pytest.mark.parametrize(("norm", "way"), grid(TOTALS, WAYS))
def test_gradients_with_the_dpc_norms(norm, way):
    data, weight = torch.rand(2, 3, 9, 21, dtype=DOUBLE), torch.tensor([0.1, 0.3], dtype=DOUBLE)
    torch.testing.assert_close(*layer_results(data, weight, norm=norm, iterations=8, **WAYS[way]), rtol=0, atol=1e-7)
