"""The learned models against plain CTV, and the shipped ones against a DnCNN.

`small_models` reads `runs/NAME/model.safetensors`, which `ctv train --config NAME` writes.
"""

import functools
import itertools

import numpy as np
import torch
from scipy import signal
from torch import nn

import ctv_torch as ctv
from experiments import common
from experiments.common import as_batch, best_weight, kodak, psnr, table

KODAK = range(1, 25)


def score(model, clean, degraded, *arguments):
    return psnr(model(as_batch(degraded), *arguments).numpy(), as_batch(clean))


def plain(restore, clean, guess, ratio=1.08):
    """Plain CTV at this photograph's best weight."""
    return best_weight(lambda weight: psnr(restore(weight), clean), guess, ratio)[1]


def shipped():
    """The shipped models, and `ctvnet2` without its second pass."""
    models = {name: ctv.models.load(name.split(",")[0]) for name in ("ctvnet2", "ctvnet2, one pass", "ctvnet")}
    models["ctvnet2, one pass"].passes = 1
    return models


def cbsd68(data):
    images, rows = [common.read(path) for path in sorted((data / "cbsd68").iterdir())], []
    for name, model in shipped().items():
        rows.append([name, sum(parameter.numel() for parameter in model.parameters())])
        for level in (15, 25, 50):
            scores = [score(model, x, common.with_noise(x, level, seed), level / 255) for seed, x in enumerate(images)]
            rows[-1].append(f"{np.mean(scores):.2f}")
    table([f"CBSD68, {len(images)} images", "Parameters", "Noise 15", "Noise 25", "Noise 50"], rows)


def denoisers(data, models):
    scores = []
    for number in KODAK:
        clean = kodak(data, number)
        noisy = common.with_noise(clean, 25, number)
        learned = [score(model, clean, noisy, 25 / 255) for model in models.values()]
        scores.append([plain(functools.partial(ctv.denoise, noisy), clean, 0.095), *learned])
    table(["Kodak, noise 25", "plain", *models], [["PSNR", *(f"{x:.2f}" for x in np.mean(scores, 0))]])


def photographs(data):
    denoisers(data, {name: lambda x, sigma, name=name: ctv.denoise(x, model=name) for name in ctv.models.PRETRAINED})


def real_pairs(data, folder):
    """Each noisy image of a folder, and the mean of many exposures, as float32 `(H, W, 1 or 3)`."""
    for path in sorted((data / folder).glob("*_real.*")):
        paths = path, path.with_name(path.name.replace("_real", "_mean"))
        yield [ctv.io.read(x).pixels.astype(np.float32) / 255 for x in paths]


def real_noise(data):
    """Nothing is passed, except for plain CTV's best weight."""
    rows = []
    for folder in ("camera", "polyu", "microscopy"):
        scores = []
        for noisy, clean in real_pairs(data, folder):
            results = [noisy, *(ctv.denoise(noisy, model=name) for name in (None, *ctv.models.PRETRAINED))]
            best = plain(functools.partial(ctv.denoise, noisy), clean, max(float(ctv.choose_weight(noisy)), 0.01))
            scores.append([best, *(psnr(result, clean) for result in results)])
        rows.append([f"{folder}, {len(scores)} images", *(f"{x:.2f}" for x in np.mean(scores, 0))])
    table(["Real noise", "plain, best weight", "noisy", "plain", *ctv.models.PRETRAINED], rows)


def tiles(data):
    clean, kernel = kodak(data, 23), np.load(data / "kernels" / "levin5.npy")
    blurred = signal.fftconvolve(clean, kernel[..., None] / kernel.sum(), "valid").astype(np.float32)
    margin, rows = len(kernel) // 2, []
    tasks = {
        "denoise": (functools.partial(ctv.denoise, common.with_noise(clean, 25)), clean, "64M"),
        "deblur": (
            functools.partial(ctv.deblur, common.with_noise(blurred, 2.55), kernel),
            clean[margin:-margin, margin:-margin],
            "256M",
        ),
    }
    for name, (restore, truth, budget) in tasks.items():
        whole, tiled = (restore(model="ctvnet2", max_memory=size) for size in (None, budget))
        rows.append([name, budget, *(f"{psnr(x, truth):.3f}" for x in (whole, tiled))])
        rows[-1].append(f"{255 * abs(whole - tiled).max():.2f}")
    table(["ctvnet2", "max_memory", "Whole", "Tiled", "Largest difference, of 255"], rows)


def small_models(data):
    denoisers(data, {name: ctv.models.load(f"runs/{name}/model.safetensors") for name in ("tuned", "weight-map")})
    model, scores = ctv.models.load("runs/deblurrer/model.safetensors"), []
    for number in KODAK:
        clean, blurred, kernel = common.shaken(data, number)
        guess = float(ctv.choose_weight(blurred, kernel=kernel))
        best = plain(functools.partial(ctv.deblur, blurred, kernel), clean, guess, 1.25)
        scores.append([best, score(model, clean, blurred, kernel, 0.01)])
    table(["Camera shake", "plain", "deblurrer"], [["PSNR", *(f"{x:.2f}" for x in np.mean(scores, 0))]])


def dncnn():
    """Twenty layers of 64 channels, with the batch norms folded in, and in the layout that is fastest on a CPU."""
    sizes = [3, *[64] * 19, 3]
    layers = [part for a, b in itertools.pairwise(sizes) for part in (nn.Conv2d(a, b, 3, padding=1), nn.ReLU(True))]
    network = nn.Sequential(*layers[:-1]).to(memory_format=torch.channels_last)
    return lambda x, sigma: x - network(x.contiguous(memory_format=torch.channels_last))


def speed(data):
    x, makers = as_batch(kodak(data, 23)), {name: f"shipped()[{name!r}]" for name in shipped()} | {"DnCNN": "dncnn()"}
    times, rows = common.race({name: functools.partial(eval(code), x, 0.1) for name, code in makers.items()}, 3), []
    for name, code in makers.items():
        setup = f"""
            import torch, ctv_torch as ctv
            from experiments.learned import dncnn, shipped
            torch.set_grad_enabled(False)
            model, x = {code}, torch.rand(1, 3, 512, 768)
            model(x[..., :32, :32], 0.1)
        """
        peak = common.peak_bytes(setup, "model(x, 0.1)")
        rows.append([name, f"{times[name]:.2f} s", f"{times[name] / times['DnCNN']:.2f}×", f"{peak / 2**20:.0f} MiB"])
    table(["768×512×3", "Time", "Relative", "Peak memory"], rows)


if __name__ == "__main__":
    with torch.no_grad():
        common.run_parts(__doc__, cbsd68, photographs, real_noise, tiles, small_models, speed)
