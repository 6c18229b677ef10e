"""Deblurring against another checkout, and the inverse problems' time and memory for each value at ten times the size.

Make a checkout with `git worktree add FOLDER COMMIT`.
"""

from pathlib import Path

import numpy as np

from experiments import common

#: Each takes `side`, and solves for `3 · side²` values in a fixed number of iterations.
PATHS = {
    "deblur": "ctv.deblur(x, np.eye(19), 0.002, tol=0, max_iter=16, max_memory='100G')",
    "a function": "ctv.reconstruct(shrink(x), shrink, 1e-3, shape=x.shape, tol=0, max_iter=10)",
    "a sparse matrix": "ctv.reconstruct(x[..., ::2], matrix, 1e-3, shape=x.shape, tol=0, max_iter=10)",
}
SETUP = """
import time, numpy as np, torch, ctv_torch as ctv
from scipy import sparse
torch.set_num_threads({threads})
def shrink(x): return torch.nn.functional.avg_pool2d(x, 2)
def problem(side): return torch.rand(1, 3, side, side), sparse.kron(sparse.eye(side**2 // 2), [[0.5, 0.5]], "csr")
x, matrix = problem(64)
{call}
x, matrix = problem({side})
"""


def deblurred(checkout, data, photographs):
    """The seconds and the PSNR of the default call on each photograph, whose kernels are the eight in turn."""
    code = f"""
        import sys
        sys.path.insert(0, {str(checkout)!r})
        import numpy as np, torch, ctv_torch as ctv
        sys.path[0] = {str(Path(__file__).parents[1])!r}
        from experiments import common
        from scipy import signal
        torch.set_num_threads(common.THREADS)
        data, found = common.Path({str(data)!r}), []
        ctv.deblur(common.kodak(data, 1)[:200, :300], np.eye(5), 0.02)
        for number in {photographs!r}:
            scene, kernel = common.kodak(data, number), np.load(data / f"kernels/levin{{(number - 1) % 8 + 1}}.npy")
            wide = np.pad(scene, [(len(kernel) // 2,) * 2] * 2 + [(0, 0)], "symmetric")
            blurred = signal.fftconvolve(wide, kernel[..., None] / kernel.sum(), "valid").astype(np.float32)
            blurred, results = common.with_noise(blurred, 2.55, number), []
            found += [common.seconds_of(lambda: results.append(ctv.deblur(blurred, kernel)))]
            found += [common.psnr(results[0], scene)]
        print(*found)
    """
    return np.reshape(common.in_new_process(code), (-1, 2))


def camera_shake(data, checkout, photographs):
    """The two take turns, and each figure is the median of three."""
    folders = Path(__file__).parents[1], checkout.resolve()
    ours, theirs = np.median([[deblurred(x, data, photographs) for x in folders] for _ in range(3)], 0)
    names = [*[f"kodim{number:02}" for number in photographs], "Mean"]
    ours, theirs = (np.vstack([x, x.mean(0)]) for x in (ours, theirs))
    rows = [
        [name, f"{a[0]:.2f} s", f"{b[0]:.2f} s", f"{a[0] / b[0]:.2f}×", f"{a[1]:.3f}", f"{b[1]:.3f}"]
        for name, a, b in zip(names, ours, theirs, strict=True)
    ]
    common.table(["Camera shake", "This checkout", "The other", "Relative", "PSNR", "The other's"], rows)


def scaling(sides=(512, 1620)):
    rows = []
    for name, call in PATHS.items():
        setups = [SETUP.format(threads=common.THREADS, call=call, side=side) for side in sides]
        timed = f"started = time.perf_counter(); {call}; print(time.perf_counter() - started)"
        seconds = [common.in_new_process(setup + timed)[0] for setup in setups]
        memory = [common.peak_bytes(setup, call) for setup in setups]
        (time_0, time_1), (bytes_0, bytes_1) = (np.array(x) / (3 * np.array(sides) ** 2) for x in (seconds, memory))
        rows.append([name, f"{time_1 / time_0:.2f}×", f"{bytes_1 / bytes_0:.2f}×", f"{bytes_1:.0f}"])
    common.table(["At ten times the size", "Time for each value", "Memory", "Bytes for each value"], rows)


def main():
    parser = common.parser(__doc__)
    parser.add_argument(
        "--checkout", type=Path, help="the folder of another version. Without it, the sizes are compared"
    )
    parser.add_argument("--photographs", type=int, nargs="+", default=list(range(17, 25)), help="Kodak's numbers")
    options = parser.parse_args()
    if options.checkout:
        camera_shake(options.data, options.checkout, options.photographs)
    else:
        scaling()


if __name__ == "__main__":
    main()
