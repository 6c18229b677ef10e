"""What each part is for, its limits, and its bad input."""

import math

import numpy as np
import pytest
import torch

import ctv_torch as ctv
from ctv_torch.operators import GuidedGradient
from ctv_torch.problem.tables import FIDELITIES, REGULARIZERS
from tests.helpers import BACKENDS, photograph, psnr, rms

NOISY = photograph(20, 24, 0.1).abs()
COUNTS = torch.poisson(4 * photograph(20, 24), torch.Generator().manual_seed(0))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(("space", "norm"), [((17, 23), "s1"), ((1, 9), "l111"), ((2, 2), "sinf"), ((4, 5, 6), "l221")])
def test_tgv_leaves_an_affine_image_alone(space, norm, backend):
    slopes = np.random.default_rng(0).normal(0, 0.05, (3, len(space)))
    image = torch.from_numpy(0.4 + np.tensordot(slopes, np.indices(space), 1)).float()
    options = {"norm": norm, "regularizer": "tgv", "spatial_dims": len(space), "channel_axis": 0}
    assert (ctv.denoise(image, 0.5, backend=backend, **options) - image).abs().max() < 1e-5
    assert ctv.total_variation(image, **options) < 1e-3


def test_tgv_finds_an_affine_image_from_another_start():
    image = torch.from_numpy(np.tensordot([0.02, -0.03], np.indices((12, 14)), 1))[None, None]
    start = ctv.solve(ctv.Problem(torch.rand_like(image), 0.1, regularizer="tgv"))
    assert (
        ctv.solve(ctv.Problem(image, 0.1, regularizer="tgv"), start=start, tol=1e-5).image - image
    ).abs().max() < 1e-4


def test_tgv_and_huber_make_no_steps_of_a_ramp():
    y, x = np.indices((48, 48)) / 48
    clean = np.where(np.hypot(x - 0.5, y - 0.5) < 0.3, 1 - y, 0.8 * x)
    noisy = clean + np.random.default_rng(0).normal(0, 0.05, clean.shape)
    best = {
        x: max(psnr(ctv.denoise(noisy, w, regularizer=x), clean) for w in (0.03, 0.045, 0.06)) for x in REGULARIZERS
    }
    assert best["tgv"] > best["tv"] + 1.5
    assert best["huber"] > best["tv"]


def test_huber_lies_between_tv_and_quadratic_smoothing():
    assert torch.equal(ctv.denoise(NOISY, 0.1, regularizer=ctv.Huber(0)), ctv.denoise(NOISY, 0.1))
    # Below the threshold, the optimality condition is linear.
    smooth = ctv.denoise(NOISY.double(), 10, regularizer=ctv.Huber(5), tol=1e-7)
    torch.testing.assert_close(smooth - 2 * ctv.divergence(ctv.gradient(smooth)), NOISY.double(), rtol=0, atol=1e-5)


def test_huber_converges_linearly_with_its_own_solver():
    problem = ctv.Problem(NOISY.double(), 0.1, regularizer="huber")
    linear, accelerated = (ctv.solve(problem, tol=1e-8, solver=solver) for solver in ("linear-pdhg", "auto"))
    assert 4 * linear.iterations < accelerated.iterations
    assert rms(linear.image, accelerated.image) < 2e-8


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("gain", [1e-6, 1000, 1e9])
def test_the_poisson_weight_has_no_unit(gain, backend):
    plain, scaled = (ctv.denoise(k * COUNTS, 0.5, fidelity=ctv.Poisson(k * 0.2), backend=backend) for k in (1, gain))
    assert rms(scaled / gain, plain) < 0.01


@pytest.mark.parametrize("backend", BACKENDS)
def test_zero_counts_and_weights(backend):
    options = {"fidelity": "poisson", "backend": backend}
    assert not ctv.denoise(torch.zeros(3, 6, 7), 0.5, **options).any()
    assert not ctv.deblur(torch.zeros(3, 6, 7), np.ones((2, 3)), 0.5, **options).any()
    assert torch.equal(ctv.denoise(COUNTS, 0, **options), COUNTS)
    torch.testing.assert_close(
        ctv.denoise(COUNTS, 0, fidelity=ctv.Poisson(1.5), backend=backend), (COUNTS - 1.5).relu()
    )
    torch.testing.assert_close(
        ctv.deblur(torch.full((6, 7), 4.0), np.ones((2, 2)), 0.1, fidelity=ctv.Poisson(1)),
        torch.full((6, 7), 3.0),
        atol=0.02,
        rtol=0,
    )
    missing = torch.rand(20, 24) < 0.3
    assert torch.equal(ctv.inpaint(COUNTS, missing, **options)[..., ~missing], COUNTS[..., ~missing])


