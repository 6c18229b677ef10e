"""The learned models against plain CTV, and `ctvnet` against a DnCNN.

`small_models` reads `runs/NAME/model.safetensors`, which `ctv train --config NAME` writes.
"""

import functools
import itertools

import numpy as np
import torch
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


def cbsd68(data):
    model, images = ctv.models.load("ctvnet"), [common.read(path) for path in sorted((data / "cbsd68").iterdir())]
    row = ["ctvnet", sum(parameter.numel() for parameter in model.parameters())]
    for level in (15, 25, 50):
        scores = [score(model, x, common.with_noise(x, level, seed), level / 255) for seed, x in enumerate(images)]
        row.append(f"{np.mean(scores):.2f}")
    table([f"CBSD68, {len(images)} images", "Parameters", "Noise 15", "Noise 25", "Noise 50"], [row])


def denoisers(data, models):
    scores = []
    for number in KODAK:
        clean = kodak(data, number)
        noisy = common.with_noise(clean, 25, number)
        learned = [score(model, clean, noisy, 25 / 255) for model in models.values()]
        scores.append([plain(functools.partial(ctv.denoise, noisy), clean, 0.095), *learned])
    table(["Kodak, noise 25", "plain", *models], [["PSNR", *(f"{x:.2f}" for x in np.mean(scores, 0))]])


def photographs(data):
    model, scores = ctv.models.load("ctvnet"), []
    denoisers(data, {"ctvnet": model, "ctvnet, sigma=None": lambda x, sigma: model(x)})
    for path in sorted((data / "camera").glob("*_real.png")):
        noisy, clean = common.read(path), common.read(path.with_name(path.name.replace("_real", "_mean")))
        scores.append(score(model, clean, noisy))
    table(["Camera noise", "ctvnet, sigma=None"], [["PSNR", f"{np.mean(scores):.2f}"]])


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
    x, makers = as_batch(kodak(data, 23)), {"ctvnet": "ctv.models.load('ctvnet')", "DnCNN": "dncnn()"}
    times, rows = common.race({name: functools.partial(eval(code), x, 0.1) for name, code in makers.items()}), []
    for name, code in makers.items():
        setup = f"""
            import torch, ctv_torch as ctv
            from experiments.learned import dncnn
            torch.set_grad_enabled(False)
            model, x = {code}, torch.rand(1, 3, 512, 768)
            model(x[..., :32, :32], 0.1)
        """
        peak = common.peak_bytes(setup, "model(x, 0.1)")
        rows.append([name, f"{times[name]:.2f} s", f"{times[name] / times['ctvnet']:.1f}×", f"{peak / 2**20:.0f} MiB"])
    table(["768×512×3", "Time", "Relative", "Peak memory"], rows)


if __name__ == "__main__":
    with torch.no_grad():
        common.run_parts(__doc__, cbsd68, photographs, small_models, speed)
