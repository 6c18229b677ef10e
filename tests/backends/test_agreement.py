"""The fused back end against the torch one."""

import itertools

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctv_torch as ctv
from ctv_torch.backends.cpu import backward, threads
from tests.helpers import FUSED, SOLVERS, layer_results, weight_map

CASES = [
    (norm, channels, SOLVERS[(i + j) % len(SOLVERS)], (i // 2 + j) % 2 == 0)
    for (i, norm), (j, channels) in itertools.product(enumerate(FUSED), enumerate((1, 3, 4, 31)))
]


@pytest.mark.parametrize(
    ("norm", "channels", "solver", "mapped", "space"),
    [
        *[(*case, (257, 389) if case[1] < 4 else (97, 131)) for case in CASES],
        *[pytest.param(*case, (257, 389), marks=pytest.mark.exhaustive) for case in CASES if case[1] >= 4],
    ],
    ids=str,
)
def test_results_agree_on_any_number_of_threads(norm, channels, solver, mapped, space):
    image = torch.rand(1, channels, *space)
    weight = weight_map(1, *space) if mapped else 0.15
    options = {"norm": norm, "solver": solver, "tol": 0, "max_iter": 17}
    expected = ctv.denoise(image, weight, backend="torch", **options)
    for count in (1, 2, 3):
        torch.set_num_threads(count)
        torch.testing.assert_close(ctv.denoise(image, weight, backend="fused", **options), expected, rtol=0, atol=1e-5)


@given(
    height=st.sampled_from([1, 2, 33, 49, 50, 131]),
    width=st.sampled_from([1, 2, 15, 16, 17, 33, 64, 65, 900, 1111]),
    channels=st.sampled_from([1, 2, 3, 6]),
    order=st.permutations(range(4)),
    count=st.integers(1, 5),
    iterations=st.sampled_from([0, 1, 15, 16, 31]),
)
def test_any_size_strides_and_tiling(height, width, channels, order, count, iterations):
    torch.set_num_threads(count)
    data = torch.rand(2, channels, height, width).permute(*order).contiguous().permute(*torch.tensor(order).argsort())
    problem = ctv.Problem(data, torch.tensor([0.05, 2]), norm="l221", spacing=(0.7, 1.5))
    fused, plain = (ctv.solve(problem, tol=0, max_iter=iterations, backend=b) for b in ("fused", "torch"))
    torch.testing.assert_close((fused.image, fused.dual), (plain.image, plain.dual), rtol=0, atol=1e-5)
    torch.testing.assert_close(fused.gap, plain.gap, rtol=1e-3, atol=1e-8 * data.numel())


def test_halos_are_exact_not_merely_close():
    """In float64, an error that had crossed a whole halo would still show."""
    data = torch.rand(1, 3, 120, 900, dtype=torch.float64)
    torch.set_num_threads(5)
    problem = ctv.Problem(data, 50, norm="l221")
    fused, plain = (ctv.solve(problem, solver="fista", tol=0, max_iter=45, backend=b) for b in ("fused", "torch"))
    torch.testing.assert_close(fused.image, plain.image, rtol=0, atol=1e-13)


def test_the_thread_pool_stands_in_for_openmp(monkeypatch):
    image = torch.rand(3, 200, 100)
    expected = ctv.denoise(image, 0.1, tol=0, max_iter=40)
    monkeypatch.setattr(threads, "team", lambda process: threads._run_in_pool)
    torch.set_num_threads(3)
    assert torch.equal(ctv.denoise(image, 0.1, tol=0, max_iter=40), expected)


@pytest.mark.parametrize(
    ("norm", "channels", "solver", "mapped"),
    [pytest.param(*case, marks=[] if case[1] == 3 else pytest.mark.exhaustive) for case in CASES if case[1] > 1],
)
@pytest.mark.parametrize(
    "how", [{"learn": ("steps",)}, {"learn": (), "backward": "implicit"}], ids=["unrolled", "implicit"]
)
def test_gradients_agree(norm, channels, solver, mapped, how):
    data = 40 * torch.rand(2, channels, 9, 21, dtype=torch.float64)
    weight = 40 * (weight_map(2, 9, 21) if mapped else torch.tensor([0.1, 0.3])).double()
    torch.testing.assert_close(
        *layer_results(data, weight, norm=norm, solver=solver, iterations=8, **how), rtol=0, atol=1e-6
    )


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(
    "how", [{"learn": ("steps",)}, {"learn": (), "backward": "implicit"}], ids=["unrolled", "implicit"]
)
def test_gradients_agree_across_tiles(solver, how):
    torch.set_num_threads(3)
    data, weight = torch.rand(1, 3, 70, 450, dtype=torch.float64), 10 * weight_map(1, 70, 450, dtype=torch.float64)
    results = layer_results(data, weight, norm="l221", solver=solver, iterations=21, **how)
    torch.testing.assert_close(*results, rtol=1e-10, atol=1e-11)


def test_gradients_agree_through_nested_checkpoints(monkeypatch):
    monkeypatch.setattr(backward, "_TAPE_BYTES", 0)
    monkeypatch.setattr(backward, "_MOST_CHECKPOINTS", 3)
    data = torch.rand(5, 3, 80, 90, dtype=torch.float64)
    results = layer_results(data, torch.tensor(0.2).double(), norm="channelwise", iterations=31, learn=("steps",))
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("norm", FUSED)
@pytest.mark.parametrize("weight", [0.0, 0.07])
def test_gradients_agree_on_flat_and_grey_images(norm, weight):
    data = torch.rand(1, 1, 8, 9, dtype=torch.float64).repeat(1, 3, 1, 1)
    data[..., :4, :] = 0.5
    results = layer_results(data, torch.full((8, 9), weight).double(), norm=norm, iterations=5, learn=())
    torch.testing.assert_close(*results, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("space", "norm", "layout"),
    [
        ((6, 7), "s1", torch.contiguous_format),
        ((6, 7), "s1", torch.channels_last),
        ((3, 4, 5), "l221", torch.channels_last_3d),
    ],
)
def test_every_operator_passes_opcheck(space, norm, layout):
    data, steps = torch.rand(2, 3, *space).contiguous(memory_format=layout), torch.tensor([[0.1, 0.0, 1.0, 1.2]] * 4)
    weight, spacing = weight_map(2, *space), (1.0, 2.0, 1.5)[: len(space)]
    penalty, color = (norm, "WeightedNorm", 0.0), torch.rand(3, 3) if layout == torch.channels_last else None
    problem = (data, weight, steps, *penalty, "momentum", spacing, color)
    image, dual = torch.ops.ctv.iterate_with_dual(*problem)
    ascent = [dual, data, torch.full([1] * data.ndim, 0.1), weight]
    calls = {
        "iterate": problem,
        "iterate_with_dual": problem,
        "unrolled_backward": (*problem, torch.rand_like(data), True),
        "implicit_backward": (*problem, image, dual, torch.rand_like(data)),
        "project": ([dual, weight.unsqueeze(1)], norm),
        "project_backward": ([dual, weight.unsqueeze(1)], [dual], norm),
        "measure": ([data, weight], *penalty, spacing),
        "measure_backward": ([data, weight], [torch.rand(2)], *penalty, spacing),
        "ascend": (ascent, *penalty, spacing),
        "ascend_backward": (ascent, [dual, data], *penalty, spacing),
    }
    registered = {name for name in torch._C._dispatch_get_all_op_names() if name.startswith("ctv::")}
    assert registered == {f"ctv::{name}" for name in calls}
    for name, arguments in calls.items():
        assert set(torch.library.opcheck(getattr(torch.ops.ctv, name), arguments).values()) == {"SUCCESS"}
