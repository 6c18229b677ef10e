"""Compile the GPU kernels for real devices, which needs no GPU, and report registers, spills and compile time.

python -m experiments.gpu_builds [--norms s1 l221] [--dims 2 3] [--targets sm_80]
"""

import argparse
import collections
import itertools
import os
import re
import statistics
import subprocess
import tempfile
import time
from pathlib import Path

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from ctv_torch.backends.triton import launch
from ctv_torch.backends.triton.kernels import KERNELS
from ctv_torch.backends.triton.program import Variant
from ctv_torch.pixelwise.projections import PIXEL_NORMS
from ctv_torch.regularizers.huber import MoreauEnvelope
from experiments.common import table

TARGETS = {f"sm_{x}": GPUTarget("cuda", x, 32) for x in (75, 80, 90)} | {"gfx942": GPUTarget("hip", "gfx942", 64)}


def kernels(norm, dims):
    """Every kernel of a norm for three channels. Those of the iteration come plain, and with all that can be added."""
    formulas = PIXEL_NORMS[norm]
    options = [("WeightedNorm", "projected"), (MoreauEnvelope.__name__, "momentum")]
    options += [("WeightedNorm", "semi-implicit")] * bool(formulas.group_sums)
    for name, (function, form) in itertools.product(KERNELS, options):
        if form == "projected" or name in ("ascend", "reverse_ascend"):
            variant = Variant(norm, function, form, 1 if formulas.separable else 3, (1.0,) * dims, 4)
            yield launch.built(name, variant)


def build(kernel, buffers, target):
    """Registers, bytes spilled, and seconds of CPU time."""
    signature = {name: "*fp32" if name in buffers else "i32" for name in kernel.arg_names}
    started = time.process_time() + sum(os.times()[2:4])
    options = launch.build_options(target.backend == "hip")
    code = triton.compile(ASTSource(kernel, signature), target, options).asm
    seconds = time.process_time() + sum(os.times()[2:4]) - started
    if target.backend == "hip":
        report, patterns = code["amdgcn"], (r"\.vgpr_count:\s+(\d+)", r"\.private_segment_fixed_size:\s+(\d+)")
    else:
        with tempfile.TemporaryDirectory() as folder:
            (binary := Path(folder, "kernel.cubin")).write_bytes(code["cubin"])
            report = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", binary], text=True)
        patterns = (r"REG:(\d+)", r"STACK:(\d+)")
    return *[int(re.search(pattern, report)[1]) for pattern in patterns], seconds


def summary(results):
    registers, spills, seconds = zip(*results, strict=True)
    used, taken = (
        f"{statistics.median(x):.{digits}f}, {max(x):.{digits}f}" for x, digits in ((registers, 0), (seconds, 1))
    )
    return len(results), used, sum(map(bool, spills)), taken


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--norms", nargs="+", choices=PIXEL_NORMS, default=PIXEL_NORMS)
    parser.add_argument("--dims", nargs="+", type=int, default=[2, 3])
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=TARGETS)
    options, rows, seen = parser.parse_args(), collections.defaultdict(list), set()
    with tempfile.TemporaryDirectory() as cache:
        os.environ["TRITON_CACHE_DIR"] = cache
        for dims, norm in itertools.product(options.dims, options.norms):
            for (kernel, buffers), name in itertools.product(kernels(norm, dims), options.targets):
                if (kernel.src, name) not in seen:
                    seen.add((kernel.src, name))
                    rows[dims, name].append(row := build(kernel, buffers, TARGETS[name]))
                    print(
                        dims, norm, kernel.__name__, name, "{} registers, {} spilled, {:.1f} s".format(*row), flush=True
                    )
    header = ["Axes", "Target", "Kernels", "Registers: median, most", "Kernels that spill", "Seconds: median, most"]
    table(header, [[*key, *summary(results)] for key, results in rows.items()])


if __name__ == "__main__":
    main()
