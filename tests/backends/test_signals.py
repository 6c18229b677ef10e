"""Signals: the exact solver for scalar ones, and the kernels for coupled channels."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctv_torch as ctv
from tests import conic
from tests.helpers import FUSED, grid, layer_results, run_python, weight_map

EXACT = ctv.Plan("taut-string", "fused")
SEPARABLE = ("l111", "l211_dcp", "linf11_dcp", "l121", "l1inf1")
TIME, RANDOM = np.linspace(0, 1, 30_000), np.random.default_rng(0)
#: The smooth ones take quadratic time in Condat's method.
SIGNALS = {
    "steps": RANDOM.normal(size=150).repeat(200) + RANDOM.normal(size=30_000),
    "walk": RANDOM.normal(size=30_000).cumsum() / 30,
    "ramp": TIME,
    "sine": np.sin(20 * TIME),
    "quantised sine": np.round(50 * np.sin(20 * TIME)),
    "offset": 1000 + TIME**2 + 0.01 * RANDOM.normal(size=30_000),
}


def denoise(signal, weight, **options):
    return ctv.denoise(signal, weight, spatial_dims=1, channel_axis=None, **options)


def assert_optimal(signal, result, weight, tolerance):
    """The optimality conditions: the dual variable is feasible, ends at zero, and has the sign of each jump."""
    dual, jumps, weight = np.cumsum(result - signal), np.diff(result), np.broadcast_to(weight, signal.shape)[:-1]
    assert abs(dual[-1]) <= tolerance
    assert (abs(dual[:-1]) <= weight + tolerance).all()
    assert (abs(dual[:-1] - weight * np.sign(jumps))[abs(jumps) > 1e-11] <= tolerance).all()


@pytest.mark.parametrize("name", SIGNALS)
def test_long_signals_are_exact_at_any_weight(name):
    signal = SIGNALS[name]
    uneven = np.random.default_rng(1).choice([0, 1, 1e30], len(signal), p=[0.0002, 0.9, 0.0998])
    for weight in (1e-4, 0.1, 3, 500, 1e4, 1e300, 3 * uneven, 500 * uneven * (1 + TIME)):
        assert_optimal(signal, denoise(signal, weight), weight, 1e-6)
    single = signal.astype(np.float32)
    for weight in (0.125, 500):
        np.testing.assert_array_equal(denoise(single, weight), denoise(single.astype(float), weight).astype(np.float32))


@given(st.lists(st.tuples(st.integers(-3, 3), st.sampled_from([0, 0.5, 1, 2, 40])), min_size=2, max_size=60))
def test_short_signals_with_ties_and_zero_weights(samples):
    signal, weights = np.array(samples, float).T
    for weight in (weights, weights[0]):
        assert_optimal(signal, denoise(signal, weight), weight, 1e-10)


def test_ties_and_zero_weights_after_the_scan_gives_up():
    random = np.random.default_rng(2)
    signal = np.concatenate([TIME[:3000], random.integers(-3, 4, 5000)])
    weight = np.concatenate([np.ones(3000), random.choice([0, 0.5, 1, 2, 40], 5000)])
    assert_optimal(signal, denoise(signal, weight), weight, 1e-9)


def test_against_cvxpy_with_a_map_bounds_and_a_spacing():
    signal, weight, u = SIGNALS["steps"][170:230], weight_map(1, 60).numpy().ravel() * 5, cp.Variable(60)
    penalty = weight[:-1] @ cp.abs(cp.diff(u)) / 0.5
    conic.minimise(cp.sum_squares(u - signal) / 2 + penalty, [u >= -0.4, u <= 0.2])
    np.testing.assert_allclose(denoise(signal, weight, spacing=0.5, bounds=(-0.4, 0.2)), u.value, atol=1e-6)


@pytest.mark.parametrize("norm", ctv.NORMS)
def test_the_plan_is_exact_wherever_the_norm_separates(norm):
    data, weight = torch.randn(2, 3, 9, dtype=torch.float64), torch.tensor([0.2, 0.6])
    for channels in (1, 3):
        problem = ctv.Problem(data[:, :channels], weight, norm=norm, spatial_dims=1)
        if channels > 1 and norm not in SEPARABLE:
            assert "taut-string needs one channel" in str(ctv.solve(problem, backend="torch", tol=0.1).plan.reasons)
            continue
        found, expected = ctv.solve(problem), ctv.solve(problem, backend="torch", tol=1e-6)
        assert (found.plan, found.converged.all(), found.iterations.max()) == (EXACT, True, 0)
        torch.testing.assert_close(found.image, expected.image, atol=1e-5, rtol=0)


@pytest.mark.parametrize(
    ("space", "spacing"), [((17,), (2,)), ((1, 17), (1, 3)), ((17, 1), None), ((4, 17, 3), (math.inf, 0.5, math.inf))]
)
def test_any_one_axis_with_its_dual_variable(space, spacing):
    data, weight = torch.randn(2, 3, *space, dtype=torch.float64), weight_map(2, *space, dtype=torch.float64)
    grid = {"spatial_dims": len(space), "spacing": spacing}
    problem = ctv.Problem(data, weight, norm="channelwise", **grid)
    found = ctv.solve(problem, backend="fused")
    assert found.plan == EXACT
    torch.testing.assert_close(found.image, data + ctv.divergence(found.dual, **grid))
    torch.testing.assert_close(found.image, ctv.solve(problem, solver="pdhg", tol=1e-6).image, atol=1e-4, rtol=0)
    assert ctv.solve(problem, solver="pdhg", start=found).iterations.max() == 0


def test_gaps_cut_a_signal_into_parts():
    signal = SIGNALS["steps"].copy()
    signal[9000:9003] = np.nan
    expected = np.concatenate([denoise(signal[:9000], 500), signal[9000:9003], denoise(signal[9003:], 500)])
    np.testing.assert_allclose(denoise(signal, 500, missing="nan"), expected, atol=1e-12)


def test_what_asks_for_iterations_gets_them():
    problem = ctv.Problem(torch.randn(1, 1, 50), 1, spatial_dims=1)
    assert ctv.solve(problem, tol=0, max_iter=7).iterations == 7
    assert ctv.solve(problem, solver="pdhg").plan == ctv.Plan("accelerated-pdhg", "fused")
    assert "taut-string runs only on the fused back end" in str(ctv.solve(problem, backend="torch").plan)


def test_what_needs_no_change_comes_back_exactly_and_nan_is_refused():
    signal = np.float32(SIGNALS["offset"])
    np.testing.assert_array_equal(denoise(signal, 0), signal)
    np.testing.assert_array_equal(denoise(np.full(999, 0.1), 5), np.full(999, 0.1))
    with pytest.raises(ValueError, match="NaN"):
        denoise(np.array([0, np.nan, 1]), 1)


@pytest.mark.parametrize("shape", [(), (2,), (1, 1, 14)], ids=["number", "per sample", "map"])
def test_derivatives_against_finite_differences(shape):
    data = torch.randn(2, 2, 14, dtype=torch.float64, requires_grad=True)
    weight = (0.1 + torch.rand(shape, dtype=torch.float64)).requires_grad_()
    options = {"norm": "l111", "spatial_dims": 1, "spacing": 2, "bounds": (-0.5, None)}
    for solve in (lambda *xs: ctv.denoise(*xs, **options), lambda *xs: ctv.solve(ctv.Problem(*xs, **options)).image):
        assert torch.autograd.gradcheck(solve, (data, weight), fast_mode=True)
        assert torch.autograd.gradgradcheck(lambda *xs, f=solve: f(*xs) ** 2, (data, weight), fast_mode=True)


def test_gradients_agree_with_the_torch_back_end_even_at_weight_zero():
    inputs = torch.randn(2, 1, 20, dtype=torch.float64), weight_map(2, 20, dtype=torch.float64) * 3
    direction, results = torch.randn_like(inputs[0]), []
    for backend in ("fused", "torch"):
        data, weight = (x.clone().requires_grad_() for x in inputs)
        result = ctv.denoise(data, weight, spatial_dims=1, tol=1e-8, backend=backend)
        results.append([result, *torch.autograd.grad(result, (data, weight), direction)])
    torch.testing.assert_close(*results, atol=1e-5, rtol=0)


def test_the_gradient_on_a_long_piece_is_its_mean():
    data, direction = torch.randn(100_000, requires_grad=True), torch.rand(100_000)
    (gradient,) = torch.autograd.grad(denoise(data, 1e5), data, direction)
    torch.testing.assert_close(gradient, direction.double().mean().float().expand(100_000))


def test_threads_and_layouts_change_nothing():
    data, weight = torch.randn(3, 300, 101), weight_map(3, 101)
    expected = ctv.denoise(data, weight, norm="l111", spatial_dims=1)
    torch.set_num_threads(2)
    torch.testing.assert_close(ctv.denoise(data.mT.contiguous().mT, weight, norm="l111", spatial_dims=1), expected)
    assert torch.equal(denoise(data[2, 299], weight[2, 0]), expected[2, 299])


@pytest.mark.parametrize(
    ("norm", "shape", "backward"),
    grid(["s1", "linf21", "l2inf1_dcp"], [(3, 3001), (130, 5), (2, 1)], ["unrolled", "implicit"]),
)
def test_layers_on_coupled_channels(norm, shape, backward):
    data, weight = torch.rand(2, *shape, dtype=torch.float64), weight_map(2, shape[1], dtype=torch.float64)
    found, expected = layer_results(data, weight, norm=norm, spatial_dims=1, iterations=20, backward=backward, learn=())
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(
    "parts",
    [
        {},
        {"regularizer": "tgv"},
        {"fidelity": "l1", "bounds": (0.1, 0.9), "spacing": 2},
        {"norm": "l212_dpc"},
        *[pytest.param({"norm": norm}, marks=pytest.mark.exhaustive) for norm in FUSED],
    ],
    ids=str,
)
def test_whole_iterations_on_coupled_channels(parts):
    problem = ctv.Problem(torch.rand(2, 3, 2500), torch.tensor([0.1, 0.4]), spatial_dims=1, **parts)
    found, expected = (ctv.solve(problem, tol=0, max_iter=40, backend=name) for name in ("fused", "torch"))
    assert found.plan.backend == "fused"
    assert "only a part" not in str(found.plan)
    torch.testing.assert_close(found.image, expected.image, atol=1e-5, rtol=0)


def test_without_a_compiler_a_signal_is_iterated_on(tmp_path):
    code = """
        import warnings, torch, ctv_torch as ctv
        with warnings.catch_warnings(record=True, action="always") as seen:
            solution = ctv.solve(ctv.Problem(torch.tensor([[[0.0, 1.0]]]), 0.1, spatial_dims=1))
        print(len(seen), solution.plan.backend, round(solution.image[0, 0, 0].item(), 2))
    """
    assert run_python(code, NUMBA_DISABLE_JIT="1", CTV_CACHE_DIR=str(tmp_path)) == "1 torch 0.1"
