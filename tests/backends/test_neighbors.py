"""The kernels for nonlocal and structure-tensor operators, and the search for neighbours, against tensor operations."""

import math
import pickle

import pytest
import torch

import ctv_torch as ctv
from ctv_torch.operators import Blur, NonlocalGradient, StructureTensor, nonlocal_gradient
from tests.helpers import BACKENDS, FUSED, grid, layer_results, photograph, run_python, weight_map

OPERATORS = {"nonlocal": NonlocalGradient, "structure": lambda _: StructureTensor()}
CLOSE = {"atol": 1e-5, "rtol": 1e-5}


def assert_agreement(data, weight, solver="auto", iterations=8, whole=True, **parts):
    problem = ctv.Problem(data, weight, **parts)
    expected, found = (ctv.solve(problem, solver=solver, tol=0, max_iter=iterations, backend=x) for x in BACKENDS)
    assert found.plan.backend == "fused"
    assert ("only a part" not in str(found.plan)) == whole
    torch.testing.assert_close(found.image, expected.image, **CLOSE)
    torch.testing.assert_close(found.dual, expected.dual, **CLOSE)
    torch.testing.assert_close(found.gap, expected.gap, atol=1e-4, rtol=1e-3, equal_nan=True)


@pytest.mark.parametrize(
    ("norm", "operator"), grid(FUSED, OPERATORS, quick=lambda norm, _: norm in ("s1", "l211", "linf11_dcp"))
)
def test_each_norm(norm, operator):
    data = torch.cat([photograph(13, 37, 0.1), photograph(13, 37)[:, :1].expand(1, 3, 13, 37)])
    assert_agreement(data, weight_map(2, 13, 37), norm=norm, operator=OPERATORS[operator](data))


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize(
    "shape", [(2, 3, 1, 1), (1, 1, 1, 9), (1, 2, 7, 1), (1, 3, 2, 1100), (1, 200, 3, 5), (3, 1, 40, 8)], ids=str
)
def test_odd_sizes_and_many_channels(operator, shape):
    data = torch.rand(shape)
    assert_agreement(data, 0.02 + 0.1 * torch.rand(len(data)), operator=OPERATORS[operator](data[:1]))


@pytest.mark.parametrize(
    ("space", "options"),
    [
        ((2000,), {"radius": 3, "sigma": 2}),
        ((5, 6), {"radius": 0}),
        ((3, 20), {"radius": 4, "sigma": 2, "spacing": (2, 0.5)}),
        ((9, 4, 5), {"spacing": (1, math.inf, 2)}),
        pytest.param((3, 4, 2, 5), {}, marks=pytest.mark.exhaustive),
    ],
    ids=str,
)
def test_other_windows(space, options):
    operator = StructureTensor(spatial_dims=len(space), **options)
    assert_agreement(torch.rand(2, 1, *space), 0.1, operator=operator, spatial_dims=len(space))


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize(
    ("solver", "parts", "whole"),
    [
        ("fista", {"bounds": (0.2, 0.7)}, True),
        ("auto", {"regularizer": ctv.Huber(0.05), "norm": "l221"}, True),
        ("auto", {"fidelity": "l1"}, True),
        ("auto", {"beta": 0.1}, False),
        ("chambolle", {"norm": "l221"}, False),
        ("auto", {"terms": [ctv.Term(0.02, norm="l221")]}, False),
        ("auto", {"forward": Blur(torch.ones(2, 2) / 4, boundary="reflect")}, False),
    ],
)
def test_other_parts(operator, solver, parts, whole):
    data = photograph(11, 12, 0.1)
    assert_agreement(data, 0.1, solver, whole=whole, operator=OPERATORS[operator](data), **parts)


@pytest.mark.parametrize("operator", ["nonlocal", "structure-tensor"])
def test_whole_calls_on_any_scale_with_samples_that_stop_apart(operator):
    data, weight = photograph(10, 12, 0.1).repeat(3, 1, 1, 1), torch.tensor([0, 0.02, 0.1])
    options = {"operator": operator, "color_space": "opponent"}
    expected, found = (ctv.denoise(data, weight, backend=name, **options) for name in BACKENDS)
    torch.testing.assert_close(found, expected, **CLOSE)
    assert torch.equal(found[0], data[0])
    for scale in (2.0**-30, 2.0**36):
        torch.testing.assert_close(ctv.denoise(data * scale, weight * scale, **options) / scale, found, **CLOSE)


@pytest.mark.parametrize(
    ("operator", "backward", "options"),
    grid(OPERATORS, ["unrolled", "implicit"], [{}, {"regularizer": "huber", "learn": ["color"], "channels": 3}])
    + [pytest.param(x, "unrolled", {"norm": norm}, marks=pytest.mark.exhaustive) for x in OPERATORS for norm in FUSED],
)
def test_a_layers_gradients(operator, backward, options):
    data, weight = torch.rand(2, 3, 6, 9, dtype=torch.float64), weight_map(2, 6, 9, dtype=torch.float64)
    options = {"learn": ["steps"] * (backward == "unrolled"), "operator": OPERATORS[operator](data), **options}
    torch.testing.assert_close(*layer_results(data, weight, iterations=6, backward=backward, **options), **CLOSE)


