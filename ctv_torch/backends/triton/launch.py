"""Build and launch the kernels."""

import functools
import hashlib
import linecache
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ctv_torch.backends.triton.kernels import KERNELS
from ctv_torch.backends.triton.program import Program, Variant
from ctv_torch.backends.triton.source import BLOCK


def program_count(planes: int, space: Sequence[int]) -> int:
    """How many programs a launch has."""
    return planes * -(-math.prod(space) // BLOCK)


def launch(name: str, variant: Variant, planes: int, space: Sequence[int], **buffers: Tensor) -> None:
    """Run a kernel on contiguous buffers, of which it takes those that it uses."""
    (kernel, names), device = built(name, variant), next(iter(buffers.values())).device
    weights = buffers["weight"].shape[1] if "weight" in buffers else 1
    # A projection takes no differences, so its number of derivatives need not be that of the axes.
    axes = [(size, math.prod(space[axis + 1 :])) for axis, size in enumerate(space)] + [(1, 1)] * len(variant.spacing)
    sizes = [math.prod(space), weights, *[number for axis in axes[: len(variant.spacing)] for number in axis]]
    # The interpreter computes with NumPy, which would warn about the cases that a formula doesn't choose.
    with torch.cuda.device(device) if device.type == "cuda" else np.errstate(all="ignore"):
        grid = (program_count(planes, space),)
        kernel[grid](*[buffers[buffer] for buffer in names], *sizes, **build_options(bool(torch.version.hip)))


def build_options(amd: bool) -> dict[str, int]:
    """Each pixel has a thread. Without a limit on registers, NVIDIA's assembler spills some to fit more threads."""
    return {"num_warps": BLOCK // 64} if amd else {"num_warps": BLOCK // 32, "maxnreg": 255}


@functools.cache
def built(name: str, variant: Variant) -> tuple[Any, tuple[str, ...]]:
    """The kernel, and the buffers that it takes. Triton compiles it on its first launch, and caches that on disk."""
    program = Program(variant)
    KERNELS[name](program)
    return _jitted(name, program.text(name), tuple(program.buffers), tuple(program.sizes)), tuple(program.buffers)


@functools.cache
def _jitted(name: str, text: str, buffers: tuple[str, ...], sizes: tuple[str, ...]) -> Any:
    # Triton reads a function's source through `inspect`, which finds it in this cache.
    file = f"<ctv_torch kernel {hashlib.sha256(text.encode()).hexdigest()[:16]}>"
    linecache.cache[file] = (len(text), None, text.splitlines(keepends=True), file)
    namespace: dict[str, Any] = {"tl": tl, "__name__": __name__}
    exec(compile(text, file, "exec"), namespace)
    # One build then serves every size and address, so what was checked on a small problem is what runs.
    return triton.jit(namespace[name], do_not_specialize=list(sizes), do_not_specialize_on_alignment=list(buffers))
