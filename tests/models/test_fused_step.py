"""The CPU kernels of `ctvnet2`, against the same model on tensors in double precision."""

import copy

import numpy as np
import pytest
import torch

import ctv_torch as ctv
from ctv_torch.backends.cpu import elementary, library, threads, windows
from tests.helpers import grid, perturbed, photograph, run_python

SETTINGS = [{}, {"group": 1, "window": 1}, {"window": 3, "filters": 7, "group": 7, "width": 5}, {"window": 12}]
SIZES = [(21, 38), (1, 1), (3, 50), (32, 16)]


def small(**settings):
    settings = {"cycles": 2, "stages": 2, "filters": 12, "width": 4, "group": 4, "window": 4} | settings
    return perturbed(ctv.models.CTVNet2(**settings)).eval().requires_grad_(False)


def assert_agrees(model, x, sigma, **options):
    exact = copy.deepcopy(model).double()
    assert model._is_fused()
    assert not exact._is_fused()
    torch.testing.assert_close(model(x, sigma, **options), exact(x, sigma, **options), atol=2e-5, rtol=1e-4)


@pytest.mark.parametrize(("settings", "size"), grid(SETTINGS, SIZES), ids=str)
def test_kernels_agree_with_tensors_in_every_position(settings, size):
    model, x = small(**settings), photograph(*size, 0.1)
    model.passes = 5
    assert_agrees(model, torch.cat([x, x.flip(1)]), 0.05 + 0.1 * torch.rand(2, 3, *size), correlation=[0, 0.5])


@pytest.mark.parametrize("level", [1e-7, 0.02, 30])
def test_the_shipped_model_agrees_at_any_noise(level):
    assert_agrees(ctv.models.load("ctvnet2").requires_grad_(False), photograph(20, 27, 0.02), level)


@pytest.mark.exhaustive
def test_vectors_as_long_as_avx512s_agree(monkeypatch):
    monkeypatch.setattr(windows.Sizes.__new__, "__defaults__", (32,))
    assert windows.Sizes(1, 1, 1, 1, 1).lanes == 32
    assert_agrees(small(), photograph(21, 38, 0.1), 0.1)


def test_the_number_of_threads_changes_nothing():
    model, x, before, results = small(), photograph(70, 20, 0.1), torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            results.append(model(x, 0.1))
    finally:
        torch.set_num_threads(before)
    torch.testing.assert_close(*results, atol=1e-6, rtol=0)


@pytest.mark.exhaustive
def test_without_llvm_the_model_runs_on_tensors():
    code = """
        import sys, torch
        sys.modules["llvmlite"] = None
        import ctv_torch as ctv
        x = torch.rand(1, 3, 8, 8)
        print(bool(ctv.denoise(x, model="ctvnet2", noise=0.3).std() < x.std() / 2))
    """
    assert run_python(code) == "True"


@pytest.mark.parametrize(
    ("name", "points"), [("exp", np.linspace(-12, 3, 4096)), ("log", np.geomspace(0.2, 1e30, 4096))]
)
def test_elementary_functions_agree_with_numpy(name, points, monkeypatch):
    def apply(code):
        with code.loop(0, len(points), code.lanes.count) as place:
            value = code.load(code.lanes, code.arguments[0], place)
            code.store(code.arguments[0], place, getattr(elementary, name)(value))

    monkeypatch.setattr(elementary, f"try_{name}", apply, raising=False)
    values = points.astype(np.float32)
    expected = getattr(np, name)(values.astype(np.float64))
    threads.run(library.routine_address(f"elementary.try_{name}", 1, 4, 16), values.ctypes.data, False)
    np.testing.assert_allclose(values, expected, rtol=1e-6, atol=0 if name == "exp" else 2e-7)
