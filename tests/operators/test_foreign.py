"""Other people's forward models: matrices, approximate adjoints, and models that are refused."""

import itertools
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import sparse
from scipy.sparse import linalg
from skimage import data, transform

import ctv_torch as ctv
from ctv_torch.operators.foreign import Foreign
from tests.helpers import assert_gradients, photograph, psnr, rms

pytestmark = pytest.mark.filterwarnings("ignore:Sparse")
SCENE = torch.cat([photograph(5, 6), photograph(5, 6).flip(3)])
FEW = {"shape": SCENE.shape, "tol": 0, "max_iter": 10}


def random_matrix(columns, dtype=float):
    real, imaginary = (sparse.random(20, columns, 0.3, random_state=seed) for seed in (0, 1))
    return (real + 1j * imaginary if dtype is complex else real).tocsr()


def like_pylops(matrix):
    """It is no SciPy class, has an `A` that is no function, and overwrites its argument."""

    def spoiling(product):
        def apply(x):
            result, x[:] = product @ x, np.nan
            return result

        return apply

    parts = {"matvec": spoiling(matrix), "rmatvec": spoiling(matrix.conj().T)}
    return SimpleNamespace(A=matrix, shape=matrix.shape, dtype=matrix.dtype, **parts)


KINDS = {
    "csr_matrix": sparse.csr_matrix,
    "coo_array": sparse.coo_array,
    "lil_array": sparse.lil_array,
    "LinearOperator": linalg.aslinearoperator,
    "like PyLops": like_pylops,
    "torch coo": lambda x: torch.tensor(x.toarray()).to_sparse(),
    "torch csr": lambda x: torch.tensor(x.toarray()).to_sparse_csr(),
    "torch with gradients": lambda x: torch.tensor(x.toarray()).to_sparse().requires_grad_(),
}


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("columns", "entries", "dtype"),
    [(90, float, torch.float32), (30, complex, torch.float32), (90, float, torch.cfloat), (30, complex, torch.cfloat)],
)
def test_a_matrix_is_the_function_that_multiplies_by_it(kind, columns, entries, dtype):
    matrix = random_matrix(columns, entries)
    dense = torch.tensor(matrix.toarray()).to(torch.cfloat if entries is complex else dtype)

    def function(x):
        return (x.reshape(-1, columns).to(dense.dtype) @ dense.T).reshape(2, -1, 4, 5)

    measured = function(SCENE * (1 + 2j) if dtype.is_complex else SCENE)
    found, expected = (ctv.reconstruct(measured, x, 0.05, dtype=dtype, **FEW) for x in (KINDS[kind](matrix), function))
    torch.testing.assert_close(found.detach(), expected, atol=2e-4, rtol=0)


def test_a_matrix_of_booleans_and_numpy_data():
    picks = sparse.eye(90, dtype=bool, format="csr")[::2]
    measured = SCENE.numpy().reshape(2, -1)[:, ::2]
    found = ctv.reconstruct(measured, picks, 1e-4, shape=SCENE.shape)
    assert np.abs(found.reshape(2, -1)[:, ::2] - measured).max() < 2e-3


@pytest.mark.parametrize("kind", ["csr_matrix", "outside autograd", "entries"])
def test_gradients_pass_through_a_matrix(kind):
    matrix = random_matrix(12).tocoo()
    toolbox = SimpleNamespace(
        A=lambda x: torch.from_numpy(matrix @ x.detach().numpy().ravel())[None],
        A_adjoint=lambda y: torch.from_numpy(matrix.T @ y.detach().numpy().ravel()).reshape(1, 1, 3, 4),
    )

    def restore(measured, weight, entries=None):
        model = matrix if kind == "csr_matrix" else toolbox
        if entries is not None:
            model = torch.sparse_coo_tensor(np.stack(matrix.coords), entries, matrix.shape, check_invariants=True)
        return ctv.reconstruct(measured, model, weight, shape=(1, 1, 3, 4), norm="l221", tol=0, max_iter=80)

    assert_gradients(restore, torch.rand(1, 20), 0.02, *[matrix.data] * (kind == "entries"))


def test_the_layer_takes_a_matrix():
    matrix, layer, measured = random_matrix(90), ctv.nn.CTVReconstructor(iterations=5), torch.rand(2, 4, 5)
    dense = torch.tensor(matrix.toarray()).float()
    results = [layer(measured, x, SCENE.shape) for x in (matrix, lambda x: (x.flatten(1) @ dense.T).view(2, 4, 5))]
    torch.testing.assert_close(*results)
    torch.testing.assert_close(*[torch.autograd.grad(x.sum(), list(layer.parameters())) for x in results])


@pytest.mark.parametrize("gains", [[1, 1, 1], [0, 1, 0], [5, 1e-3, 1]])
def test_the_cheap_estimate_of_the_norm_is_close_and_finds_what_is_unseen(gains):
    gains = torch.tensor(gains)[:, None, None]
    model = Foreign(lambda x: gains * (x - x.roll(1, -1)), torch.zeros(1, 3, 30, 40))
    norm, unseen = model._sensitivity()
    assert 1 <= norm / (2 * gains.max()) < 1.04
    assert unseen is None if gains.all() else torch.equal(unseen[0], (gains == 0).expand(3, 30, 40))


