"""Falling back, refusing, and working with the rest of PyTorch."""

import functools
import warnings

import pytest
import torch
from torch.utils.checkpoint import checkpoint

import ctv_torch as ctv
from ctv_torch.backends.triton import backend, checks, kernels, launch
from tests.helpers import FUSED, grid, run_python

IMAGE = torch.rand(1, 2, 5, 7, generator=torch.Generator().manual_seed(0))
BLUR = ctv.operators.Blur(torch.ones(3, 3) / 9, boundary="reflect")
LAYERS = {
    "denoiser": lambda name: ctv.nn.CTVDenoiser(norm="l221", iterations=2, backend=name),
    "loss": lambda name: ctv.nn.CTVLoss(norm="l221", backend=name),
    "prox": lambda name: torch.nn.Sequential(
        torch.nn.Unflatten(1, (1, 2)), ctv.nn.NormProx(0.2, norm="l221", backend=name)
    ),
    "inverse": lambda name: functools.partial(
        ctv.nn.CTVReconstructor(norm="l221", iterations=2, backend=name), forward=BLUR
    ),
}


def result_and_gradient(layer, image=IMAGE):
    image = image.detach().requires_grad_()
    result = layer(image)
    return result, torch.autograd.grad(result.square().sum(), image)[0]


@pytest.fixture
def on_a_gpu(monkeypatch):
    """The CPU passes for a GPU that no kernel has run on."""
    monkeypatch.setattr(backend.TritonKernels, "devices", ("cpu",))
    monkeypatch.setattr("ctv_torch.backends.cpu.backend.CpuKernels.devices", ())
    monkeypatch.setattr(checks, "_warned", [])
    monkeypatch.setattr(checks, "failure", functools.cache(checks.failure.__wrapped__))
    monkeypatch.setattr(launch, "built", functools.cache(launch.built.__wrapped__))


@pytest.mark.parametrize("kind", LAYERS)
def test_auto_takes_the_kernels_after_checking_them(kind, on_a_gpu, launches):
    with warnings.catch_warnings(action="error"):
        found = result_and_gradient(lambda x: checkpoint(LAYERS[kind]("auto"), x, use_reentrant=False))
    launches.clear()
    torch.testing.assert_close(result_and_gradient(LAYERS[kind]("auto")), found)
    assert launches
    torch.testing.assert_close(found, result_and_gradient(LAYERS[kind]("torch")))


USERS = {
    "project": "prox",
    "reverse_project": "prox",
    "measure": "loss",
    "reverse_measure": "loss",
    "adjoint": "inverse",
}


@pytest.mark.parametrize("name", kernels.KERNELS)
def test_a_wrong_kernel_warns_once_and_falls_back(name, on_a_gpu, monkeypatch):
    def wrong(program):
        store = program.store
        program.store = lambda buffer, x: store(buffer, x.map(lambda y: y * 1.02) if hasattr(x, "map") else x * 1.02)
        right(program)

    right, make = kernels.KERNELS[name], LAYERS[USERS.get(name, "denoiser")]
    monkeypatch.setitem(kernels.KERNELS, name, wrong)
    with pytest.warns(RuntimeWarning, match="disagree with tensor operations") as caught:
        results = [result_and_gradient(make("auto")) for _ in range(2)]
    assert len(caught) == 1
    torch.testing.assert_close(results, [result_and_gradient(make("torch"))] * 2)


def test_a_kernel_that_fails_to_build_warns_and_falls_back(on_a_gpu, monkeypatch):
    monkeypatch.setitem(kernels.KERNELS, "descend", lambda program: 1 / 0)
    with pytest.warns(RuntimeWarning, match=r"can't be built \(ZeroDivisionError"):
        plan = ctv.solve(ctv.Problem(IMAGE, 0.1)).plan
    assert plan.backend == "torch"
    assert "can't be built" in str(plan)


@pytest.mark.parametrize(
    ("environment", "cause"), [({"CTV_TRITON": "0"}, "turned off"), ({"TRITON_INTERPRET": "0"}, "the data is on cpu")]
)
@pytest.mark.parametrize("kind", LAYERS)
def test_where_it_cannot_run_it_says_why_and_auto_goes_on(kind, environment, cause, on_a_gpu, monkeypatch, launches):
    for name, value in environment.items():
        monkeypatch.setenv(name, value)
    with pytest.raises(ValueError, match=f"backend='triton' .*{cause}"):
        LAYERS[kind]("triton")(IMAGE)
    assert torch.equal(LAYERS[kind]("auto")(IMAGE), LAYERS[kind]("torch")(IMAGE))
    assert not launches


