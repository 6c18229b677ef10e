"""deepinv's solvers with our prior and denoiser."""

import pickle

import deepinv
import pytest
import torch
from deepinv import optim, physics

import ctv_torch as ctv
from ctv_torch.integrations.deepinv import CTVPrior, Denoiser
from tests.helpers import assert_gradients, photograph, psnr, rms

CLEAN = photograph(12, 14)
NOISY = photograph(12, 14, noise=0.1)
PAIR = torch.cat([NOISY, NOISY.flip(-1) / 2])
BLUR = physics.BlurFFT(CLEAN.shape[1:], torch.tensor([[[[0.6, 0.2], [0.1, 0.1]]]]))
BLURRED = BLUR.A(CLEAN) + (NOISY - CLEAN) / 3


@pytest.mark.parametrize("shape", [(2, 3, 7, 8), (2, 2, 4, 5, 6)])
def test_the_channelwise_prior_is_deepinvs_own(shape):
    x, ours, theirs = torch.rand(shape), CTVPrior(norm="channelwise"), optim.TVPrior(n_it_max=300)
    gamma = torch.tensor([0.03, 0.06])
    torch.testing.assert_close(ours(x), theirs(x))
    torch.testing.assert_close(ours.grad(x), theirs.grad(x))
    assert not x.requires_grad
    assert rms(ours.prox(x, None, gamma=gamma), theirs.prox(x, None, gamma=gamma)) < 1e-3


@pytest.mark.parametrize(
    ("x", "options"),
    [
        (NOISY, {}),
        (NOISY, {"color_space": "opponent"}),
        (NOISY[:, :, 0], {"norm": "linf11"}),
        (NOISY[:, None], {"norm": "l221", "spacing": (2, 1, 1)}),
        (torch.complex(NOISY, NOISY.flip(-1)), {"norm": "l221"}),
    ],
    ids=["image", "opponent", "signal", "volume", "complex"],
)
def test_prox_and_grad_belong_to_fn(x, options):
    """`fn` is homogeneous, so its scalar product with any subgradient is its value."""
    prior = CTVPrior(**options, tol=3e-4)
    result = prior.prox(x, gamma=0.05)
    assert torch.equal(result, ctv.denoise(x, 0.05, spatial_dims=x.ndim - 2, tol=3e-4, **options))
    assert ((x - result).conj() * result).real.sum() == pytest.approx(0.05 * prior(result).item(), rel=0.01)
    assert (prior.grad(x).conj() * x).real.sum() == pytest.approx(prior(x).item(), rel=1e-4)
    assert not prior.grad(torch.ones_like(x)).any()


@pytest.mark.parametrize("name", ["PGD", "FISTA", "ADMM", "DRS", "PDCP"])
def test_deepinvs_solvers_find_our_minimiser(name):
    solver = getattr(optim, name)(prior=CTVPrior(), data_fidelity=optim.L2(), lambda_reg=0.02, max_iter=40)
    result, metrics = solver(BLURRED, BLUR, compute_metrics=True)
    problem = ctv.Problem(BLURRED, 0.02, forward=BLUR)
    assert rms(result, ctv.solve(problem).image) < 2e-3
    assert metrics["cost"][0][-1] == pytest.approx(problem.energy(result).item(), rel=1e-4)


def test_two_real_channels_are_a_complex_image():
    x, prior = torch.complex(NOISY[:, :1], NOISY[:, 1:2]), CTVPrior(norm="l221")
    result = prior.prox(x, gamma=0.1)
    assert rms(torch.cat([result.real, result.imag], 1), prior.prox(NOISY[:, :2], gamma=0.1)) < 2e-3


@pytest.mark.parametrize(("name", "prior"), [("HQS", optim.PnP), ("GD", optim.RED)])
def test_plug_and_play_and_red_restore(name, prior):
    options = {"stepsize": 0.8, "lambda": 1.0, "g_param": 0.03}
    solver = optim.optim_builder(name, 15, options, data_fidelity=optim.L2(), prior=prior(Denoiser()))
    assert psnr(solver(BLURRED, BLUR), CLEAN) > psnr(BLURRED, CLEAN) + 1


