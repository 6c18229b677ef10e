"""The time to denoise a 256³ volume against scikit-image, each at the fewest iterations that reach 1e-3 RMS."""

import argparse
import contextlib
import time
from unittest import mock

import numpy as np
import torch
from skimage.restoration import denoise_tv_chambolle

import ctv_torch as ctv
from experiments import common
from experiments.common import fewest, race, rms, table

#: The weight is the one with the best PSNR at this noise. A larger one would cost scikit-image more than us.
WEIGHT, NOISE, ERROR = 0.07, 25, 1e-3


def phantom(side):
    """Overlapping ellipsoids on the 0–1 scale, each with a brightness of its own and a linear shading."""
    random, volume = np.random.default_rng(0), np.full((side,) * 3, 0.1, np.float32)
    axes = np.meshgrid(*[np.linspace(-1, 1, side, dtype=np.float32)] * 3, indexing="ij", sparse=True)
    for radius in np.geomspace(0.9, 0.06, 40).tolist():
        centres, stretches = random.uniform(radius - 1, 1 - radius, 3), random.uniform(0.6, 1, 3)
        z, y, x = ((axis - float(c)) / (radius * float(s)) for axis, c, s in zip(axes, centres, stretches, strict=True))
        np.copyto(volume, random.uniform(0.2, 0.8) + 0.1 * (y + x), where=z**2 + y**2 + x**2 < 1)
    return volume


def scikit_image(noisy, exact):
    """Its fewest iterations, their error and their seconds.

    Bisection would take many minutes. So this watches one run, which gives each iterate to `np.diff` once for each
    axis. The clock stands still while an error is measured.
    """
    errors, pauses, diff = [], [], np.diff

    def watch(iterate, axis):
        if axis == 0:
            paused = time.perf_counter()
            errors.append(rms(iterate, exact))
            pauses.append(time.perf_counter() - paused)
            if errors[-1] <= ERROR:
                raise StopIteration
        return diff(iterate, axis=axis)

    with mock.patch("numpy.diff", watch), contextlib.suppress(StopIteration):
        started = time.perf_counter()
        denoise_tv_chambolle(noisy, WEIGHT, eps=0, max_num_iter=5000)
    seconds = time.perf_counter() - started - sum(pauses)
    assert errors[-1] <= ERROR
    return len(errors), errors[-1], seconds


def peak_bytes_per_value(channels, side):
    setup = f"""
        import torch, ctv_torch as ctv
        volume = torch.rand({channels}, {side}, {side}, {side})
        ctv.denoise(volume[:, :16, :16], {WEIGHT}, norm="l221", spatial_dims=3)
    """
    return common.peak_bytes(setup, f"ctv.denoise(volume, {WEIGHT}, norm='l221', spatial_dims=3)") / channels / side**3


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--side", type=int, default=256, help="the number of voxels along each axis")
    side = parser.parse_args().side
    torch.set_num_threads(common.THREADS)
    noisy = common.with_noise(phantom(side), NOISE)
    exact = ctv.denoise(noisy.astype(np.float64), WEIGHT, spatial_dims=3, tol=ERROR / 50, data_range=1)

    def ours(**options):
        return ctv.denoise(noisy, WEIGHT, spatial_dims=3, **options)

    count = fewest(lambda count: rms(ours(tol=0, max_iter=count), exact) <= ERROR)
    default = ctv.solve(ctv.Problem(torch.from_numpy(noisy)[None, None], WEIGHT, spatial_dims=3)).iterations.item()
    counts = {"ctv-torch": count, "ctv-torch, default tol": default}
    calls = {"ctv-torch": lambda: ours(tol=0, max_iter=count), "ctv-torch, default tol": ours}
    # One run of scikit-image is long enough to even out a busy spell. Ours are timed before and after it.
    before, peer, after = race(calls, rounds=3), scikit_image(noisy, exact), race(calls, rounds=3)
    rows = {name: (counts[name], rms(call(), exact), (before[name] + after[name]) / 2) for name, call in calls.items()}
    table(
        ["Program", "Iterations", "RMS error", "Time", "Relative"],
        [
            [name, iterations, f"{error:.2e}", f"{seconds:.2f} s", f"{seconds / rows['ctv-torch'][2]:.1f}×"]
            for name, (iterations, error, seconds) in (rows | {"scikit-image": peer}).items()
        ],
    )
    table(
        ["Channels", "Peak memory beyond the input"],
        [[channels, f"{peak_bytes_per_value(channels, side):.1f} bytes per value"] for channels in (1, 3)],
    )


if __name__ == "__main__":
    with torch.no_grad():
        main()
