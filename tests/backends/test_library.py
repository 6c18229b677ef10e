"""Compiling and caching, in fresh processes."""

from pathlib import Path

import pytest
import torch

import ctv_torch as ctv
from tests.helpers import run_python

DENOISE = """
    import sys, torch, ctv_torch as ctv
    image = torch.rand(3, 40, 50)
    fused, plain = (ctv.denoise(image, 0.1, tol=0, max_iter=9, backend=b) for b in ("fused", "torch"))
    assert (fused - plain).abs().max() < 1e-5
    print([name for name in ("numba", "torch._dynamo") if name in sys.modules])
"""


def test_later_processes_load_without_a_compiler_and_survive_a_damaged_cache(tmp_path):
    assert run_python(DENOISE, CTV_CACHE_DIR=str(tmp_path)) == "['numba']"
    assert run_python(DENOISE, CTV_CACHE_DIR=str(tmp_path)) == "[]"
    for file in tmp_path.glob("*/*"):
        file.write_bytes(file.read_bytes()[:100])
    assert run_python(DENOISE, CTV_CACHE_DIR=str(tmp_path)) == "['numba']"


def test_an_unusable_cache_folder_is_skipped(tmp_path):
    (tmp_path / "file").touch()
    assert run_python(DENOISE, CTV_CACHE_DIR=str(tmp_path / "file" / "cache")) == "['numba']"


def test_kernels_for_a_processor_without_wide_vectors():
    code = """
        import torch, ctv_torch as ctv
        image = torch.rand(1, 21, 37, 3).permute(0, 3, 1, 2).requires_grad_()
        for norm in ("channelwise", "linf21", "s1"):
            results = [ctv.nn.CTVDenoiser(norm=norm, iterations=5, backend=b)(image) for b in ("fused", "torch")]
            gradients = [torch.autograd.grad(result.square().sum(), image)[0] for result in results]
            print(bool(torch.dist(*results) < 1e-4 and torch.dist(*gradients) < 1e-3))
    """
    assert run_python(code, NUMBA_CPU_NAME="generic").split() == ["True"] * 3


def test_the_floating_point_mode_is_put_back():
    ctv.denoise(torch.rand(3, 8, 8), 0.1, backend="fused")
    assert torch.tensor(1e-30) * 1e-10 > 0


@pytest.mark.parametrize("imported", ["import ctv_torch", "pass"], ids=["before the fork", "in the child"])
def test_a_child_that_was_forked_before_the_first_fused_call(imported):
    """The parent's OpenMP threads don't exist in the child, so a team of them would hang."""
    if imported == "pass" and not Path("/proc/self/stat").exists():
        pytest.skip("only Linux tells a process that it was forked")
    code = f"""
        import os, signal, torch
        {imported}
        torch.set_num_threads(2)
        image = torch.rand(1, 1, 90, 90)
        torch.rand(2000, 2000).exp().sum()
        if not (child := os.fork()):
            signal.alarm(60)
            import ctv_torch as ctv
            ctv.nn.CTVDenoiser(learn=(), iterations=50)(image.expand(2, 1, 90, 90))
            os._exit(0)
        print(os.waitpid(child, 0)[1])
    """
    assert run_python(code) == "0"


def test_a_function_can_be_named_with_its_module():
    from ctv_torch.backends.cpu import library

    assert library.kernel_address("sweeps.exchange")
    with pytest.raises(AttributeError, match="no_such_kernel"):
        library.kernel_address("sweeps.no_such_kernel")
