"""Gradients through `denoise` and `solve`."""

import pytest
import torch

import ctv_torch as ctv
from tests.helpers import BACKENDS, backends_for, grid, photograph, relative_error


def gradients(data, weight, **options):
    data, weight = data.clone().requires_grad_(), torch.as_tensor(weight, dtype=data.dtype).clone().requires_grad_()
    result = ctv.denoise(data, weight, **options)
    return torch.autograd.grad((result - data.detach().flip(-1)).square().sum(), (data, weight))


@pytest.mark.parametrize(
    "norm", grid(ctv.NORMS, quick=lambda norm: norm in ("l111", "l221", "linf11", "sinf", "l2inf1"))
)
def test_implicit_gradients_match_a_long_unrolling(norm):
    data = photograph(14, 12, 0.1, torch.float64)
    length = 1500 if "fused" in backends_for(norm) else 400
    expected = gradients(data, 0.1, norm=norm, backward="unrolled", tol=0, max_iter=length)
    for backend in backends_for(norm):
        for found, wanted in zip(gradients(data, 0.1, norm=norm, backend=backend), expected, strict=True):
            assert relative_error(found, wanted) < 0.05


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
def test_each_sample_has_the_gradient_that_it_has_alone(backend, backward):
    data, weights = photograph(10, 12, 0.1).repeat(4, 1, 1, 1), torch.tensor([0.02, 0.2, 0, 1e4])
    together = gradients(data, weights, backend=backend, backward=backward)
    for n in range(4):
        alone = gradients(data[n : n + 1], weights[n : n + 1], backend=backend, backward=backward)
        torch.testing.assert_close([x[n : n + 1] for x in together], list(alone), rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
def test_wanting_gradients_does_not_change_the_result(backward):
    data = photograph(noise=0.1)
    result = ctv.denoise(data.clone().requires_grad_(), 0.1, backward=backward)
    torch.testing.assert_close(result, ctv.denoise(data, 0.1), rtol=0, atol=1e-6)


def test_a_constant_image_has_the_derivative_of_its_mean():
    data, direction = torch.full((1, 2, 5, 6), 0.3, requires_grad=True), torch.randn(1, 2, 5, 6)
    (gradient,) = torch.autograd.grad(ctv.denoise(data, 0.1), data, direction)
    torch.testing.assert_close(gradient, direction.mean((2, 3), keepdim=True).expand_as(data))


@pytest.mark.parametrize("backward", ["implicit", "unrolled"])
def test_gradients_after_a_warm_start(backward):
    data = photograph(6, 7, 0.1, torch.float64).requires_grad_()
    start = ctv.solve(ctv.Problem(data, 0.05))

    def solve(data):
        return ctv.solve(ctv.Problem(data, 0.04), start=start, tol=0, max_iter=150, backward=backward).image

    assert torch.autograd.gradcheck(solve, data, fast_mode=True, atol=1e-3)


def test_denoise_works_under_a_transform_and_the_compiler():
    data = photograph(10, 12, 0.1, torch.float64)
    leaf = data.clone().requires_grad_()
    (expected,) = torch.autograd.grad(ctv.denoise(leaf, 0.1).square().sum(), leaf)
    torch.testing.assert_close(torch.func.grad(lambda x: ctv.denoise(x, 0.1).square().sum())(data), expected)
    compiled = torch.compile(lambda x: ctv.denoise(2 * x, 0.1) + 1, backend="eager")
    torch.testing.assert_close(compiled(data), ctv.denoise(2 * data, 0.1) + 1)
