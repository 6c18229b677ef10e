"""The layers work with the rest of PyTorch, and agree with eager mode there."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn
from torch.autograd import forward_ad

import ctv_torch as ctv
from ctv_torch.operators import GuidedGradient
from tests.helpers import grid, run_python


class Shrink(nn.Module):
    def __init__(self, norm):
        super().__init__()
        self.prox = ctv.nn.NormProx(0.1, norm=norm)

    def forward(self, x):
        return self.prox(ctv.gradient(x))


GUIDE = torch.linspace(0, 40, 30).sin().reshape(1, 1, 5, 6)
LAYERS = {
    "fused": lambda: ctv.nn.CTVDenoiser(iterations=3, learn=("weight", "steps")),
    "fused implicit": lambda: ctv.nn.CTVDenoiser(iterations=3, norm="l221", backward="implicit"),
    "torch": lambda: ctv.nn.CTVDenoiser(
        iterations=2, norm="l121", solver="fista", learn=("steps", "color"), channels=3
    ),
    "torch implicit": lambda: ctv.nn.CTVDenoiser(
        iterations=2, norm="l111", learn="color", channels=3, backward="implicit"
    ),
    "huber": lambda: ctv.nn.CTVDenoiser(iterations=3, regularizer=ctv.Huber(0.1), learn=("weight", "steps")),
    "tgv": lambda: ctv.nn.CTVDenoiser(iterations=2, norm="l221", regularizer="tgv", fidelity="poisson"),
    "guided": lambda: ctv.nn.CTVDenoiser(
        iterations=2, norm="l221", operator=GuidedGradient(nn.Parameter(GUIDE.clone()))
    ),
    "prox": lambda: Shrink("sinf"),
    "loss": lambda: ctv.nn.CTVLoss(reduction="none"),
}


@pytest.fixture(params=LAYERS)
def layer(request):
    return LAYERS[request.param]().double()


@pytest.fixture
def x():
    return torch.rand(2, 3, 5, 6, dtype=torch.float64, requires_grad=True)


def result_and_gradients(function, layer, x):
    result = function(x)
    return result, *torch.autograd.grad(result.square().sum(), (x, *layer.parameters()))


@pytest.mark.parametrize(
    ("name", "backend"),
    [
        *grid(
            LAYERS, ["aot_eager"], quick=lambda name, _: name in ("fused", "fused implicit", "huber", "prox", "loss")
        ),
        *grid(["torch", "torch implicit", "tgv", "guided"], ["eager"], quick=lambda name, _: "implicit" not in name),
    ],
)
def test_compile_without_a_graph_break(name, backend, x):
    torch.compiler.reset()
    layer = LAYERS[name]().double()
    compiled = torch.compile(layer, fullgraph=True, backend=backend)
    torch.testing.assert_close(result_and_gradients(compiled, layer, x), result_and_gradients(layer, layer, x))


def test_compile_a_network_with_inductor_at_changing_sizes():
    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.predict, self.layer = nn.Conv2d(3, 1, 1), ctv.nn.CTVDenoiser(learn=())

        def forward(self, x):
            return self.layer(2 * x, weight=self.predict(x).sigmoid() / 4) + 1

    torch.compiler.reset()
    network = Network().double()
    compiled = torch.compile(network, fullgraph=True, dynamic=True)
    for shape in [(2, 3, 7, 8), (4, 3, 9, 6)]:
        x = torch.rand(shape, dtype=torch.float64, requires_grad=True)
        torch.testing.assert_close(
            result_and_gradients(compiled, network, x), result_and_gradients(network, network, x)
        )


@pytest.mark.parametrize("shape", [(2,), (5, 6), (1, 1, 5, 6), (2, 1, 5, 1)], ids=str)
def test_a_stored_weight_fits_symbolic_sizes(shape, x):
    torch.compiler.reset()
    layer = ctv.nn.CTVDenoiser(torch.rand(shape), iterations=2)
    torch.testing.assert_close(torch.compile(layer, fullgraph=True, dynamic=True, backend="eager")(x), layer(x))


@pytest.mark.parametrize(
    ("name", "strict"),
    grid(
        LAYERS,
        [False, True],
        quick=lambda name, strict: name in ("fused", "prox") or (not strict and name in ("torch", "loss", "tgv")),
    ),
)
def test_export_needs_none_of_our_operators(name, x, strict):
    layer = LAYERS[name]().double()
    program = torch.export.export(layer, (x.detach(),), strict=strict)
    assert "ctv" not in {getattr(node.target, "namespace", "") for node in program.graph.nodes}
    other = torch.rand_like(x)
    torch.testing.assert_close(program.module()(other), layer(other))


def test_func_transforms_and_forward_mode(layer, x):
    result, tangent = layer(x), torch.randn_like(x)
    direction = torch.randn_like(result)
    (gradient,) = torch.autograd.grad(result, x, direction)
    x = x.detach()
    torch.testing.assert_close(torch.func.grad(lambda x: (layer(x) * direction).sum())(x), gradient)
    torch.testing.assert_close(torch.func.vmap(layer)(x[:, None])[:, 0], result)
    per_sample = torch.func.vmap(torch.func.grad(lambda x, d: (layer(x[None]) * d).sum()))(x, direction)
    torch.testing.assert_close(per_sample, gradient)
    _, pushed = torch.func.jvp(layer, (x,), (tangent,))
    torch.testing.assert_close((pushed * direction).sum(), (gradient * tangent).sum())
    with forward_ad.dual_level():
        torch.testing.assert_close(forward_ad.unpack_dual(layer(forward_ad.make_dual(x, tangent))).tangent, pushed)


@pytest.mark.parametrize("name", ["fused", "torch", "prox", "loss"])
def test_second_derivatives(name, x):
    assert torch.autograd.gradgradcheck(LAYERS[name]().double(), x, fast_mode=True)


@pytest.mark.parametrize("backend", grid(["fused", "torch"], quick=lambda backend: backend == "fused"))
def test_second_derivatives_of_the_minimiser(backend, x):
    layer = ctv.nn.CTVDenoiser(norm="l221", iterations=80, solver="fista", backward="implicit", backend=backend)
    weight = torch.tensor(0.06, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradgradcheck(layer, (x, weight), fast_mode=True)


def test_a_gradient_penalty_where_the_weight_depends_on_the_image(x):
    penalties = []
    for backend in ("fused", "torch"):
        result = ctv.nn.CTVDenoiser(iterations=3, backend=backend)(x, x.mean(1, keepdim=True) / 4)
        (gradient,) = torch.autograd.grad(result.square().sum(), x, create_graph=True)
        penalties.append((gradient, *torch.autograd.grad(gradient.square().sum(), x)))
    torch.testing.assert_close(*penalties)


def test_autocast_changes_nothing(layer, x):
    layer, x = layer.float(), x.detach().float().requires_grad_()
    with torch.autocast("cpu", torch.bfloat16):
        inside = result_and_gradients(layer, layer, x)
        half = layer(x.bfloat16())
    torch.testing.assert_close(inside, result_and_gradients(layer, layer, x))
    assert half.dtype == (torch.float32 if isinstance(layer, ctv.nn.CTVLoss) else torch.bfloat16)
    torch.testing.assert_close(half.float(), layer(x), atol=0.02, rtol=0.02)


def test_channels_last(layer, x):
    last = x.detach().contiguous(memory_format=torch.channels_last).requires_grad_()
    torch.testing.assert_close(result_and_gradients(layer, layer, last), result_and_gradients(layer, layer, x))
    if isinstance(layer, ctv.nn.CTVDenoiser):
        assert layer(last).is_contiguous(memory_format=torch.channels_last)


@pytest.mark.parametrize(
    ("norm", "backward"),
    grid(ctv.NORMS, ["unrolled", "implicit"], quick=lambda norm, backward: backward == "unrolled" or norm == "s1"),
)
def test_the_meta_device_shows_that_no_value_is_read(norm, backward):
    with torch.device("meta"):
        layer = ctv.nn.CTVDenoiser(norm=norm, iterations=1, backward=backward)
    x = torch.empty(2, 3, 5, 6, device="meta", requires_grad=True)
    result = layer(x)
    (result.sum() + ctv.nn.CTVLoss(norm=norm)(x)).backward()
    assert (result.device.type, result.shape, x.grad.shape) == ("meta", x.shape, x.shape)


def test_copies_after_training(request, layer, x):
    for parameter in layer.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    expected, fresh = layer(x), LAYERS[request.node.callspec.params["layer"]]().double()
    fresh.load_state_dict(layer.state_dict())
    for twin in (fresh, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(x), expected)


def test_two_backward_passes_and_an_in_place_change_of_the_result(layer, x):
    total = layer(x).mul_(2).square().sum()
    first, second = (torch.autograd.grad(total, x, retain_graph=True) for _ in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)


def test_inference_mode(layer, x):
    with torch.inference_mode():
        result = layer(x)
    torch.testing.assert_close(result, layer(x))


def test_calls_from_several_threads():
    layer, inputs = ctv.nn.CTVDenoiser(), [torch.rand(2, 3, 60, 70, requires_grad=True) for _ in range(8)]
    expected = [result_and_gradients(layer, layer, x) for x in inputs]
    torch.set_num_threads(2)
    with ThreadPoolExecutor(4) as pool:
        torch.testing.assert_close(list(pool.map(lambda x: result_and_gradients(layer, layer, x), inputs)), expected)


def test_forked_workers_after_the_parent_has_used_the_layer():
    code = """
        import torch, ctv_torch as ctv
        torch.set_num_threads(2)
        layer, images = ctv.nn.CTVDenoiser(learn=()), torch.rand(4, 3, 64, 64)
        expected = layer(images)

        def collate(items):
            torch.set_num_threads(1 + torch.utils.data.get_worker_info().id)
            return layer(items[0][None])

        options = {"num_workers": 2, "multiprocessing_context": "fork", "timeout": 60}
        loader = torch.utils.data.DataLoader(images, collate_fn=collate, **options)
        print(torch.equal(torch.cat(list(loader)), expected), torch.get_num_threads())
    """
    assert run_python(code) == "True 2"
