"""Signals against fastprox, nonlocal and structure-tensor calls against a plain one, and how those paths scale."""

import functools
import tempfile
from pathlib import Path

import numpy as np
import torch

import ctv_torch as ctv
from experiments import common
from experiments.common import race, table

SAMPLES, WEIGHTS = 200_000, (0.001, 0.01, 0.1, 1, 10, 100, 1e3, 1e4, 1e6)
#: Each path's input, with `n` for its size, and its call. A fixed number of iterations keeps the sizes comparable.
PATHS = {
    "Scalar signal": ("torch.rand(1, 1, 200_000 * n)", "ctv.denoise(x, 0.5, spatial_dims=1)"),
    "Signal with three channels": (
        "torch.rand(1, 3, 200_000 * n)",
        "ctv.denoise(x, 0.5, spatial_dims=1, tol=0, max_iter=100)",
    ),
    "Nonlocal, with its search": (
        "torch.rand(1, 3, 128 * n, 768)",
        "ctv.denoise(x, 0.1, operator='nonlocal', tol=0, max_iter=15)",
    ),
    "Structure tensor": (
        "torch.rand(1, 3, 128 * n, 768)",
        "ctv.denoise(x, 0.1, operator='structure-tensor', tol=0, max_iter=15)",
    ),
}


def signals(options):
    """fastprox needs Python 3.12, so it runs in another process, before and after ours."""
    random, time = np.random.default_rng(0), np.linspace(0, 1, SAMPLES)
    noise = random.normal(size=SAMPLES)
    kinds = {
        "Noisy steps": random.normal(size=SAMPLES // 200).repeat(200) + noise,
        "Noise": noise,
        "Random walk": noise.cumsum() / 30,
        "Sine": np.sin(20 * time),
    }
    rows = []
    for name, signal in kinds.items():
        with tempfile.TemporaryDirectory() as folder:
            np.save(path := Path(folder) / "signal.npy", signal := signal.astype(np.float32))
            code = f"""
                import timeit, fastprox, numpy as np
                x = np.load({str(path)!r})
                print(*[np.median(timeit.repeat(lambda: fastprox.tv1d(x, w), number=1, repeat=21)) for w in {WEIGHTS}])
            """
            before = common.in_new_process(code, options.fastprox_python)
            denoise = functools.partial(ctv.denoise, signal, spatial_dims=1, channel_axis=None)
            ours = race({weight: functools.partial(denoise, weight) for weight in WEIGHTS}, burst=0.02).values()
            theirs = np.minimum(before, common.in_new_process(code, options.fastprox_python))
        rows.append([name, *[f"{1000 * a:.1f} ms, {a / b:.2f}×" for a, b in zip(ours, theirs, strict=True)]])
    table(["Against fastprox, at weight", *[f"{weight:g}" for weight in WEIGHTS]], rows)


def operators(options):
    image = common.as_batch(common.with_noise(common.kodak(options.data, 23), 25))
    names = ("gradient", "nonlocal", "structure-tensor")
    times = race({name: functools.partial(ctv.denoise, image, 0.1, operator=name) for name in names}, rounds=3)
    rows = [[name, f"{1000 * times[name]:.0f} ms", f"{times[name] / times['gradient']:.1f}×"] for name in names]
    table(["Operator", "Whole call", "Relative"], rows)


def _call(made, call, n):
    names = {"torch": torch, "ctv": ctv, "n": n}
    return eval(f"lambda: {call}", names | {"x": eval(made, names)})


def sizes(options):
    rows = []
    for name, (made, call) in PATHS.items():
        times = race({n: _call(made, call, n) for n in (1, 10)}, rounds=3, burst=0.2)
        rows.append(
            [name, f"{1000 * times[1]:.1f} ms", f"{1000 * times[10]:.0f} ms", f"{times[10] / times[1] / 10:.2f}×"]
        )
    table(["Path", "Time", "At ten times the size", "For each value"], rows)


def memory(options):
    rows = []
    for name, (made, call) in PATHS.items():
        setup = f"import torch, ctv_torch as ctv\nn = 1\nx = {made}\n{call}\nn = {{}}\nx = {made}\n"
        small, large = (common.peak_bytes(setup.format(n), call) for n in (1, 10))
        rows.append([name, f"{small / 2**20:.1f} MiB", f"{large / 2**20:.0f} MiB", f"{large / small / 10:.2f}×"])
    table(["Path", "Extra memory", "At ten times the size", "For each value"], rows)


def compiling(options):
    calls = {
        "Scalar signal": "torch.rand(1, 99), 0.1, spatial_dims=1",
        "Signal with three channels": "torch.rand(3, 99), 0.1, spatial_dims=1",
        "Nonlocal": "torch.rand(3, 32, 32), 0.1, operator='nonlocal'",
        "Nonlocal, 31 channels": "torch.rand(31, 16, 16), 0.1, operator='nonlocal'",
        "Structure tensor": "torch.rand(3, 32, 32), 0.1, operator='structure-tensor'",
    }
    rows = []
    for name, arguments in calls.items():
        code = f"""
            import time
            marks = [time.perf_counter()]
            import torch
            marks.append(time.perf_counter())
            import ctv_torch as ctv
            ctv.denoise({arguments})
            print(marks[1] - marks[0], time.perf_counter() - marks[1])
        """
        with tempfile.TemporaryDirectory() as cache:
            importing, call = common.in_new_process(code, CTV_CACHE_DIR=cache)
        rows.append([name, f"{call:.2f} s", f"{importing:.2f} s", f"{call / importing:.2f}×"])
    table(["First call", "Time", "import torch", "Relative"], rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (signals, operators, sizes, memory, compiling)}
    parser = common.parser(__doc__)
    parser.add_argument("--fastprox-python", help="the python of a venv that has fastprox, for the signals")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts), help="the parts to run")
    given = parser.parse_args()
    if "signals" in given.only and not given.fastprox_python:
        parser.error("the signals need --fastprox-python")
    for chosen in given.only:
        parts[chosen](given)