def scanner(interpolation="cubic", filter_name=None, after=lambda x: x):
    angles = np.arange(12) * 15.0

    def backproject(y):
        image = transform.iradon(y[0].numpy(), angles, 24, filter_name, interpolation, circle=False)
        return after(24 / np.pi * torch.from_numpy(image)[None, None])

    def project(x):
        return torch.from_numpy(transform.radon(x[0, 0].numpy(), angles, circle=False))[None]

    return SimpleNamespace(A=project, A_adjoint=backproject)


PHANTOM = torch.tensor(transform.resize(data.shepp_logan_phantom(), (24, 24)))[None, None]


@pytest.mark.parametrize("model", [scanner(), scanner("nearest"), scanner("linear", after=lambda x: 0.85 * x)])
def test_an_approximate_adjoint_warns_once_and_works(model):
    with warnings.catch_warnings(record=True, action="always") as seen:
        found = ctv.reconstruct(model.A(PHANTOM), model, 0.02, shape=PHANTOM.shape, tol=1e-2)
    assert [(x.category, x.filename) for x in seen] == [(RuntimeWarning, __file__)]
    assert "only approximate" in str(seen[0].message)
    assert psnr(found, PHANTOM) > 28


@pytest.mark.parametrize(
    "after",
    [lambda x: 2 * x, lambda x: -x, lambda x: 0 * x, lambda x: x.flip(-1), lambda x: x.mT, lambda x: x[..., 1:]],
)
def test_an_adjoint_that_is_far_off_is_refused(after):
    for model in (scanner(after=after), scanner(filter_name="ramp")):
        with pytest.raises(ValueError, match="adjoint of forward is wrong"):
            ctv.reconstruct(model.A(PHANTOM), model, 0.02, shape=PHANTOM.shape)


def from_call(number, later):
    """The identity, until it has been called so many times."""
    calls = itertools.count()
    return SimpleNamespace(A=lambda x: later(x) if next(calls) >= number else x.clone(), A_adjoint=torch.clone)


@pytest.mark.parametrize("options", [{}, {"solver": "pdhg"}, {"bounds": (0, 1)}], ids=str)
@pytest.mark.parametrize("number", [0, 1, 3, 4, 8, 40])
@pytest.mark.parametrize(
    ("later", "message"),
    [
        (lambda x: x * torch.nan, "NaN or infinite"),
        (lambda x: x / 0, "NaN or infinite"),
        (lambda x: x[..., :1], "shape"),
    ],
)
def test_a_model_that_goes_wrong_is_named_whenever_it_does(options, number, later, message):
    with pytest.raises(ValueError, match=f"forward .*{message}"):
        ctv.reconstruct(SCENE, from_call(number, later), 0.1, shape=SCENE.shape, tol=0, max_iter=60, **options)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda x: x.clamp(-100, 100), "forward is not linear"),
        (torch.sqrt, "forward returned NaN"),
        (torch.zeros_like, "only zeros"),
        (SimpleNamespace(A=torch.clone, A_adjoint=torch.sqrt), "adjoint of forward returned NaN"),
        (sparse.eye(90, 31), "columns must number 90, or 30"),
        (sparse.eye(89, 90), r"makes 89 values of each sample, but data has shape \(2, 3, 5, 6\)"),
        (linalg.LinearOperator((90, 90), np.copy), "Give it an rmatvec"),
    ],
)
def test_a_bad_model_is_refused_by_its_fault(model, message):
    with pytest.raises(ValueError, match=message):
        ctv.reconstruct(255 * SCENE, model, 0.1, shape=SCENE.shape)


def test_a_model_may_return_its_own_buffer():
    buffer = torch.empty_like(SCENE)
    model = SimpleNamespace(A=lambda x: torch.mul(x, 2, out=buffer), A_adjoint=lambda y: 2 * y)
    assert rms(ctv.reconstruct(2 * SCENE, model, 0.08, shape=SCENE.shape), ctv.denoise(SCENE, 0.02)) < 2e-3


@pytest.mark.parametrize("kind", ["csr_matrix", "LinearOperator", "torch csr"])
def test_a_trained_prior_takes_a_matrix_too(kind):
    model = ctv.models.CTVNet2(cycles=1, stages=1, banks=1, filters=12, width=4, group=4).eval().requires_grad_(False)
    every_other, options = sparse.eye(90, format="csr")[::2], {"shape": SCENE.shape, "model": model, "noise": 0.1}
    found = ctv.reconstruct(SCENE[..., ::2], KINDS[kind](every_other), **options)
    expected = ctv.reconstruct(SCENE[..., ::2], lambda x: x[..., ::2], **options)
    torch.testing.assert_close(found, expected, atol=2e-4, rtol=0)
