"""The planar kernels behind the losses and layers, against tensor operations."""

import multiprocessing

import pytest
import torch

import ctv_torch as ctv
from ctv_torch.backends.cpu.planes import Planes
from tests.helpers import grid, perturbed

DOUBLE, COMPLEX = torch.float64, torch.complex128


@pytest.fixture
def kernels(monkeypatch):
    """The names of the planar kernels that have run."""
    names, run = set(), Planes.run
    monkeypatch.setattr(Planes, "run", lambda self, name, **xs: names.add(name) or run(self, name, **xs))
    return names


def weight_for(norm, *space, dtype=DOUBLE):
    """A map with zeros, if the norm takes one."""
    if norm.endswith("_dpc"):
        return torch.tensor([0.4, 0.9], dtype=dtype)
    return (torch.rand(2, 1, *space, dtype=dtype) - 0.2).clamp_min(0)


def assert_back_ends_agree(make, x, weight, tolerance=1e-7, call=lambda layer, x, weight: layer(x, weight)):
    """The result, and its gradients by the input, the weight and the parameters."""
    results = []
    for backend in ("fused", "torch"):
        torch.manual_seed(1)
        layer, inputs = (
            perturbed(make(backend).to(weight.dtype)),
            [x.clone().requires_grad_(), weight.clone().requires_grad_()],
        )
        result = call(layer, *inputs)
        sources = [*inputs, *layer.parameters()]
        results.append(
            [result, *torch.autograd.grad(result, sources, torch.randn_like(result), materialize_grads=True)]
        )
    for found, expected in zip(*results, strict=True):
        torch.testing.assert_close(
            found, expected, rtol=0, atol=tolerance * max(float(expected.detach().abs().max()), 1)
        )


@pytest.mark.parametrize(("norm", "channels", "dtype"), grid(ctv.NORMS, (3, 1, 7), (DOUBLE, COMPLEX)), ids=str)
def test_the_prox_of_every_norm(norm, channels, dtype, kernels):
    a = torch.randn(2, channels, 2, 5, 11, dtype=dtype)
    assert_back_ends_agree(lambda x: ctv.nn.NormProx(0.1, norm=norm, backend=x), a, weight_for(norm, 5, 11))
    assert kernels >= {"project", "reverse_project"}


@pytest.mark.parametrize(("norm", "channels", "dtype"), grid(ctv.NORMS, (3, 1), (DOUBLE, COMPLEX)), ids=str)
def test_the_loss_of_every_norm(norm, channels, dtype, kernels):
    x = torch.randn(2, channels, 5, 11, dtype=dtype)
    assert_back_ends_agree(lambda x: ctv.nn.CTVLoss(norm=norm, reduction="none", backend=x), x, weight_for(norm, 5, 11))
    assert kernels >= {"measure", "reverse_measure"}


@pytest.mark.parametrize("space", [(1,), (37,), (1, 1), (9, 1), (1, 17), (3, 4, 9), (2, 3, 2, 5)], ids=str)
def test_any_axes_and_sizes(space):
    options = {"norm": "l221", "spatial_dims": len(space), "spacing": (0.5, 2.0, 1.5, 1.0)[: len(space)]}
    x = torch.randn(2, 2, *space, dtype=DOUBLE)
    assert_back_ends_agree(
        lambda x: ctv.nn.CTVLoss(regularizer=ctv.Huber(0.8), backend=x, **options), x, weight_for("", *space)
    )


@pytest.mark.parametrize("size", [1e-18, 1, 1e18])
@pytest.mark.parametrize("norm", ["s1", "l212_dpc"])
def test_single_precision_at_any_scale_on_any_threads(norm, size):
    torch.set_num_threads(3)
    x = torch.randn(2, 3, 2, 70, 131).contiguous(memory_format=torch.channels_last_3d)
    prox = ctv.nn.NormProx(0.5, norm=norm, learn=())
    torch.testing.assert_close(prox(size * x, size * 0.5) / size, ctv.get_norm(norm).prox(x, 0.5), rtol=0, atol=1e-5)
    torch.testing.assert_close(ctv.nn.CTVLoss()(size * x[:, :, 0]) / size, ctv.nn.CTVLoss(backend="torch")(x[:, :, 0]))


