"""Laws that every norm obeys. A new norm is tested by being listed."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctv_torch as ctv
from tests import conic

every_norm = pytest.mark.parametrize("name", ctv.NORMS)
SHAPES = [(3, 2), (1, 2), (2, 1), (2, 3), (4, 3), (3, 8)]


def jacobian(channels=3, derivatives=2, pixels=6, samples=1):
    sizes = torch.logspace(-1.3, 0.3, pixels, dtype=torch.float64)
    return torch.randn(samples, channels, derivatives, pixels, dtype=torch.float64) * sizes


@every_norm
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_value_and_prox_match_a_conic_solver(name, shape):
    a, norm = jacobian(*shape), ctv.get_norm(name)
    assert norm(a).item() == pytest.approx(conic.value(name, a[0].numpy()), rel=1e-10)
    np.testing.assert_allclose(norm.prox(a, 0.6)[0], conic.prox(name, a[0].numpy(), 0.6), atol=1e-4)


@every_norm
@given(
    channels=st.sampled_from([1, 2, 3, 5, 31]),
    derivatives=st.sampled_from([1, 2, 3, 9]),
    log_radius=st.floats(-4, 2),
    tied=st.booleans(),
    heavy=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_projection_meets_the_optimality_condition(name, channels, derivatives, log_radius, tied, heavy, seed):
    """p is the projection of a exactly when it is feasible and `⟨p, a − p⟩ = radius · norm(a − p)`."""
    torch.manual_seed(seed)
    a, norm, radius = jacobian(channels, derivatives, 40, 2), ctv.get_norm(name), 10**log_radius
    a = a * torch.randn_like(a).mul(2).exp() if heavy else a
    a = (a[:, :1].expand_as(a) * 3).round() if tied else a
    projected, size = norm.project_dual(a, radius), 1 + a.abs().max()
    rest = norm.prox(a, radius)
    torch.testing.assert_close(projected + rest, a)
    assert (norm.dual(projected) <= radius + 1e-11 * size).all()
    torch.testing.assert_close(
        (projected * rest).flatten(1).sum(1), radius * norm(rest), rtol=1e-8, atol=1e-10 * size**2
    )


@every_norm
def test_dual_norm_is_the_radius_at_which_the_prox_vanishes(name):
    a, norm = jacobian(samples=3), ctv.get_norm(name)
    assert norm.prox(a, norm.dual(a) * 1.0001).abs().max() < 1e-14
    assert (norm.prox(a, norm.dual(a) * 0.999).flatten(1).abs().amax(1) > 1e-5).all()


@every_norm
@pytest.mark.parametrize("shape", [(3, 2), (3, 3)], ids=str)
@pytest.mark.parametrize("scale", [1e-9, 1, 1e9])
def test_single_precision_is_accurate_at_any_scale(name, shape, scale):
    a, norm = jacobian(*shape, 200), ctv.get_norm(name)
    a[..., ::2] = a[:, :1, :, ::2] * (1 + 1e-3 * torch.randn_like(a[..., ::2]))  # Nearly grey.
    for radius in (1e-3, 0.3):
        single = norm.project_dual((a * scale).float(), radius * scale).double() / scale
        torch.testing.assert_close(single, norm.project_dual(a, radius), rtol=0, atol=1e-5)
    torch.testing.assert_close(norm((a * scale).float()).double() / scale, norm(a), rtol=2e-6, atol=0)


@every_norm
@pytest.mark.parametrize("shape", [(3, 2), (3, 3)], ids=str)
def test_extreme_radii_are_exact(name, shape):
    a, norm = jacobian(*shape).float(), ctv.get_norm(name)
    assert torch.equal(norm.prox(a, 0), a)
    assert torch.equal(norm.project_dual(a, 1e300), a)


@pytest.mark.parametrize("name", [name for name in ctv.NORMS if "dpc" not in name])
def test_a_map_gives_each_pixel_its_own_weight(name):
    a, norm, weights = jacobian(), ctv.get_norm(name), torch.linspace(0, 1, 6, dtype=torch.float64)
    alone = [norm.prox(a[..., n : n + 1], weights[n]) for n in range(6)]
    torch.testing.assert_close(norm.prox(a, weights), torch.cat(alone, -1))


def test_names():
    assert len(set(ctv.NORMS)) == 19
    aliases = {"anisotropic": "l111", "channelwise": "l211_dcp", "frobenius": "l221", "nuclear": "s1"}
    for alias, name in (aliases | {"spectral": "sinf", "blomgren-chan": "l212_dpc"}).items():
        assert ctv.get_norm(alias) is ctv.get_norm(name)
    with pytest.raises(ValueError, match=r"norm must be one of 'l111'.*not 'l2'"):
        ctv.get_norm("l2")
    with pytest.raises(TypeError, match="norm"):
        ctv.get_norm(2)


def test_bad_jacobians_and_weights_are_refused():
    with pytest.raises(ValueError, match=r"\(B, C, D, \*space\)"):
        ctv.get_norm("s1")(torch.ones(3, 2))
    with pytest.raises(ValueError, match="not a sum over pixels"):
        ctv.get_norm("l212_dpc").prox(jacobian(), torch.ones(6))
    with pytest.raises(ValueError, match="radius must be finite and not negative"):
        ctv.get_norm("s1").project_dual(jacobian(), -1)
    with pytest.raises(ValueError, match="one value per sample or a map"):
        ctv.get_norm("s1").prox(jacobian(samples=6), torch.ones(6))
