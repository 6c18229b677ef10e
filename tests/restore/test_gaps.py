"""`missing=` in denoising and deblurring."""

import cvxpy as cp
import dask.array
import numpy as np
import pytest
import torch
from scipy import ndimage

import ctv_torch as ctv
from tests import conic
from tests.helpers import assert_gradients, photograph, rms

CLEAN, NOISY = photograph(24, 28)[0].double(), photograph(24, 28, 0.1)[0].double()
SPECKLES = torch.from_numpy(np.random.default_rng(1).random(NOISY.shape) < 0.1)
KERNEL = np.outer([1, 2, 1], [1, 2, 1])
PROBLEMS = [
    {},
    {"fidelity": "l1", "weight": 0.7},
    {"fidelity": "poisson", "weight": 0.2},
    {"regularizer": "tgv"},
    {"regularizer": "huber", "bounds": (0.2, 0.7)},
    {"beta": 0.05, "norm": "l221"},
    {"color_space": "opponent"},
    {"color_space": "lab"},
    {"color_space": "cb"},
    {"norm": "l212_dpc", "weight": 0.15},
    {"terms": [ctv.Term(0.05, norm="linf11")]},
    {"operator": "structure-tensor", "norm": "l221"},
    {"operator": "nonlocal", "norm": "l221"},
    {"operator": "wavelet"},
    {"operator": ctv.operators.GuidedGradient(CLEAN[None])},
    {"weight": None},
    {"weight": None, "regularizer": ctv.Huber(0.5)},
]


@pytest.mark.parametrize("norm", ["l221", "s1"])
def test_gaps_take_no_part_in_either_term(norm):
    image, gaps = NOISY[:, :5, :6], SPECKLES[:, :5, :6]
    known, u = (~gaps).flatten(1).numpy(), cp.Variable((3, 30))
    differences = conic.difference_matrices((5, 6))
    jacobian = [[cp.multiply(abs(d) @ (1.0 - known[c]) == 0, d @ u[c]) for d in differences] for c in range(3)]
    energy = cp.sum_squares(u - image.flatten(1).numpy()) / 2 + conic.collaborative_norm(norm, jacobian, 0.1)
    conic.assert_minimises([ctv.denoise(image, 0.1, norm=norm, missing=gaps, tol=1e-5)], energy, u)


@pytest.mark.parametrize("options", PROBLEMS[:5], ids=str)
def test_a_gap_that_parts_an_image_is_a_border(options):
    options, image = {"weight": 0.1, "tol": 2e-4} | options, NOISY.abs()
    result = ctv.denoise(image, missing=(torch.arange(28) == 12).expand(24, 28), **options)
    for side in (np.s_[..., :12], np.s_[..., 13:]):
        assert rms(result[side], ctv.denoise(image[side], **options)) < 2e-3


@pytest.mark.parametrize("options", PROBLEMS, ids=lambda options: str(options)[:50])
def test_what_a_gap_holds_is_kept_and_changes_nothing(options):
    options, results = {"weight": 0.1, "tol": 5e-3} | options, []
    for value, missing in ((-9999, SPECKLES), (np.inf, SPECKLES), (np.nan, "nan")):
        image = NOISY.abs().masked_fill(SPECKLES, value)
        results.append(ctv.denoise(image, missing=missing, **options))
        np.testing.assert_array_equal(results[-1][SPECKLES], image[SPECKLES])
        assert torch.equal(results[-1][~SPECKLES], results[0][~SPECKLES])
    assert "bounds" in options or rms(results[0][~SPECKLES], CLEAN[~SPECKLES]) < 0.095


@pytest.mark.parametrize("boundary", ["unknown", "periodic", "reflect"])
@pytest.mark.parametrize("solver", ["auto", "splitting"])
def test_deblurring_fits_only_the_known_values(boundary, solver):
    mode = "wrap" if boundary == "periodic" else "reflect"
    blurred = torch.from_numpy(ndimage.convolve(CLEAN, KERNEL[None] / 16, mode=mode))
    image = blurred.masked_fill(SPECKLES, np.nan)
    result = ctv.deblur(image, KERNEL, 3e-4, boundary=boundary, missing="nan", solver=solver)
    assert torch.equal(result.isnan(), SPECKLES)
    assert rms(result[~SPECKLES], CLEAN[~SPECKLES]) < 0.7 * rms(blurred, CLEAN)


