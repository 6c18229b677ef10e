"""The interpreter takes code that the compiler doesn't. `experiments/gpu_builds.py` builds every norm."""

from pathlib import Path

import pytest

from tests.helpers import grid, run_python


@pytest.mark.parametrize(
    ("norm", "target"),
    grid(["l111", "linf21"], ["sm_80", "gfx942"], quick=lambda *case: case == ("l111", "sm_80")),
)
def test_the_kernels_compile_without_spills(norm, target, tmp_path):
    code = f"""
        from experiments.gpu_builds import TARGETS, build, kernels
        print(*[build(*kernel, TARGETS[{target!r}])[1] for kernel in kernels({norm!r}, 2)])
    """
    root = str(Path(__file__).parents[2])
    spills = run_python(code, TRITON_INTERPRET="0", TRITON_CACHE_DIR=str(tmp_path), PYTHONPATH=root).split()
    assert len(spills) >= 10
    assert set(spills) == {"0"}
