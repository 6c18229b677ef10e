import itertools

import pytest
import torch
from torch.autograd import gradcheck

import ctv_torch as ctv
from tests.helpers import BACKENDS, SOLVERS, as_function, backends_for, grid, photograph, relative_error

LEARNABLE = ("weight", "steps", "color")
SUBSETS = [subset for size in range(4) for subset in itertools.combinations(LEARNABLE, size)]


@pytest.mark.parametrize(("norm", "solver"), grid(ctv.NORMS, SOLVERS))
def test_gradcheck(norm, solver):
    x = torch.rand(2, 3, 4, 5, dtype=torch.float64, requires_grad=True)
    for backend in backends_for(norm):
        layer = ctv.nn.CTVDenoiser(
            0.11, norm=norm, solver=solver, iterations=4, learn=("weight", "steps"), backend=backend
        )
        function, parameters = as_function(layer.double())
        assert gradcheck(function, (x, *parameters), fast_mode=True)


@pytest.mark.parametrize("norm", grid(["s1", "linf11"], quick=lambda norm: norm != "s1"))
def test_gradients_by_the_colour_transform(norm):
    x, gradients = photograph(6, 7, 0.1, torch.float64).requires_grad_(), {}
    matrix = torch.eye(3) + 0.2 * torch.randn(3, 3)
    for backward, iterations in (("unrolled", 4), ("unrolled", 300), ("implicit", 300)):
        layer = ctv.nn.CTVDenoiser(
            norm=norm, learn=("weight", "color"), channels=3, iterations=iterations, backward=backward
        )
        layer.color.data.copy_(matrix)
        function, parameters = as_function(layer.double())
        assert iterations > 4 or gradcheck(function, (x, *parameters), fast_mode=True)
        gradients[backward] = torch.autograd.grad((layer(x) * x.detach().flip(2)).sum(), (x, *parameters))
    for found, wanted in zip(gradients["implicit"], gradients["unrolled"], strict=True):
        assert relative_error(found, wanted) < 0.02


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("learn", SUBSETS, ids="+".join)
def test_untrained_it_is_the_plain_solver_and_each_parameter_learns(solver, learn):
    x = photograph(12, 12, 0.1).requires_grad_()
    layer = ctv.nn.CTVDenoiser(0.08, norm="l221", solver=solver, learn=learn, channels=3)
    result = layer(x)
    torch.testing.assert_close(result, ctv.denoise(x.detach(), 0.08, norm="l221", solver=solver, tol=0, max_iter=20))
    result.square().sum().backward()
    assert [bool(parameter.grad.any()) for parameter in layer.parameters()] == [True] * len(learn)


@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("solver", SOLVERS)
def test_no_optimiser_step_breaks_the_layer(sign, solver):
    layer, x = ctv.nn.CTVDenoiser(learn=LEARNABLE, channels=3, solver=solver, iterations=5), photograph(8, 8, 0.1)
    optimiser = torch.optim.SGD(layer.parameters(), lr=1e6)
    (sign * (layer(x) - x).square().sum()).backward()
    optimiser.step()
    assert 0 < layer.weight < torch.inf
    assert layer(x).isfinite().all()


@pytest.mark.parametrize("norm", ctv.NORMS)
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
def test_gradients_are_bounded_on_degenerate_images(norm, backward):
    rows, columns = torch.meshgrid(torch.arange(6.0), torch.arange(6.0), indexing="ij")
    conformal = torch.stack([rows, columns, 0 * rows]) / 8
    checkers = ((rows + columns) % 2).expand(3, -1, -1)
    images = torch.stack([torch.full((3, 6, 6), 0.5), torch.rand(6, 6).expand(3, -1, -1), conformal, checkers])
    for backend, solver in itertools.product(backends_for(norm), ("pdhg", "chambolle")):
        x, weight = images.repeat(2, 1, 1, 1).requires_grad_(), torch.tensor([0.1] * 4 + [0.0] * 4, requires_grad=True)
        layer = ctv.nn.CTVDenoiser(norm=norm, solver=solver, iterations=6, backward=backward, backend=backend)
        direction = torch.randn_like(x)
        by_x, by_weight = torch.autograd.grad(layer(x, weight), (x, weight), direction)
        assert by_x.norm() < 1.5 * direction.norm()
        assert by_weight.abs().max() < 4 * direction[0].abs().sum()
        torch.testing.assert_close(by_x[4:], direction[4:])
    x = images.clone().requires_grad_()
    total = ctv.nn.CTVLoss(norm=norm, reduction="sum")(x) + ctv.nn.NormProx(0.125, norm=norm)(ctv.gradient(x)).sum()
    assert torch.autograd.grad(total, x)[0].abs().max() < 20