@pytest.mark.parametrize(("operator", "backward"), grid(OPERATORS, ["implicit", "unrolled"]))
def test_a_functions_first_and_second_derivatives(operator, backward):
    inputs, results = (torch.rand(1, 3, 4, 5, dtype=torch.float64), torch.tensor(0.05, dtype=torch.float64)), []
    options = {"operator": OPERATORS[operator](inputs[0]), "backward": backward, "tol": 0, "max_iter": 5}
    for backend in BACKENDS:
        xs = [x.clone().requires_grad_() for x in inputs]
        loss = ctv.denoise(*xs, backend=backend, **options).pow(3).sum()
        first = torch.autograd.grad(loss, xs, retain_graph=True)
        by_data, _ = torch.autograd.grad(loss, xs, create_graph=True)
        results.append([*first, *torch.autograd.grad(by_data.square().sum(), xs)])
    torch.testing.assert_close(*results, **CLOSE)


@pytest.mark.parametrize("operator", ["nonlocal", "structure-tensor"])
def test_gaps(operator):
    options = {"operator": operator, "missing": torch.rand(9, 10) > 0.9, "tol": 0, "max_iter": 8}
    torch.testing.assert_close(*[ctv.denoise(photograph(9, 10, 0.1), 0.1, backend=x, **options) for x in BACKENDS])


@pytest.mark.parametrize("operator", OPERATORS)
def test_threads_change_no_digit(operator):
    data = photograph(70, 45, 0.1)
    options = {"operator": OPERATORS[operator](data), "tol": 0, "max_iter": 5}
    expected = ctv.denoise(data, 0.1, **options)
    torch.set_num_threads(3)
    assert torch.equal(ctv.denoise(data, 0.1, **options), expected)


def test_a_callbacks_solutions_keep_their_values():
    problem, seen = ctv.Problem(photograph(8, 9, 0.1), 0.1, operator="structure-tensor"), []
    ctv.solve(problem, tol=0, max_iter=6, callback=seen.append)
    assert torch.equal(seen[1].dual, ctv.solve(problem, tol=0, max_iter=2).dual)


@pytest.mark.parametrize(
    ("data", "parts", "reason"),
    [
        (torch.rand(1, 2, 5, 6, dtype=torch.complex64), {}, "on a complex image"),
        (torch.rand(1, 2, 5, 6), {"norm": "l212_dpc"}, "no kernel for norm 'l212_dpc'"),
        (torch.rand(1, 9, 5, 6), {}, "more than 8 neighbours of more than 8 channels"),
    ],
)
def test_what_is_refused_is_named(data, parts, reason):
    problem = ctv.Problem(data, 0.1, operator=NonlocalGradient(data, neighbors=9), **parts)
    plan = ctv.solve(problem, tol=0, max_iter=1).plan
    assert (plan.backend, reason in str(plan)) == ("torch", True)
    with pytest.raises(ValueError, match=reason):
        ctv.solve(problem, backend="fused")


def test_a_graph_from_an_old_pickle_has_no_radius():
    data = photograph(30, 9, 0.1)
    operator = NonlocalGradient(data)
    del operator._radius
    assert_agreement(data, 0.1, operator=pickle.loads(pickle.dumps(operator)))


def _drawing():
    image = photograph(60, 70, 0.01)
    image[..., :9, :9] = (torch.arange(9) > 4).float()
    return image


@pytest.mark.parametrize(
    ("guide", "options"),
    [
        (photograph(23, 41).double(), {}),
        (torch.cat([_drawing(), _drawing().flip(2)]), {}),
        ((photograph(20, 21) > 0.5).float(), {}),
        (torch.rand(1, 1, 3, 1500), {"neighbors": 24, "patch_size": 1, "search_radius": 2}),
        (torch.zeros(2, 3, 2, 3), {}),
    ],
    ids=["photograph", "a few ties", "many ties", "wide", "too small"],
)
def test_the_search_finds_the_neighbours_that_tensor_operations_do(guide, options, monkeypatch):
    found = NonlocalGradient(guide, **options)
    monkeypatch.setattr(nonlocal_gradient, "_by_kernels", lambda *_: None)
    expected = NonlocalGradient(guide, **options)
    assert torch.equal(found._neighbors, expected._neighbors)
    torch.testing.assert_close(found._weights, expected._weights)


def test_the_search_on_a_photograph_needs_no_tensor_search(monkeypatch):
    monkeypatch.delattr(nonlocal_gradient, "_by_tensors")
    assert NonlocalGradient(photograph(20, 21, 0.1))._neighbors.shape == (1, 8, 20, 21)


def test_a_forked_worker_runs_the_new_kernels():
    code = """
        import os, signal, torch, ctv_torch as ctv
        torch.set_num_threads(2)
        image, lines = torch.rand(1, 3, 40, 50), torch.rand(40, 1, 300)
        def results():
            images = [ctv.denoise(image, 0.1, operator=x, tol=0, max_iter=3) for x in ("nonlocal", "structure-tensor")]
            return [*images, ctv.denoise(lines, 0.5, spatial_dims=1)]
        expected = results()
        if not (child := os.fork()):
            signal.alarm(60)
            torch.set_num_threads(1)  # As a DataLoader's worker does.
            os._exit(not all(map(torch.equal, results(), expected)))
        print(os.waitpid(child, 0)[1])
    """
    assert run_python(code) == "0"
