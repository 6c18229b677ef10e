"""Images in pieces: whether seams show, whether the budget holds, and what size costs."""

import sys
import tempfile
from pathlib import Path

import dask.array
import numpy as np
import tifffile

import ctv_torch as ctv
from experiments import common
from experiments.common import table

_TILE = 512


def seams(data):
    """Every Kodak photograph with noise 25, against the whole image."""
    rows = []
    for weight in (0.03, 0.1, 0.3):
        tiled, lazy = [], []
        for number in range(1, 25):
            noisy = common.with_noise(common.kodak(data, number), 25, number).clip(0, 1)
            for norm in ("s1", "channelwise"):
                whole, chunks = ctv.denoise(noisy, weight, norm=norm), dask.array.from_array(noisy, (256, 256, 3))
                tiled.append(np.abs(ctv.denoise(noisy, weight, norm=norm, max_memory="16M") - whole).max())
                lazy.append(np.abs(ctv.denoise(chunks, weight, norm=norm).compute() - whole).max())
        rows.append([weight, f"{max(tiled):.4f}", f"{max(lazy):.4f}"])
    table(["Weight", "Tiles within 16 MiB", "Dask, in chunks of 256×256"], rows)


def write_mosaic(path, data, height, width):
    """A tiled 16-bit TIFF of Kodak photographs with noise 15."""
    photographs = [common.centre(common.kodak(data, number), _TILE) for number in range(1, 25)]
    noisy = (common.with_noise(photographs[n % 24], 15, n) for n in range(-(-height // _TILE) * -(-width // _TILE)))
    tiles = (np.rint(65535 * tile.clip(0, 1)).astype(np.uint16) for tile in noisy)
    options = {"tile": (_TILE, _TILE), "compression": "zlib", "compressionargs": {"level": 1}, "photometric": "rgb"}
    tifffile.imwrite(path, tiles, shape=(height, width, 3), dtype=np.uint16, **options)


def run_command(*arguments):
    """The seconds and peak resident bytes of a whole process, as the system counts them."""
    code = f"""
        import resource, subprocess, time
        started = time.perf_counter()
        subprocess.run({[sys.executable, "-m", "ctv_torch", *map(str, arguments), "--quiet"]}, check=True)
        print(time.perf_counter() - started, 1024 * resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
    """
    return common.in_new_process(code)


def size(data):
    """`ctv denoise --max-memory 2G`, with an automatic weight."""
    rows, first = [], None
    with tempfile.TemporaryDirectory() as name:
        source, target = Path(name, "in.tif"), Path(name, "out.tif")
        for height, width in ((_TILE, _TILE), (4000, 5000), (12500, 16000)):
            write_mosaic(source, data, height, width)
            seconds, peak = run_command("denoise", source, "-o", target, "--overwrite", "--max-memory", "2G")
            if height > _TILE:  # The smallest only compiles the kernels.
                pixels = height * width / 1e6
                first = first or seconds / pixels
                cost = f"{seconds / pixels:.2f} s", f"{seconds / pixels / first:.2f}×"
                rows.append([f"{pixels:.0f}", f"{peak / 2**30:.2f} GiB", f"{seconds:.0f} s", *cost])
    table(["Megapixels", "Peak memory", "Time", "Per megapixel", "Relative"], rows)


def budgets(data):
    """Each kind of problem within 200 MiB, apart from the image and the result."""
    calls = {
        "denoise": ((3, 2000, 2000), "ctv.denoise(x, 0.1, **budget)"),
        "l1": ((3, 2000, 2000), "ctv.denoise(x, 0.7, fidelity='l1', **budget)"),
        "lab": ((3, 1500, 1500), "ctv.denoise(x, 0.05, color_space='lab', **budget)"),
        "torch back end": ((3, 900, 900), "ctv.denoise(x, 0.03, backend='torch', **budget)"),
        "volume": ((1, 200, 200, 200), "ctv.denoise(x, 0.05, spatial_dims=3, **budget)"),
        "deblur": ((3, 900, 900), "ctv.deblur(x, torch.ones(3, 3), 0.03, **budget)"),
        "ctvnet": ((1, 3, 800, 800), "ctv.models.load('ctvnet')(x, 0.1, **budget)"),
        "ctvnet2": ((1, 3, 1000, 1000), "ctv.denoise(x, model='ctvnet2', noise=0.1, **budget)"),
    }
    rows = []
    for name, (shape, call) in calls.items():
        setup = f"""
            import torch, ctv_torch as ctv
            torch.set_grad_enabled(False)
            image, budget = torch.rand({shape}), dict(max_memory="200M")
            x = image[..., :32, :32]
            {call}
            x = image
        """
        rows.append([name, f"{(common.peak_bytes(setup, call) - 4 * np.prod(shape)) / 2**20:.0f} MiB"])
    table(["Within 200 MiB", "Peak memory"], rows)


if __name__ == "__main__":
    common.run_parts(__doc__, seams, size, budgets)