def test_a_norm_without_a_kernel_is_refused_by_name():
    norm = next(name for name in ctv.NORMS if name not in FUSED)
    with pytest.raises(ValueError, match=f"backend='triton' has no kernel for norm '{norm}'"):
        ctv.denoise(IMAGE, 0.1, norm=norm, backend="triton")


def test_all_else_works_without_triton():
    printed = run_python("""
        import sys, torch, ctv_torch as ctv
        ctv.nn.CTVDenoiser(iterations=2)(torch.rand(1, 3, 5, 7)).sum().backward()
        print("triton" in sys.modules)
        sys.modules["triton"] = None
        try:
            ctv.denoise(torch.rand(3, 5, 7), 0.1, backend="triton")
        except ValueError as error:
            print(error)
    """)
    assert printed.startswith("False\nbackend='triton' needs Triton, which is not installed.")


ODD_INPUTS = {
    "transposed": lambda: torch.rand(1, 2, 7, 5).mT,
    "strided": lambda: torch.rand(2, 2, 10, 7)[:, :, ::2],
    "expanded": lambda: IMAGE.expand(2, -1, -1, -1),
    "channels last": lambda: IMAGE.contiguous(memory_format=torch.channels_last),
    "empty": lambda: torch.rand(0, 2, 5, 7),
    "zero": lambda: torch.zeros(1, 2, 5, 7),
    "float16": IMAGE.half,
    "bfloat16": IMAGE.bfloat16,
}


@pytest.mark.parametrize(("kind", "name"), grid(LAYERS, ODD_INPUTS))
def test_odd_inputs(kind, name, unchecked):
    image = ODD_INPUTS[name]()
    found, expected = (result_and_gradient(LAYERS[kind](x), image) for x in ("triton", "torch"))
    torch.testing.assert_close(found, expected, equal_nan=name == "empty")


def test_many_channels_run_on_tensor_operations_unless_the_norm_separates_them(unchecked):
    plans = {
        norm: ctv.solve(ctv.Problem(torch.rand(1, 9, 5, 7), 0.1, norm=norm), tol=0, max_iter=1, backend="triton").plan
        for norm in ("s1", "l111")
    }
    assert (plans["s1"].backend, plans["l111"].backend) == ("torch", "triton")
    assert "9 channels" in str(plans["s1"])


@pytest.mark.parametrize("kind", LAYERS)
def test_compile_and_autocast(kind, on_a_gpu):
    torch.compiler.reset()
    graphs, layer = [], LAYERS[kind]("auto")
    compiled = torch.compile(layer, fullgraph=True, backend=lambda graph, _: graphs.append(graph) or graph)
    with torch.autocast("cpu", torch.bfloat16):
        found, expected = result_and_gradient(compiled), result_and_gradient(LAYERS[kind]("torch"))
    torch.testing.assert_close(found, expected)
    assert "ctv_triton" in graphs[0].print_readable(print_output=False)


def test_the_operators_describe_themselves_rightly():
    weight, dual, operators = torch.full((1, 1, 1, 1), 0.1), torch.rand(1, 2, 2, 5, 7), torch.ops.ctv_triton
    image, penalty = IMAGE.contiguous(memory_format=torch.channels_last), ("l221", "WeightedNorm", 0.0, (1.0, 1.0))
    problem = (image, weight, torch.full((1, 4), 0.1), *penalty[:3], "projected", penalty[3], None)
    calls = [
        (operators.iterate_with_dual, problem),
        (operators.unrolled_backward, (*problem, IMAGE, True)),
        (operators.implicit_backward, (*problem, IMAGE, dual, IMAGE)),
        (operators.project, ([dual, weight[None]], "l221")),
        (operators.project_backward, ([dual, weight[None]], [dual], "l221")),
        (operators.measure, ([image, weight], *penalty)),
        (operators.measure_backward, ([image, weight], [torch.ones(len(image))], *penalty)),
        (operators.ascend, ([dual, image, weight, weight], *penalty)),
        (operators.ascend_backward, ([dual, image, weight, weight], [dual, image], *penalty)),
    ]
    for operator, arguments in calls:
        checked = torch.library.opcheck(operator.default, arguments, test_utils=("test_schema", "test_faketensor"))
        assert set(checked.values()) == {"SUCCESS"}
