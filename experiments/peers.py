"""Denoising time against scikit-image, deepinv and fastprox, each at the fewest iterations that reach 1e-3 RMS."""

import tempfile
from pathlib import Path

import numpy as np
import torch
from deepinv.models import TVDenoiser
from skimage.restoration import denoise_tv_chambolle

import ctv_torch as ctv
from experiments import common
from experiments.common import as_batch, fewest, psnr, race, rms, table

WEIGHT, ERROR = 0.1, 1e-3


def fastprox(python, noisy, exact):
    """Its iterations, and a function that times it. It needs Python 3.12, so it runs in another process."""
    folder = tempfile.TemporaryDirectory()
    np.savez(Path(folder.name) / "images.npz", noisy=noisy[0], exact=exact[0])

    def run(iterations):
        code = f"""
            import time, warnings, fastprox, numpy as np
            warnings.simplefilter("ignore")
            noisy, exact = np.load({folder.name!r} + "/images.npz").values()
            times = []
            for _ in range(3):
                started = time.perf_counter()
                result, _ = fastprox.tv_iso(noisy, {WEIGHT}, tol=0, max_iter={iterations}, threads={common.THREADS})
                times.append(time.perf_counter() - started)
            print(np.sqrt(np.mean((result - exact) ** 2)), np.median(times))
        """
        return common.in_new_process(code, python)

    iterations = fewest(lambda count: run(count)[0] <= ERROR)
    return iterations, lambda: run(iterations)[1]


def main():
    parser = common.parser(__doc__)
    parser.add_argument("--fastprox-python", required=True, help="the python of a venv that has fastprox")
    options = parser.parse_args()
    clean = common.kodak(options.data, 23)
    noisy = common.with_noise(clean, 25)
    batch = as_batch(noisy)
    exact = ctv.denoise(batch.double(), WEIGHT, norm="channelwise", tol=1e-5).numpy()

    def scikit_image(count):
        return as_batch(denoise_tv_chambolle(noisy, WEIGHT, eps=0, max_num_iter=count, channel_axis=-1))

    programs = {
        "ctv-torch": lambda count: ctv.denoise(batch, WEIGHT, norm="channelwise", tol=0, max_iter=count),
        "scikit-image": scikit_image,
        "deepinv": lambda count: TVDenoiser(n_it_max=count, crit=0)(batch, WEIGHT),
    }
    counts = {name: fewest(lambda count, run=run: rms(run(count), exact) <= ERROR) for name, run in programs.items()}
    calls = {name: lambda name=name: programs[name](counts[name]) for name in programs}
    counts["fastprox"], time_fastprox = fastprox(options.fastprox_python, batch.numpy(), exact)
    counts["ctv-torch, default tol"] = ctv.solve(ctv.Problem(batch, WEIGHT, norm="channelwise")).iterations.item()
    calls["ctv-torch, default tol"] = lambda: ctv.denoise(batch, WEIGHT, norm="channelwise")
    defaults = {
        "ctv.denoise": lambda: ctv.denoise(noisy, WEIGHT),
        "denoise_tv_chambolle": lambda: denoise_tv_chambolle(noisy, WEIGHT, channel_axis=-1),
    }
    before = time_fastprox()
    times = race(calls | defaults) | {"fastprox": min(before, time_fastprox())}
    table(
        ["Program", "Iterations", "Time", "Relative"],
        [
            [name, n, f"{1000 * times[name]:.1f} ms", f"{times[name] / times['ctv-torch']:.1f}×"]
            for name, n in counts.items()
        ],
    )
    table(
        ["With defaults", "Time", "PSNR"],
        [[name, f"{1000 * times[name]:.0f} ms", f"{psnr(call(), clean):.2f} dB"] for name, call in defaults.items()],
    )


if __name__ == "__main__":
    with torch.no_grad():
        main()
