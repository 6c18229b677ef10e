import copy
import functools
import pickle

import pytest
import torch
from torch.nn import functional

import ctv_torch as ctv
from ctv_torch.operators import Blur, Mask
from tests.helpers import photograph, relative_error, rms

IMAGE = photograph(10, 12, 0.05, torch.float64)
KERNEL = torch.tensor([[0.1, 0.5], [0.3, 0.1]], dtype=torch.float64)
MODELS = {
    "blur": Blur(KERNEL),
    "periodic": Blur(KERNEL, boundary="periodic"),
    "mask": Mask(torch.arange(120).reshape(10, 12) % 7 == 0),
    "function": lambda x: functional.avg_pool2d(x, 2),
}


@pytest.mark.parametrize("name", MODELS)
def test_many_iterations_reach_the_minimiser(name):
    forward, data = MODELS[name], MODELS[name](IMAGE)
    with torch.no_grad():
        result = ctv.nn.CTVReconstructor(0.02, iterations=800)(data, forward, IMAGE.shape)
    assert rms(result, ctv.reconstruct(data, forward, 0.02, shape=IMAGE.shape, tol=1e-5)) < 2e-3


@pytest.mark.parametrize("boundary", ["unknown", "periodic", "reflect"])
@pytest.mark.parametrize("options", [{}, {"fidelity": "l1", "bounds": (0.2, 0.7)}])
def test_unrolled_gradients_match_finite_differences(boundary, options):
    layer = ctv.nn.CTVReconstructor(iterations=6, learn=("steps",), **options).double()

    def run(data, weight, kernel, steps):
        arguments = (data, Blur(kernel, boundary=boundary), IMAGE.shape, weight)
        return torch.func.functional_call(layer, {"log_step_gains": steps}, arguments)

    inputs = Blur(KERNEL, boundary=boundary)(IMAGE), torch.tensor(0.02), KERNEL, torch.randn(6, 2) / 10
    assert torch.autograd.gradcheck(run, [x.double().clone().requires_grad_() for x in inputs], fast_mode=True)


def test_implicit_gradients_match_a_long_unrolling():
    def gradients(backward):
        data, kernel = IMAGE.clone().requires_grad_(), KERNEL.clone().requires_grad_()
        layer = ctv.nn.CTVReconstructor(0.01, norm="l221", iterations=300, backward=backward)
        result = layer(data, Blur(kernel, boundary="reflect"))
        return torch.autograd.grad((result - IMAGE.flip(3)).square().sum(), (data, kernel, layer.log_weight_gain))

    for found, wanted in zip(gradients("implicit"), gradients("unrolled"), strict=True):
        assert relative_error(found, wanted) < 0.05


@pytest.mark.parametrize("name", MODELS)
def test_it_behaves_like_any_layer(name):
    layer, forward = ctv.nn.CTVReconstructor(iterations=2, learn=("weight", "steps")), MODELS[name]
    data = forward(torch.cat([IMAGE, torch.zeros_like(IMAGE), torch.nan * IMAGE]).float())

    def run(layer, data):
        return layer(data, forward, (len(data), *IMAGE.shape[1:]))

    expected = run(layer, data[:2])
    assert all(x.isfinite().all() for x in torch.autograd.grad(expected.sum(), list(layer.parameters())))
    torch.testing.assert_close(run(layer, data)[:2], expected)
    torch.testing.assert_close(run(pickle.loads(pickle.dumps(layer)), data[:2]), expected)
    torch.testing.assert_close(torch.compile(run, fullgraph=True, backend="eager")(layer, data[:2]), expected)
    torch.testing.assert_close(torch.vmap(lambda y: run(layer, y))(data[:2, None])[:, 0], expected)
    assert run(layer, data[:0]).shape == (0, *IMAGE.shape[1:])
    assert run(copy.deepcopy(layer).to("meta"), data.to("meta")).is_meta


def test_a_function_works_in_every_autograd_mode():
    layer, forward = ctv.nn.CTVReconstructor(iterations=5), MODELS["function"]
    run = functools.partial(layer, forward=forward, shape=IMAGE.shape)
    data = forward(IMAGE).requires_grad_()
    expected = run(data)
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            torch.testing.assert_close(run(data), expected)
    results = expected, torch.utils.checkpoint.checkpoint(run, data, use_reentrant=False)
    torch.testing.assert_close(*[torch.autograd.grad(result.square().sum(), data) for result in results])


def test_data_that_the_model_does_not_give_is_refused():
    with pytest.raises(ValueError, match=r"forward maps shape .* but y has shape"):
        ctv.nn.CTVReconstructor()(IMAGE, MODELS["function"], IMAGE.shape)