@pytest.mark.parametrize("restore", [ctv.denoise, lambda image, *a, **k: ctv.deblur(image, KERNEL, *a, **k)])
@pytest.mark.parametrize("weight", [None, 0.1])
def test_a_sample_or_a_channel_that_is_all_missing_comes_back(restore, weight):
    batch = torch.stack([NOISY, NOISY, NOISY])
    batch[0] = batch[1, 2] = np.nan
    result = restore(batch, weight, missing="nan")
    assert torch.equal(result.isnan(), batch.isnan())
    assert rms(result[2], restore(NOISY, weight)) < 3e-3
    assert torch.equal(restore(NOISY, weight, missing=np.ones((24, 28), bool)), NOISY)


def test_integers_and_complex_numbers_keep_their_gaps():
    mask = SPECKLES[0].numpy()
    for image in ((NOISY[0].clamp(0, 1) * 30000 - 9000).numpy().astype(np.int16), (NOISY[0] + 1j * NOISY[1]).numpy()):
        result = ctv.denoise(image, missing=mask)
        np.testing.assert_array_equal(result[mask], image[mask])
        assert result[~mask].std() < 0.95 * image[~mask].std()


def test_gradients_pass_around_gaps():
    gaps = SPECKLES[:, :6, :7]
    assert_gradients(lambda x, w: ctv.denoise(x, w, norm="l221", missing=gaps, tol=1e-8), NOISY[:, :6, :7], 0.05)
    image = NOISY.masked_fill(SPECKLES, np.nan).requires_grad_()
    ctv.denoise(image, 0.1, missing="nan")[~SPECKLES].sum().backward()
    assert image.grad.isfinite().all()
    assert not image.grad[SPECKLES].any()


@pytest.mark.parametrize("as_nan", [False, True])
def test_tiles_and_chunks_have_the_same_gaps(as_nan):
    image = 500 + photograph(200, 240, 0.05)[0, 0].numpy()
    mask = np.random.default_rng(1).random(image.shape) < 0.02
    mask[:130, :140] = True
    image[mask] = np.nan if as_nan else -9999
    options = {"missing": "nan" if as_nan else mask}
    whole, lazy = ctv.denoise(image, **options), dask.array.from_array(image, 120)
    for result in (ctv.denoise(image, max_memory="6M", **options), ctv.denoise(lazy, **options).compute()):
        np.testing.assert_array_equal(result[mask], image[mask])
        assert rms(result[~mask], whole[~mask]) < 2e-3


class Spectrum(ctv.operators.Operator):
    norm_bound = 1.0

    def __call__(self, x):
        return (x - x.mean((2, 3), keepdim=True)).unsqueeze(2)

    def adjoint(self, y):
        return self(y[:, :, 0])[:, :, 0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"missing": np.zeros((24, 27), bool)}, r"missing has shape \(24, 27\), but must be \(24, 28\)"),
        ({"missing": "zero"}, "missing must be one of 'nan'"),
        ({"missing": 3}, "missing must be a tensor"),
        ({"missing": SPECKLES, "fidelity": "osv"}, "missing doesn't go with the fidelity"),
        ({"missing": SPECKLES, "operator": Spectrum()}, "missing doesn't go with this operator"),
        ({"image": NOISY.masked_fill(SPECKLES, np.nan)}, "image contains NaN.*missing='nan'"),
        ({"image": NOISY.masked_fill(SPECKLES, np.nan), "missing": SPECKLES[0]}, "image contains NaN"),
        ({"image": NOISY.masked_fill(SPECKLES, np.inf), "missing": "nan"}, "image contains NaN or infinite"),
    ],
)
@pytest.mark.parametrize("weight", [None, 0.1])
def test_bad_gaps_are_refused_by_name(options, message, weight):
    with pytest.raises((ValueError, TypeError), match=message):
        ctv.denoise(**{"image": NOISY, "weight": weight} | options)
