"""Both kinds of gradient for each part, in layers and in functions, against finite differences."""

import pytest
import torch
from torch import nn
from torch.autograd import gradcheck

import ctv_torch as ctv
from ctv_torch.operators import Blur, GuidedGradient, NonlocalGradient, SurfaceGradient
from tests.helpers import BACKENDS, as_function, grid, layer_results, weight_map

SPACE = (4, 5)


def random(*shape):
    return torch.rand(shape, dtype=torch.float64)


#: Each takes a positive tensor `(1, 1, *SPACE)`, which the part may use, and returns the part's arguments.
PARTS = {
    "tgv": lambda own: {"regularizer": ctv.TGV(0.5)},
    "huber": lambda own: {"regularizer": ctv.Huber(0.2)},
    "poisson": lambda own: {"fidelity": "poisson"},
    "background": lambda own: {"fidelity": ctv.Poisson(own)},
    "guided": lambda own: {"operator": GuidedGradient(own)},
    "terms": lambda own: {"terms": [ctv.Term(own, norm="l211")]},
    # A strong guide would need many more iterations to converge.
    "guided tgv": lambda own: {"operator": GuidedGradient(own, strength=0.3), "regularizer": ctv.TGV(0.5)},
}
#: Parts that were in the package before layers took them.
OTHERS = {
    "l21": lambda own: {"fidelity": "l21"},
    "osv": lambda own: {"fidelity": "osv"},
    "structure": lambda own: {"operator": "structure-tensor"},
    "wavelet": lambda own: {"operator": "wavelet"},
    "nonlocal": lambda own: {"operator": NonlocalGradient(own, neighbors=3, search_radius=2)},
    "surface": lambda own: {"operator": SurfaceGradient.paraboloid(SPACE)},
}
ALL = PARTS | OTHERS


def own_tensor():
    return nn.Parameter(0.02 + 0.05 * random(1, 1, *SPACE))


@pytest.mark.parametrize(("part", "norm"), grid(ALL, ["s1", "l221", "linf11", "l121", "sinf"]))
def test_unrolled_denoiser(part, norm):
    layer = ctv.nn.CTVDenoiser(
        0.08, norm=norm, iterations=4, learn=("weight", "steps", "color"), channels=2, **ALL[part](own_tensor())
    )
    function, parameters = as_function(layer.double())
    assert len(parameters) == 3 + (part in ("background", "guided", "terms", "guided tgv"))
    assert gradcheck(function, ((0.2 + random(2, 2, *SPACE)).requires_grad_(), *parameters), fast_mode=True)


@pytest.mark.parametrize("part", grid(ALL, quick=lambda part: part in ("huber", "poisson", "guided", "tgv")))
def test_implicit_denoiser(part):
    layer = ctv.nn.CTVDenoiser(0.05, norm="l221", iterations=400, backward="implicit", **ALL[part](own_tensor()))
    function, parameters = as_function(layer.double())
    assert gradcheck(function, ((0.2 + random(1, 2, *SPACE)).requires_grad_(), *parameters), fast_mode=True, atol=1e-4)


@pytest.mark.parametrize(
    ("part", "backward"),
    grid(PARTS, ["unrolled", "implicit"], quick=lambda part, how: how == "unrolled"),
)
def test_reconstructor(part, backward):
    iterations = 4 if backward == "unrolled" else 2000 if part == "guided tgv" else 400
    layer = ctv.nn.CTVReconstructor(
        0.05, norm="l221", iterations=iterations, backward=backward, **PARTS[part](own_tensor())
    )
    names, parameters = zip(*layer.double().named_parameters(), strict=True)

    def function(y, kernel, *values):
        return torch.func.functional_call(
            layer, dict(zip(names, values, strict=True)), (y, Blur(kernel, boundary="periodic"))
        )

    kernel = torch.tensor([[0.1, 0.05], [0.05, 0.8]], dtype=torch.float64, requires_grad=True)
    assert gradcheck(
        function, ((0.3 + random(1, 2, *SPACE)).requires_grad_(), kernel, *parameters), fast_mode=True, atol=1e-4
    )


