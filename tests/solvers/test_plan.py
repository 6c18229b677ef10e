"""`solution.plan` says what ran, and why nothing faster did."""

import pytest
import torch

import ctv_torch as ctv
from tests.helpers import photograph, run_python

IMAGE = photograph(8, 9, 0.1).abs()
BLUR = ctv.operators.Blur(torch.ones(2, 2) / 4, boundary="reflect")


@pytest.mark.parametrize(
    ("parts", "options", "method", "backend", "reason"),
    [
        ({}, {}, "accelerated-pdhg", "fused", None),
        ({"regularizer": "huber"}, {"solver": "fista"}, "fista", "fused", None),
        ({"terms": [ctv.Term(0.1, norm="l111")]}, {}, "accelerated-pdhg", "fused", None),
        ({"operator": "wavelet"}, {}, "shrinkage", "torch", None),
        ({"regularizer": "tgv"}, {}, "pdhg", "fused", "accelerated-pdhg takes no regularizer with an auxiliary field"),
        ({"fidelity": "poisson"}, {}, "pdhg", "fused", "accelerated-pdhg is only for denoising with fidelity='l2'"),
        (
            {},
            {"solver": "chambolle"},
            "projected-gradient",
            "fused",
            "chambolle needs a plain sum of Euclidean lengths",
        ),
        ({"norm": "l212_dpc"}, {}, "accelerated-pdhg", "fused", None),
        ({"norm": "l212_dpc", "fidelity": "l1"}, {}, "pdhg", "fused", "'_dpc' norm only in plain denoising"),
        ({}, {"backend": "torch"}, "accelerated-pdhg", "torch", "backend='torch' was asked for"),
        ({"operator": "structure-tensor"}, {}, "accelerated-pdhg", "fused", "only a part of each step"),
        ({"forward": BLUR}, {}, "preconditioned-pdhg", "fused", "periodic-pdhg needs boundary='periodic'"),
        ({}, {"tol": 1e-6}, "accelerated-pdhg", "fused", "double precision"),
    ],
)
def test_the_plan(parts, options, method, backend, reason):
    plan = ctv.solve(ctv.Problem(IMAGE, 0.05, **parts), **options).plan
    assert (plan.method, plan.backend) == (method, backend)
    assert reason in str(plan) if reason else str(plan) == f"{method} on the {backend} back end"


def test_a_huge_weight_needs_no_iteration():
    assert ctv.solve(ctv.Problem(IMAGE, 1e4)).plan == ctv.Plan("mean", "torch")


def test_without_kernels_auto_warns_once_and_takes_the_torch_back_end(tmp_path):
    code = """
        import warnings, torch, ctv_torch as ctv
        image = torch.rand(1, 3, 8, 8)
        with warnings.catch_warnings(record=True, action="always") as seen:
            ctv.nn.CTVDenoiser()(image).sum().backward()
            ctv.inpaint(image, image > 0.9)
            solution = ctv.solve(ctv.Problem(image, 0.1))
        assert torch.equal(solution.image, ctv.denoise(image, 0.1, backend="torch"))
        assert "can't build its kernels" in str(solution.plan)
        try:
            ctv.denoise(image, 0.1, backend="fused")
        except ValueError as error:
            print(len(seen), "can't build its kernels" in str(error))
    """
    assert run_python(code, NUMBA_DISABLE_JIT="1", CTV_CACHE_DIR=str(tmp_path)) == "1 True"