@pytest.mark.parametrize("norm", ["l112_dpc", "l212_dpc"])
@pytest.mark.parametrize("weight", [0.0, 1e-3, 3.0, 5.0, 100.0])
def test_the_channel_levels_from_a_point_to_the_inside_of_the_ball(norm, weight):
    a = torch.randn(2, 3, 2, 9, 11, dtype=DOUBLE) * torch.tensor([1, 0.01, 0.7]).reshape(3, 1, 1, 1)
    assert_back_ends_agree(lambda x: ctv.nn.NormProx(0.1, norm=norm, backend=x), a, torch.tensor(weight, dtype=DOUBLE))


@pytest.mark.parametrize(("norm", "dtype"), grid(("s1", "sinf"), (DOUBLE, COMPLEX)), ids=str)
def test_three_singular_values(norm, dtype, kernels):
    a = torch.randn(2, 3, 3, 5, 11, dtype=dtype)
    assert_back_ends_agree(lambda x: ctv.nn.NormProx(0.1, norm=norm, backend=x), a, 3 * weight_for(norm, 5, 11))
    assert "reverse_project" in kernels


@pytest.mark.parametrize("norm", ["s1", "sinf"])
def test_three_singular_values_that_tie_or_differ_greatly_in_single_precision(norm):
    sizes = torch.tensor([0, 1e-4, 0.5, 0.9999, 1, 1, 1.0001, 2, 30], dtype=DOUBLE)[torch.randint(9, (4000, 3))]
    left, right = (torch.linalg.qr(torch.randn(4000, 3, 3, dtype=DOUBLE))[0] for _ in range(2))
    a = ((left * sizes[:, None]) @ right).permute(1, 2, 0)[None]
    found = ctv.nn.NormProx(1.0, norm=norm, spatial_dims=1, backend="fused")(a.float()).double()
    assert ((found - ctv.get_norm(norm).prox(a, 1.0)).abs() <= 3e-6 * sizes.amax(1).clamp_min(1)).all()


def test_hundreds_of_channels():
    a = torch.randn(2, 300, 2, 3, 5, dtype=DOUBLE)
    assert_back_ends_agree(lambda x: ctv.nn.NormProx(0.1, backend=x), a, 20 * weight_for("s1", 3, 5))
    assert_back_ends_agree(lambda x: ctv.nn.CTVLoss(backend=x), a[:, :, 0], weight_for("s1", 3, 5))


@pytest.mark.parametrize(("norm", "copies"), grid(ctv.NORMS, (1, 3)))
def test_flat_and_grey_images_have_the_same_subgradient(norm, copies):
    x = torch.rand(2, 1, 6, 9, dtype=DOUBLE).repeat(1, copies, 1, 1)
    x[..., :3, :] = 0.5
    assert_back_ends_agree(lambda x: ctv.nn.CTVLoss(norm=norm, backend=x), x, torch.ones(2, dtype=DOUBLE))


@pytest.mark.parametrize(
    ("options", "dtype"),
    [
        ({}, DOUBLE),
        ({"norm": "l111", "backward": "implicit", "learn": ()}, COMPLEX),
        ({"regularizer": ctv.Huber(0.1), "learn": ("steps", "color"), "channels": 3}, DOUBLE),
        ({"regularizer": "tgv"}, DOUBLE),
        ({"norm": "l212_dpc"}, DOUBLE),
    ],
    ids=str,
)
def test_the_reconstructor(options, dtype, kernels):
    mask, options = ctv.operators.Mask(torch.rand(7, 9) < 0.4), {"learn": ("steps",), **options}
    assert_back_ends_agree(
        lambda x: ctv.nn.CTVReconstructor(iterations=6, backend=x, **options),
        torch.rand(2, 3, 7, 9, dtype=dtype),
        0.1 * weight_for(options.get("norm", "s1"), 7, 9),
        call=lambda layer, y, weight: layer(y, mask, weight=weight),
    )
    assert kernels & {"reverse_ascend", "reverse_project"}


def loss_on_two_threads(x):
    torch.set_num_threads(2)
    return float(ctv.nn.CTVLoss()(torch.from_numpy(x)))


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_worker():
    x = torch.rand(1, 3, 90, 90).numpy()
    expected = loss_on_two_threads(x)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(loss_on_two_threads, (x,)).get(60) == expected


def test_nan_shows_in_the_result():
    x = torch.rand(2, 3, 2, 5, 7)
    x[0, 1, 0, 2, 3] = torch.nan
    for norm in ("s1", "l111", "linfinf1", "l212_dpc"):
        assert ctv.nn.NormProx(0.1, norm=norm)(x).isnan().flatten(1).any(1).tolist() == [True, False]
        assert ctv.nn.CTVLoss(norm=norm, reduction="none")(x[:, :, 0]).isnan().tolist() == [True, False]
