"""Volumes on the fused back end, against the torch one, finite differences and a conic solver."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctv_torch as ctv
from ctv_torch.backends.cpu import backward, blocking
from tests import conic
from tests.helpers import FUSED, SOLVERS, assert_gradients, layer_results, weight_map

VOLUME = {"spatial_dims": 3, "spacing": (2.0, 1.0, 0.7)}
BACKWARD = {"unrolled": {"learn": ("steps",)}, "implicit": {"learn": (), "backward": "implicit"}}
#: Each norm, with channels in registers and in a loop, and each solver with and without a map.
CASES = [
    *[(norm, 3, SOLVERS[i % len(SOLVERS)], i % 2 == 0) for i, norm in enumerate(FUSED)],
    *[
        (norm, 5, SOLVERS[i % len(SOLVERS)], i % 2 == 1)
        for i, norm in enumerate(("linf21", "linfinf1", "l211", "l2inf1_dcp", "s1", "l121_dcp"))
    ],
    ("s1", 1, "pdhg", False),
    ("sinf", 1, "projected-gradient", True),
    ("linfinf1", 1, "fista", False),
]


def assert_solutions_agree(problem, atol, **options):
    fused, plain = (ctv.solve(problem, tol=0, backend=backend, **options) for backend in ("fused", "torch"))
    torch.testing.assert_close((fused.image, fused.dual), (plain.image, plain.dual), rtol=0, atol=atol)
    torch.testing.assert_close(
        fused.gap, plain.gap, rtol=100 * atol, atol=1e-3 * atol * plain.image.numel(), equal_nan=True
    )


@pytest.mark.parametrize(("norm", "channels", "solver", "mapped"), CASES)
def test_results_agree_in_single_precision(norm, channels, solver, mapped):
    weight = weight_map(2, 6, 7, 37) if mapped else torch.tensor([0.05, 0.3])
    problem = ctv.Problem(torch.rand(2, channels, 6, 7, 37), weight, norm=norm, **VOLUME)
    assert_solutions_agree(problem, 1e-5, solver=solver, max_iter=17)


@pytest.mark.parametrize(("norm", "channels", "solver", "mapped"), CASES)
@pytest.mark.parametrize("how", BACKWARD)
def test_gradients_agree(norm, channels, solver, mapped, how):
    data = 40 * torch.rand(2, channels, 3, 4, 15, dtype=torch.float64)
    weight = 40 * (weight_map(2, 3, 4, 15) if mapped else torch.tensor([0.1, 0.3])).double()
    results = layer_results(data, weight, norm=norm, solver=solver, iterations=6, **VOLUME, **BACKWARD[how])
    torch.testing.assert_close(*results, rtol=0, atol=1e-6)


@pytest.mark.parametrize("norm", FUSED)
def test_every_norm_matches_a_conic_solver(norm):
    volume = np.random.default_rng(0).random((3, 2, 3, 4))
    result = ctv.denoise(torch.from_numpy(volume), 0.12, norm=norm, backend="fused", tol=2e-5, **VOLUME)
    np.testing.assert_allclose(result, conic.denoise(norm, volume, 0.12, VOLUME["spacing"]), atol=1e-4)


@given(
    space=st.tuples(*[st.sampled_from([1, 2, 9, 17, 33])] * 3),
    channels=st.sampled_from([1, 3]),
    order=st.permutations(range(5)),
    count=st.integers(1, 5),
    iterations=st.sampled_from([0, 1, 9, 20]),
)
def test_any_size_and_strides(space, channels, order, count, iterations):
    data = torch.rand(2, channels, *space, dtype=torch.float64)
    data = data.permute(*order).contiguous().permute(*torch.tensor(order).argsort())
    problem = ctv.Problem(data, torch.tensor([0.05, 2]), norm="l221", **VOLUME)
    plain = ctv.solve(problem, tol=0, max_iter=iterations, backend="torch")
    torch.set_num_threads(count)
    fused = ctv.solve(problem, tol=0, max_iter=iterations, backend="fused")
    torch.testing.assert_close(
        *[(x.image, x.dual, x.iterations, x.gap, x.converged) for x in (fused, plain)], rtol=1e-10, atol=1e-12
    )


@pytest.mark.parametrize("how", BACKWARD)
def test_blocks_on_several_threads_change_nothing(how, monkeypatch):
    monkeypatch.setattr(backward, "_TAPE_BYTES", 0)
    data, weight = torch.rand(1, 1, 45, 41, 30, dtype=torch.float64), torch.tensor(0.4).double()
    direction = torch.randn_like(data)
    options = {"iterations": 21, **VOLUME, **BACKWARD[how]}
    expected = layer_results(data, weight, direction, ["torch"], **options)
    for count in (2, 3):
        torch.set_num_threads(count)
        results = layer_results(data, weight, direction, ["fused"], **options)
        torch.testing.assert_close(results, expected, rtol=1e-9, atol=1e-10)


@given(sizes=st.tuples(*[st.integers(2, 150)] * 3), threads=st.integers(1, 16))
def test_blocks_cover_every_position_once_and_follow_those_before_them(sizes, threads):
    height, rows, stages = sizes
    blocks = blocking.blocks(blocking.plan(1, (height, rows, 256), 16, 384, threads), 1, stages, 6144, threads)
    calls = np.zeros((height + stages - 1, rows + stages - 1), int)
    for call, (level, row, count) in enumerate(blocks.diagonals, start=1):
        for k in range(count):
            block = calls[level + k * blocks.height :, row - k * blocks.rows :][: blocks.height, : blocks.rows]
            assert block.size
            assert not block.any()
            block[:] = call
    assert (
        calls == 1 + np.add.outer(np.arange(len(calls)) // blocks.height, np.arange(calls.shape[1]) // blocks.rows)
    ).all()


@pytest.mark.parametrize("how", BACKWARD)
def test_gradients_match_finite_differences(how):
    layer = ctv.nn.CTVDenoiser(iterations=6 if how == "unrolled" else 3000, backend="fused", **VOLUME, **BACKWARD[how])
    assert_gradients(layer.double(), torch.rand(1, 1, 3, 4, 5), 0.06)


@pytest.mark.parametrize("how", BACKWARD)
@pytest.mark.parametrize(("norm", "channels"), [("s1", 3), ("sinf", 3), ("s1", 2), ("s1", 1), ("linf21", 3)])
def test_gradients_are_finite_on_flat_and_grey_volumes(norm, channels, how):
    data = torch.rand(1, 1, 4, 4, 5).repeat(1, channels, 1, 1, 1)
    data[:, :, :2] = 0.5
    ((_, by_data, *others),) = layer_results(
        data, torch.tensor(0.07), torch.ones_like(data), ["auto"], norm=norm, iterations=5, **VOLUME, **BACKWARD[how]
    )
    # Denoising keeps the sum.
    torch.testing.assert_close(by_data, torch.ones_like(data))
    assert all(gradient.isfinite().all() for gradient in others)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (0.3, 0.6)},
        {"fidelity": "l21", "forward": ctv.operators.Mask(torch.eye(4, 7, dtype=torch.bool).expand(5, 4, 7))},
        {"forward": ctv.operators.Blur(torch.ones(3, 1, 3) / 9, boundary="reflect", spatial_dims=3)},
        {"fidelity": "osv"},
    ],
    ids=["bounds", "mask", "blur", "osv"],
)
def test_other_problems_agree(options):
    problem = ctv.Problem(torch.rand(2, 3, 5, 4, 7, dtype=torch.float64), 0.1, norm="l221", **VOLUME, **options)
    assert_solutions_agree(problem, 1e-8, max_iter=20)


def test_a_warm_start_agrees_when_the_workspace_reorders_the_axes():
    data = torch.rand(1, 1, 16, 5, 3, dtype=torch.float64)
    start = ctv.solve(ctv.Problem(data, 0.3, **VOLUME), tol=0, max_iter=4, backend="torch")
    assert_solutions_agree(ctv.Problem(data, 0.2, **VOLUME), 1e-12, start=start, max_iter=4)


@pytest.mark.parametrize(("channels", "options"), [(3, {}), (1, {"beta": 0.1}), (1, {"operator": "structure-tensor"})])
def test_schatten_norms_of_several_rows_have_kernels(channels, options):
    volume, options = torch.rand(channels, 3, 4, 5), {"spatial_dims": 3, "tol": 0, "max_iter": 3, **options}
    found, expected = (ctv.denoise(volume, 0.1, backend=name, **options) for name in ("fused", "torch"))
    torch.testing.assert_close(found, expected)


def test_a_grey_volume_is_fused_by_default_and_compiles_without_a_graph_break():
    graphs, layer = [], ctv.nn.CTVDenoiser(iterations=3, spatial_dims=3).double()
    compiled = torch.compile(layer, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    data = torch.rand(2, 1, 3, 4, 5, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(compiled, data, fast_mode=True)
    assert "ctv.unrolled_backward" in graphs[0].print_readable(print_output=False)