def test_a_guide_helps_whatever_its_sign_and_scale():
    clean = photograph(64, 64)
    red = clean[:, :1] + 0.1 * torch.randn(1, 1, 64, 64)
    guided = ctv.denoise(red, 0.15, operator=GuidedGradient(clean[:, 1:]))
    assert psnr(guided, clean[:, :1]) > 1 + max(psnr(ctv.denoise(red, w), clean[:, :1]) for w in (0.05, 0.07, 0.1))
    assert rms(ctv.denoise(red, 0.15, operator=GuidedGradient((7 - 500 * clean[:, 1:]).numpy())), guided) < 1e-4


@pytest.mark.parametrize("edge", [None, 0, 0.1])
def test_a_flat_guide_changes_nothing(edge):
    operator = GuidedGradient(torch.ones(1, 2, 20, 24), edge=edge)
    assert rms(ctv.denoise(NOISY, 0.1, operator=operator), ctv.denoise(NOISY, 0.1)) < 1e-5


def test_each_sample_has_its_own_guide_and_terms():
    batch, weights = torch.cat([NOISY, 300 + NOISY.flip(2), NOISY.flip(3)]), torch.tensor([0.01, 0.1, 0.3])

    def solve(samples):
        parts = {"operator": GuidedGradient(batch[samples, :1]), "terms": [ctv.Term(weights[samples], norm="l111")]}
        return ctv.denoise(batch[samples], weights[samples], **parts)

    torch.testing.assert_close(solve(slice(3)), torch.cat([solve(slice(n, n + 1)) for n in range(3)]))


def test_a_term_can_carry_the_whole_weight():
    for restore in (ctv.denoise, lambda x, *weight, **how: ctv.inpaint(x, x[0, 0] > 0.8, *weight, **how)):
        assert rms(restore(NOISY, 0, terms=[ctv.Term(0.1)]), restore(NOISY, 0.1)) < 2e-3


@pytest.mark.parametrize("fidelity", FIDELITIES)
@pytest.mark.parametrize("regularizer", REGULARIZERS)
@pytest.mark.parametrize("space", [(1, 1), (1, 7), (6, 1), (2, 2)], ids=str)
def test_short_axes(space, regularizer, fidelity):
    image, options = (
        torch.rand(1, 3, *space),
        {"regularizer": regularizer, "fidelity": fidelity, "tol": 0, "max_iter": 30},
    )
    fused, plain = (ctv.denoise(image, 0.1, norm="l221", backend=backend, **options) for backend in ("fused", "torch"))
    assert rms(fused, plain) < 1e-4
    assert rms(ctv.denoise(image, 0.1, norm="l221", operator=GuidedGradient(image), **options), image) < 0.5


@pytest.mark.parametrize("regularizer", REGULARIZERS)
def test_complex_images_keep_a_constant_phase(regularizer):
    phase, options = complex(0.6, 0.8), {"regularizer": regularizer, "tol": 0, "max_iter": 12}
    result = ctv.denoise(phase * NOISY, 0.1, data_range=1, solver="pdhg", **options | {"max_iter": 300})
    assert rms((result / phase).real, ctv.denoise(NOISY, 0.1, regularizer=regularizer)) < 1e-3


def test_a_warm_start_keeps_the_fields_and_every_dual_variable():
    problem = ctv.Problem(NOISY, 0.1, regularizer="tgv", terms=[ctv.Term(0.02, norm="l111")])
    first = ctv.solve(problem, tol=1e-4)
    assert rms(ctv.solve(problem, start=first, tol=0, max_iter=3).image, first.image) < 1e-5
    assert rms(ctv.solve(problem, start=ctv.solve(ctv.Problem(NOISY, 0.1))).image, first.image) < 1e-3