@pytest.mark.parametrize("norm", ctv.NORMS)
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
def test_a_nan_stays_in_its_sample(norm, backward):
    for backend in backends_for(norm):
        layer = ctv.nn.CTVDenoiser(norm=norm, iterations=3, backend=backend, backward=backward)
        x = torch.rand(3, 3, 5, 6)
        x[1, 0, 2, 2] = torch.nan
        result = layer(x.requires_grad_())
        assert result[1].isnan().any()
        torch.testing.assert_close(result[::2], layer(x[::2]))
        assert torch.autograd.grad(result.sum(), x)[0][::2].isfinite().all()
    assert ctv.nn.CTVLoss(norm=norm, reduction="none")(x).isnan().tolist() == [False, True, False]


@pytest.mark.parametrize("norm", ctv.NORMS)
@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
def test_an_empty_batch(norm, backward):
    x, layer = (
        torch.zeros(0, 3, 4, 5, requires_grad=True),
        ctv.nn.CTVDenoiser(norm=norm, iterations=2, backward=backward),
    )
    layer(x).sum().backward()
    assert layer(x, torch.zeros(0)).shape == x.grad.shape == x.shape
    assert ctv.nn.NormProx(0.1, norm=norm)(ctv.gradient(x)).shape == (0, 3, 2, 4, 5)
    assert ctv.nn.CTVLoss(norm=norm)(x) == 0


@pytest.mark.parametrize("backend", BACKENDS)
def test_negative_weights_count_as_zero_and_no_iterations_change_nothing(backend):
    x = torch.rand(1, 3, 5, 6, requires_grad=True)
    assert torch.equal(ctv.nn.CTVDenoiser(backend=backend)(x, -torch.ones(5, 6)), x)
    ctv.nn.CTVDenoiser(iterations=0, backend=backend)(x).sum().backward()
    assert (x.grad == 1).all()


@pytest.mark.parametrize("space", [(9,), (3, 4, 5)])
def test_signals_and_volumes(space):
    x = torch.rand(2, 3, *space, dtype=torch.float64, requires_grad=True)
    options = {"spatial_dims": len(space), "spacing": 0.8}
    layer = ctv.nn.CTVDenoiser(0.125, iterations=3, **options)
    torch.testing.assert_close(layer(x), ctv.denoise(x.detach(), 0.125, tol=0, max_iter=3, **options))
    assert gradcheck(layer, x, fast_mode=True)


def test_prox_and_loss():
    x, norm = torch.rand(2, 3, 4, 5), ctv.get_norm("linf21")
    a, prox = ctv.gradient(x), ctv.nn.NormProx(0.2, norm="linf21")
    torch.testing.assert_close(prox(a), norm.prox(a, 0.2))
    torch.testing.assert_close(prox(a, weight=0.4), norm.prox(a, 0.4))
    assert [len(list(layer.parameters())) for layer in (prox, ctv.nn.NormProx(0.2, learn=()))] == [1, 0]
    for reduction, expected in {"none": norm(a), "sum": norm(a).sum(), "mean": norm(a).sum() / 40}.items():
        torch.testing.assert_close(ctv.nn.CTVLoss(norm="linf21", reduction=reduction)(x), expected)


@pytest.mark.parametrize(
    ("mistake", "error", "message"),
    [
        (lambda x: ctv.nn.CTVDenoiser()(x[0]), ValueError, r"x must have shape \(B, C, H, W\)"),
        (lambda x: ctv.nn.CTVLoss()(x[0]), ValueError, r"x must have shape \(B, C, H, W\)"),
        (lambda x: ctv.nn.NormProx(0.1)(x), ValueError, r"a must have shape \(B, C, D, H, W\)"),
        (lambda x: ctv.nn.CTVDenoiser()(x.byte()), TypeError, r"Pass x.float\(\)"),
        (lambda x: ctv.nn.CTVDenoiser()(x, weight=x), ValueError, r"Pass a number, one value per sample \(2,\)"),
        (lambda x: ctv.nn.CTVDenoiser(learn=("color",), channels=4)(x), ValueError, "Pass channels=3"),
        (lambda x: ctv.nn.CTVDenoiser(learn=("color",)), ValueError, "needs the number of channels"),
        (lambda x: ctv.nn.CTVDenoiser(learn=("steps",), backward="implicit"), ValueError, "Pass backward='unrolled'"),
        (lambda x: ctv.nn.CTVDenoiser(learn=("colour",)), ValueError, "learn must be one of .*'color'"),
        (lambda x: ctv.nn.CTVDenoiser(-1), ValueError, "weight must be finite and not negative"),
        (lambda x: ctv.nn.CTVDenoiser(operator="wavelet", backend="fused"), ValueError, "Pass backend='auto'"),
        (lambda x: ctv.nn.CTVLoss(backend="fused")(x.to("meta")), ValueError, "Pass backend='auto'"),
        (lambda x: ctv.nn.CTVDenoiser(backend="fused")(x.to("meta")), ValueError, "runs on the CPU"),
        (lambda x: ctv.nn.CTVLoss(reduction="max"), ValueError, "reduction must be one of"),
    ],
)
def test_errors_say_what_to_pass(mistake, error, message):
    with pytest.raises(error, match=message):
        mistake(torch.rand(2, 3, 4, 5))