@pytest.mark.parametrize(
    ("part", "backward"),
    grid(
        PARTS,
        ["implicit", "unrolled"],
        quick=lambda part, how: (
            part in ("huber", "poisson", "tgv", "guided") and (how == "implicit" or part == "huber")
        ),
    ),
)
def test_functions(part, backward):
    def function(x, weight, own):
        return ctv.denoise(x, weight, norm="l221", tol=0, max_iter=400, backward=backward, **PARTS[part](own))

    inputs = 0.2 + random(1, 2, *SPACE), torch.tensor(0.05, dtype=torch.float64), own_tensor().detach()
    assert gradcheck(function, [x.requires_grad_() for x in inputs], fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("part", grid(["tgv", "huber", "guided", "terms"], quick=lambda part: part != "tgv"))
def test_values(part):
    x, weight = random(2, 2, *SPACE).requires_grad_(), random(2).requires_grad_()
    parts = PARTS[part](own_tensor())
    assert gradcheck(ctv.nn.CTVLoss(norm="l221", iterations=6, reduction="none", **parts), (x, weight), fast_mode=True)
    found = ctv.total_variation(x, weight, norm="l221", **parts)
    expected = ctv.nn.CTVLoss(norm="l221", iterations=3000 if part == "tgv" else 1, reduction="none", **parts)(
        x, weight
    )
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)
    torch.testing.assert_close(
        *[torch.autograd.grad(value.sum(), (x, weight)) for value in (found, expected)], rtol=0, atol=0.02
    )


def test_the_loss_of_tgv_is_differentiable_and_near_its_value():
    x, loss = random(2, 2, *SPACE).requires_grad_(), ctv.nn.CTVLoss(regularizer="tgv", reduction="none")
    assert gradcheck(ctv.nn.CTVLoss(norm="l221", regularizer="tgv", iterations=6), x, fast_mode=True)
    torch.testing.assert_close(loss(x.detach()), ctv.total_variation(x.detach(), regularizer="tgv"), rtol=0.01, atol=0)


@pytest.mark.parametrize("part", grid(ALL, quick=lambda part: part != "guided tgv"))
def test_an_untrained_layer_tends_to_the_function(part):
    x, parts = 0.2 + random(2, 2, *SPACE), ALL[part](own_tensor().detach())
    with torch.no_grad():
        result = ctv.nn.CTVDenoiser(0.05, norm="l221", iterations=1500 if "tgv" in part else 300, **parts)(x)
    torch.testing.assert_close(result, ctv.denoise(x, 0.05, norm="l221", tol=1e-5, **parts), rtol=0, atol=1e-3)


def test_a_nonlocal_layer_finds_its_own_neighbours():
    x = torch.rand(2, 3, 12, 12, requires_grad=True)
    layer = ctv.nn.CTVDenoiser(norm="l221", operator="nonlocal", iterations=60)
    assert (layer(x) - ctv.denoise(x, 0.1, norm="l221", operator="nonlocal")).square().mean().sqrt() < 0.01
    assert all(gradient.any() for gradient in torch.autograd.grad(layer(x).square().sum(), (x, *layer.parameters())))
    assert layer.to("meta")(x.to("meta")).is_meta


@pytest.mark.parametrize(
    ("solver", "channels", "norm"), grid(["pdhg", "fista", "chambolle"], [3, 1, 6], ["s1", "l221", "linf21"])
)
@pytest.mark.parametrize(
    "how", [{"learn": ("steps",)}, {"learn": (), "backward": "implicit"}], ids=["unrolled", "implicit"]
)
def test_huber_has_fused_gradients(solver, channels, norm, how):
    data, weight = 40 * random(2, channels, 9, 21), 40 * weight_map(2, 9, 21, dtype=torch.float64)
    results = layer_results(data, weight, norm=norm, regularizer=ctv.Huber(5), solver=solver, iterations=8, **how)
    torch.testing.assert_close(*results, rtol=0, atol=1e-6)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
@pytest.mark.parametrize("part", ["tgv", "huber", "poisson", "guided"])
@pytest.mark.parametrize("weight", [0.0, 0.1])
def test_gradients_are_finite_on_black_and_flat_regions(weight, part, backward, backend):
    x, own = torch.rand(1, 3, *SPACE), torch.zeros(1, 1, *SPACE, requires_grad=True)
    x[..., :2, :], x[..., 2, :] = 0, 0.5
    inputs = x.requires_grad_(), torch.tensor(weight, requires_grad=True), own
    result = ctv.denoise(x, inputs[1], backward=backward, backend=backend, tol=0, max_iter=15, **PARTS[part](own))
    assert all(x.isfinite().all() for x in torch.autograd.grad(result.square().sum(), inputs, materialize_grads=True))