def guided(*shape):
    return {"operator": GuidedGradient(torch.rand(shape))}


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: ctv.TGV(-1), ValueError, "ratio must be finite and not negative"),
        (lambda: ctv.TGV(norm="l2"), ValueError, "norm must be one of"),
        (lambda: ctv.Huber(-0.1), ValueError, "threshold must be finite and not negative"),
        (lambda: ctv.Huber(math.nan), ValueError, "threshold"),
        (lambda: ctv.Poisson(-1), ValueError, "background must be finite and not negative"),
        (lambda: ctv.Poisson(-torch.ones(3)), ValueError, "background must be finite and not negative"),
        (lambda: GuidedGradient(NOISY, strength=1.1), ValueError, "strength must be at most 1"),
        (lambda: GuidedGradient(NOISY * math.nan), ValueError, "guide contains NaN"),
        (lambda: GuidedGradient(NOISY[0, 0]), ValueError, r"guide must have shape \(B, C, \*space\)"),
        (
            lambda: ctv.denoise(NOISY, 0.1, **guided(1, 1, 20, 25)),
            ValueError,
            r"guide has shape .* needs \(1, C, 20, 24\)",
        ),
        (lambda: ctv.denoise(NOISY, **guided(1, 1, 20, 25)), ValueError, "guide has shape"),
        (lambda: ctv.denoise(NOISY, 0.1, **guided(2, 1, 20, 24)), ValueError, "guide has shape"),
        (lambda: ctv.denoise(NOISY, 0.1, **guided(1, 1, 40, 40), max_memory="50K"), ValueError, "guide has shape"),
        (lambda: ctv.deblur(NOISY, np.ones((3, 3)), 0.1, **guided(1, 1, 22, 26)), ValueError, "guide has shape"),
        (lambda: ctv.nn.CTVDenoiser(**guided(1, 1, 5, 5))(NOISY), ValueError, "guide has shape"),
        (lambda: ctv.denoise(NOISY - 0.5, 0.1, fidelity="poisson"), ValueError, "image has negative values"),
        (
            lambda: ctv.reconstruct(-NOISY, lambda x: 2 * x, 1, shape=NOISY.shape, fidelity="poisson"),
            ValueError,
            "data has negative",
        ),
        (lambda: ctv.denoise(1j * NOISY, 0.1, fidelity="poisson"), ValueError, "Poisson.* is for real images"),
        (
            lambda: ctv.denoise(NOISY, 0.1, fidelity="poisson", color_space="lab"),
            ValueError,
            "no meaning in color_space",
        ),
        (lambda: ctv.denoise(NOISY, 0.1, fidelity="poisson", bounds=(-2, -1)), ValueError, "bounds end at -1"),
        (lambda: ctv.denoise(NOISY, 0.1, fidelity=ctv.Poisson(np.ones((3, 3)))), ValueError, "background has shape"),
        (lambda: ctv.denoise(NOISY, 0.1, fidelity="poisson", solver="fista"), ValueError, "solver='fista' is only for"),
        (lambda: ctv.denoise(NOISY, 0.1, regularizer="tgv", solver="chambolle"), ValueError, "auxiliary field.*'pdhg'"),
        (lambda: ctv.nn.CTVDenoiser(regularizer="tgv", solver="fista"), ValueError, "auxiliary field"),
        (lambda: ctv.nn.CTVReconstructor(fidelity="osv"), ValueError, "only for denoising"),
        (lambda: ctv.denoise(NOISY, 0.1, regularizer="tgv", operator="wavelet"), ValueError, "built on the gradient"),
        (lambda: ctv.denoise(NOISY, 0.1, regularizer="tgv", operator="nonlocal"), ValueError, "built on the gradient"),
        (lambda: ctv.denoise(NOISY, NOISY[0, 0], regularizer=ctv.TGV(norm="l212_dpc")), ValueError, "weight is a map"),
        (lambda: ctv.denoise(NOISY, 0.1, regularizer="TV"), ValueError, "regularizer must be one of 'tv', 'tgv'"),
        (lambda: ctv.denoise(NOISY, 0.1, regularizer=ctv.TGV), TypeError, r"Pass an instance, as in TGV\(\)"),
        (lambda: ctv.denoise(NOISY, 0.1, terms=ctv.Term(0.1)), TypeError, "terms must be a list of ctv.Term"),
        (
            lambda: ctv.denoise(NOISY, 0.1, terms=[ctv.Term(-0.1)]),
            ValueError,
            "weight.* must be finite and not negative",
        ),
        (lambda: ctv.denoise(NOISY, 0.1, terms=[ctv.Term(-NOISY[0, 0])]), ValueError, "weight of a term must be"),
        (lambda: ctv.denoise(NOISY, 0.1, terms=[ctv.Term(None)]), TypeError, "weight.* must be a number"),
        (lambda: ctv.Problem(NOISY, 0.1, terms=[ctv.Term(None)]), TypeError, "weight.* must be a number"),
        (lambda: ctv.denoise(NOISY, terms=[ctv.Term(0.1)]), ValueError, "further terms. Pass a weight"),
        (lambda: ctv.denoise(NOISY, 0.1, spacing=math.inf), ValueError, "spacing is infinite along every axis"),
    ],
)
def test_bad_input_is_refused_by_name(call, error, message):
    with pytest.raises(error, match=message):
        call()
