"""An image that is restored in tiles is like one that is restored whole."""

import re

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import ctv_torch as ctv
from ctv_torch.restore.variational import Variational
from ctv_torch.tiling.geometry import plan
from tests.helpers import perturbed, photograph, rms

NOISY = photograph(400, 340, noise=0.1).clamp(0, 1)


@pytest.fixture
def pieces(monkeypatch):
    """The shape of each problem that is solved."""
    shapes, solve = [], Variational.__call__
    monkeypatch.setattr(Variational, "__call__", lambda task, x, *rest: shapes.append(x.shape) or solve(task, x, *rest))
    return shapes


@pytest.mark.parametrize(("weight", "norm"), [(0.03, "l111"), (None, "s1"), (0.3, "channelwise"), (0.3, "s1")])
def test_no_seam_shows(pieces, weight, norm):
    tiled = ctv.denoise(NOISY, weight, norm=norm, max_memory="12M")
    assert len(pieces) > 1
    assert (tiled - ctv.denoise(NOISY, weight, norm=norm)).abs().max() < 0.01


@pytest.mark.parametrize("weight", [0.1, 0.3])
@pytest.mark.parametrize("period", [37, 150, 410])
def test_wide_stripes_are_the_worst_case(pieces, weight, period):
    """A cut changes the width of a flat region, and with that its level."""
    signal, options = (torch.arange(3000) // period % 2).double().expand(2, -1), {"tol": 1e-4, "max_iter": 20000}
    tiled = ctv.denoise(signal, weight, **options, max_memory="150K")
    assert len(pieces) > 2
    assert (tiled - ctv.denoise(signal, weight, **options)).abs().max() < 0.01


@pytest.mark.parametrize(
    ("restore", "budget"),
    [
        (lambda **how: ctv.denoise((255 * NOISY[0]).byte().permute(1, 2, 0).numpy(), 0.05, **how) / 255, "6M"),
        (lambda **how: ctv.denoise(1000 * NOISY, 50, **how) / 1000, "6M"),
        (lambda **how: ctv.denoise(NOISY, torch.linspace(0, 0.1, 340).expand(400, -1), **how), "6M"),
        (lambda **how: ctv.denoise(NOISY, 0.05, color_space="lab", **how), "12M"),
        (lambda **how: ctv.denoise(NOISY, fidelity="l1", **how), "6M"),
        (lambda **how: ctv.denoise(NOISY[0, 0].reshape(170, 40, 20), 0.05, spatial_dims=3, **how), "6M"),
        (lambda **how: ctv.deblur(NOISY[..., :40], torch.eye(3), 0.05, **how), "6M"),
    ],
    ids=["integers", "scale", "map", "lab", "l1", "volume", "deblur"],
)
def test_each_kind_of_problem_can_be_tiled(pieces, restore, budget):
    tiled = restore(max_memory=budget)
    assert len(pieces) > 1
    assert rms(tiled, restore()) < 1.5e-3


def test_a_batch_is_taken_apart_before_its_samples_are(pieces):
    batch, weights = torch.rand(5, 3, 30, 30), torch.linspace(0, 0.2, 5)
    parts = ctv.denoise(batch, weights, max_memory="500K")
    assert [shape[0] for shape in pieces] == [2, 2, 1]
    torch.testing.assert_close(parts, ctv.denoise(batch, weights))


def test_gradients_pass_through_tiles():
    def gradients(**how):
        image, weight = NOISY[..., :30].clone().requires_grad_(), torch.tensor(0.05, requires_grad=True)
        return torch.autograd.grad(ctv.denoise(image, weight, **how).square().sum(), (image, weight))

    for tiled, whole in zip(gradients(max_memory="800K"), gradients(), strict=True):
        assert (tiled - whole).norm() < 0.03 * whole.norm()


@pytest.mark.parametrize("options", [{"norm": "l212_dpc"}, {"norm": "l112_dpc"}, {"fidelity": "osv"}])
def test_what_is_global_refuses_to_tile(options):
    with pytest.raises(ValueError, match=r"couples? all the pixels, so the image can't be tiled"):
        ctv.denoise(NOISY, 0.1, **options, max_memory="8M")


def test_a_budget_that_is_too_small_names_one_that_will_do():
    with pytest.raises(ValueError, match="overlap") as error:
        ctv.denoise(NOISY[..., :20], 0.1, max_memory=1000)
    enough = re.search(r"'(\w+)'", str(error.value))[1]
    assert rms(ctv.denoise(NOISY[..., :20], 0.1, max_memory=enough), ctv.denoise(NOISY[..., :20], 0.1)) < 1e-3


@pytest.mark.parametrize("budget", [0, -1, "lots", True, [1]])
def test_a_bad_budget(budget):
    with pytest.raises((ValueError, TypeError), match="max_memory must be"):
        ctv.denoise(NOISY, 0.1, max_memory=budget)


@pytest.mark.parametrize("name", ["ctvnet", "TunedCTV", "WeightMapCTV", "UnrolledDeblurrer"])
@torch.no_grad()
def test_models_can_be_tiled(name):
    model = ctv.models.load(name) if name == "ctvnet" else perturbed(getattr(ctv.models, name)())
    image, kernels = torch.cat([NOISY[..., :24], NOISY[..., 24:48]], 2), [torch.eye(3)] * (name == "UnrolledDeblurrer")
    budget = 0.7 * 4 * image.numel() * model._copies_held
    difference = model(image, *kernels, max_memory=budget) - model(image, *kernels)
    assert difference.abs().max() < (0.01 if kernels else 2e-3)


@given(st.lists(st.integers(1, 300), min_size=1, max_size=2), st.integers(0, 16), st.integers(70, 200))
def test_the_cores_cover_the_image_once(space, overlap, side):
    counts, most = np.zeros(space, int), side ** len(space)
    for tile in plan(space, tuple(slice(0, size) for size in space), [overlap] * len(space), most):
        counts[tile.outer][tile.kept] += 1
        assert counts[tile.outer].size <= most
        for outer, core, size in zip(tile.outer, tile.core, space, strict=True):
            assert outer.start <= max(core.start - overlap, 0)
            assert outer.stop >= min(core.stop + overlap, size)
    assert (counts == 1).all()
