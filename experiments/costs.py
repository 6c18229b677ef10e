"""The cost of each solver, of larger images, of memory and of starting up."""

import functools
import tempfile

import numpy as np

import ctv_torch as ctv
from experiments import common
from experiments.common import race, table


def solvers(image):
    names = ("pdhg", "fista", "projected-gradient", "chambolle")
    for norm in ("channelwise", "s1"):
        problem = ctv.Problem(image, 0.1, norm=norm)
        calls = {name: functools.partial(ctv.solve, problem, solver=name) for name in names}
        rows = [[name, calls[name]().iterations.item(), f"{1000 * time:.0f} ms"] for name, time in race(calls).items()]
        table([f"Solver, {norm}", "Iterations", "Time"], rows)


def sizes(image):
    large, rows = image.repeat(1, 1, 5, 2).contiguous(), []
    for norm in ("channelwise", "s1"):
        times = race({n: functools.partial(ctv.denoise, x, 0.1, norm=norm) for n, x in ((1, image), (10, large))}, 8)
        rows.append(
            [norm, f"{1000 * times[1]:.0f} ms", f"{1000 * times[10]:.0f} ms", f"{times[10] / times[1] / 10:.2f}×"]
        )
    table(["Norm", "0.4 megapixels", "3.9 megapixels", "Cost per pixel"], rows)


def memory(data):
    rows = []
    for dtype in ("float32", "uint8"):
        setup = f"""
            import pathlib, numpy as np, ctv_torch as ctv
            from experiments import common
            image = common.with_noise(common.kodak(pathlib.Path({str(data)!r}), 23), 25).clip(0, 1)
            image = (image * {255 if dtype == "uint8" else 1}).astype({dtype!r})
            ctv.denoise(image, 0.1)
            image = np.tile(image, (8, 8, 1))[:4000, :6000].copy()
        """
        peak = common.peak_bytes(setup, "ctv.denoise(image, 0.1)")
        rows.append([dtype, f"{peak / 2**30:.2f} GiB", f"{peak / (4000 * 6000 * 3 * 4):.1f}×"])
    table(["24 megapixels", "Extra memory, with the result", "Of the float32 image"], rows)


def start_up():
    code = """
        import time
        marks = [time.perf_counter()]
        import torch
        marks.append(time.perf_counter())
        import ctv_torch as ctv
        ctv.denoise(torch.rand(3, 32, 32), 0.1)
        marks.append(time.perf_counter())
        print(marks[1] - marks[0], marks[2] - marks[1])
    """
    runs = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            runs.append([common.in_new_process(code, CTV_CACHE_DIR=cache) for _ in range(2)])
    rows = [
        [name, f"{call:.2f} s", f"{torch:.2f} s", f"{call / torch:.2f}×"]
        for name, (torch, call) in zip(("Compiling", "Loading"), np.median(runs, axis=0), strict=True)
    ]
    table(["First call", "Time", "import torch", "Relative"], rows)


if __name__ == "__main__":
    options = common.parser(__doc__).parse_args()
    photograph = common.as_batch(common.with_noise(common.kodak(options.data, 23), 25))
    for experiment in (solvers, sizes):
        experiment(photograph)
    memory(options.data)
    start_up()
