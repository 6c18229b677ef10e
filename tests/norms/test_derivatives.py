import pytest
import torch
from torch.autograd import gradcheck, gradgradcheck

import ctv_torch as ctv

every_norm = pytest.mark.parametrize("name", ctv.NORMS)
every_shape = pytest.mark.parametrize("shape", [(3, 2), (3, 3)], ids=str)


def degenerate(channels, derivatives):
    """Pixels that are flat, grey, orthogonal with equal singular values, and tied in every entry."""
    grey = torch.tensor([0.9, -0.4, 0.7])[:derivatives].expand(channels, -1)
    cases = [torch.zeros(channels, derivatives), grey, torch.eye(channels, derivatives), torch.ones_like(grey)]
    return torch.stack(cases, -1)[None].double()


@every_norm
@every_shape
def test_first_and_second_derivatives_match_finite_differences(name, shape):
    norm = ctv.get_norm(name)
    a = (torch.randn(1, *shape, 4, dtype=torch.float64) * torch.tensor([0.05, 0.3, 0.6, 2])).requires_grad_()
    radius = torch.tensor(0.6, dtype=torch.float64, requires_grad=True)

    def everything(a, radius):
        return norm.project_dual(a, radius), norm(a), norm.dual(a)

    assert gradcheck(everything, (a, radius), check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(everything, (a, radius), fast_mode=True)


@every_norm
@every_shape
def test_the_derivative_at_ties_is_the_true_one(name, shape):
    """Equal entries and equal singular values are no kinks of a projection, so finite differences apply."""
    radius = torch.tensor(0.37, dtype=torch.float64, requires_grad=True)
    a = degenerate(*shape)
    a = a if name.startswith("s") else a[..., [0, 1, 3]]  # A whole group of zeros can be a kink.
    assert gradcheck(ctv.get_norm(name).project_dual, (a.requires_grad_(), radius), atol=1e-4)


@every_norm
@every_shape
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_derivatives_are_bounded_at_kinks(name, shape, dtype):
    norm = ctv.get_norm(name)
    for scale, radius, jitter in [
        (1, 0, 0),
        (1, 1, 0),
        (1, 1, 1e-7),
        (1, 1e-9, 0),
        (1e-20, 0.1, 0),
        (0, 0, 0),
        (1, 1e30, 0),
    ]:
        a = degenerate(*shape).to(dtype)
        a = (scale * a + jitter * torch.randn_like(a)).requires_grad_()
        weight, direction = torch.tensor(radius, dtype=dtype, requires_grad=True), torch.randn_like(a)
        by_a, by_weight = torch.autograd.grad(norm.project_dual(a, weight), (a, weight), direction)
        assert by_a.norm() <= 2 * direction.norm()
        assert by_weight.abs() <= 2 * direction.abs().sum()
        assert radius > 0 or not by_a.any()
        for value in (norm(a), norm.dual(a)):
            assert torch.autograd.grad(value, a)[0].abs().max() <= 1.5


@every_norm
@every_shape
def test_the_derivative_at_radius_zero_is_the_limit_from_above(name, shape):
    norm, a = ctv.get_norm(name), torch.randn(1, *shape, 5, dtype=torch.float64)
    zero = torch.zeros((), dtype=torch.float64)
    _, slope = torch.func.jvp(lambda radius: norm.project_dual(a, radius), (zero,), (zero + 1,))
    torch.testing.assert_close(slope, norm.project_dual(a, 1e-7) / 1e-7, atol=1e-4, rtol=0)