@pytest.mark.parametrize("learned", ["lambda", "g_param"])
def test_unfolded_training_gets_the_true_gradients(learned):
    prior = CTVPrior(tol=1e-5) if learned == "lambda" else optim.PnP(Denoiser(tol=1e-5))
    # The denoiser's weight depends on its input as a constant, so it is exact for one iteration.
    names, iterations = (["lambda", "stepsize"], 3) if learned == "lambda" else (["g_param"], 1)
    model = optim.PGD(optim.L2(), prior, 0.01, 0.9, 0.02, max_iter=iterations, unfold=True, trainable_params=names)

    def loss():
        return (model(BLURRED.double(), BLUR) - CLEAN).square().sum()

    loss().backward()
    parameters = list(model.parameters())
    assert len(parameters) == len(names)
    for parameter in parameters:
        with torch.no_grad():
            step = 0.01 * parameter.item()
            parameter += step
            ahead = loss()
            parameter -= 2 * step
            behind = loss()
            parameter += step
        assert parameter.grad.item() == pytest.approx((ahead - behind).item() / (2 * step), rel=0.05)


def test_a_learned_weight_comes_back_from_below_zero():
    gamma = torch.tensor(-0.1, requires_grad=True)
    result = CTVPrior().prox(NOISY, gamma=gamma)
    (result - CLEAN).square().sum().backward()
    torch.testing.assert_close(result, NOISY)
    assert gamma.grad < 0


def test_gradients_reach_each_samples_sigma():
    assert_gradients(lambda sigma: Denoiser(tol=1e-6)(PAIR[..., :8, :8].double(), sigma), [0.02, 0.04])


@pytest.mark.parametrize("norm", ctv.NORMS)
def test_the_measured_sigma_gives_the_automatic_weight(norm):
    noisy, options = photograph(24, 24, noise=0.2), {"norm": norm, "tol": 0, "max_iter": 3}
    noisy = noisy.flatten(2)  # Signals need no kernel to be compiled.
    expected = ctv.denoise(noisy, spatial_dims=1, **options)
    torch.testing.assert_close(Denoiser(**options)(noisy, ctv.estimate_noise(noisy, spatial_dims=1)), expected)
    torch.testing.assert_close(Denoiser(**options)(noisy, None), expected)


def test_sigma_is_a_noise_level():
    clean, noisy = photograph(), photograph(noise=0.1)
    best = max(psnr(ctv.denoise(noisy, weight), clean) for weight in (0.06, 0.09, 0.12, 0.15, 0.2))
    assert psnr(Denoiser()(noisy, 0.1), clean) > best - 0.3
    assert rms(Denoiser()(255 * noisy, 25.5) / 255, Denoiser()(noisy, 0.1)) < 1e-3
    assert torch.equal(Denoiser()(noisy, 0), noisy)


@pytest.mark.parametrize("sigma", [[0.1, 0.03], torch.tensor([0.1, 0.03]), torch.tensor([0.1, 0.03]).view(2, 1, 1, 1)])
def test_each_sample_has_its_own_sigma(sigma):
    denoiser = Denoiser()
    torch.testing.assert_close(denoiser(PAIR, sigma), torch.cat([denoiser(PAIR[:1], 0.1), denoiser(PAIR[1:], 0.03)]))


def test_they_are_deepinvs_kinds_and_survive_pickling():
    prior, denoiser = pickle.loads(pickle.dumps((CTVPrior(tol=0.01), Denoiser(tol=0.01))))
    assert isinstance(prior, optim.Prior)
    assert isinstance(denoiser, deepinv.models.Denoiser)
    assert torch.equal(eval(repr(prior)).prox(NOISY, gamma=0.1), ctv.denoise(NOISY, 0.1, tol=0.01))
    assert denoiser(NOISY.half(), 0.1).dtype == prior.prox(NOISY.half()).dtype == torch.half


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: CTVPrior(norm="l3"), ValueError, "norm"),
        (lambda: CTVPrior(color_space="lab"), ValueError, "color_space"),
        (lambda: Denoiser(spacing=(1, 1, 1, 1)), ValueError, "spacing"),
        (lambda: Denoiser(max_iter=1.5), TypeError, "max_iter"),
        (lambda: Denoiser(spacing=(2, 1, 1))(NOISY, 0.1), ValueError, "spacing"),
        (lambda: Denoiser()(NOISY, -0.1), ValueError, "sigma"),
        (lambda: Denoiser()(NOISY, torch.tensor(torch.nan)), ValueError, "sigma"),
        (lambda: Denoiser()(PAIR, torch.ones(2, 1, 12, 14)), ValueError, "sigma has shape"),
        (lambda: CTVPrior().prox(PAIR, gamma=torch.ones(3)), ValueError, "gamma has shape"),
        (lambda: CTVPrior().prox(NOISY / 0), ValueError, "x contains NaN"),
        (lambda: CTVPrior()(NOISY[0, 0]), ValueError, "x must have shape"),
        (lambda: CTVPrior().grad(NOISY.byte()), TypeError, "floating-point"),
        (lambda: CTVPrior(color_space="opponent")(NOISY[:, :2]), ValueError, "three channels"),
    ],
)
def test_errors_name_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
