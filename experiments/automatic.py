"""`weight=None` against each photograph's best weight. The rules were fitted on other photographs than these."""

import functools

import numpy as np

import ctv_torch as ctv
from experiments import common
from experiments.common import best_weight, kodak, psnr, table

KODAK = range(1, 25)


def automatic_and_best(restore, clean, weight, ratio):
    """The PSNR at `weight`, and the highest on a grid through it."""
    score = functools.cache(lambda weight: psnr(restore(weight), clean))
    return score(weight), best_weight(score, float(weight), ratio)[1]


def shortfall(data, damage, **options):
    scores = []
    for number in KODAK:
        clean = kodak(data, number)
        noisy = damage(clean, seed=number)
        restore = functools.partial(ctv.denoise, noisy, **options)
        scores.append(automatic_and_best(restore, clean, float(ctv.choose_weight(noisy, **options)), 1.06))
    automatic, best = np.transpose(scores)
    return [f"{value:.2f}" for value in (automatic.mean(), best.mean(), (best - automatic).mean())]


def gaussian(data):
    rows = [[level, *shortfall(data, functools.partial(common.with_noise, level=level))] for level in (10, 25, 50)]
    table(["Gaussian noise", "weight=None", "Best weight", "Shortfall"], rows)


def impulses(data):
    damages = {f"{share:.0%}": functools.partial(common.with_impulses, share=share) for share in (0.05, 0.15, 0.3)}
    rows = [[name, *shortfall(data, damage, fidelity="l1")] for name, damage in damages.items()]
    table(["Salt and pepper", "weight=None", "Best weight", "Shortfall"], rows)


def camera(data):
    gains = []
    for path in sorted((data / "camera").glob("*_real.png")):
        noisy, clean = common.read(path), common.read(path.with_name(path.name.replace("_real", "_mean")))
        scores = automatic_and_best(functools.partial(ctv.denoise, noisy), clean, float(ctv.choose_weight(noisy)), 1.1)
        gains.append(np.array(scores) - psnr(noisy, clean))
    table(["Gain", "weight=None", "Best weight"], [["Camera noise", *(f"{x:.2f}" for x in np.mean(gains, 0))]])


def no_noise(data):
    scores = [psnr(ctv.denoise(kodak(data, number)), kodak(data, number)) for number in KODAK]
    table(["PSNR", "Mean", "Least"], [["Clean Kodak", f"{np.mean(scores):.2f}", f"{min(scores):.2f}"]])


def camera_shake(data):
    gains, border = [], np.pad(np.zeros((224, 224), bool), 16, constant_values=True)
    for number in KODAK:
        clean, blurred, kernel = common.shaken(data, number)
        weight, result = float(ctv.choose_weight(blurred, kernel=kernel)), ctv.deblur(blurred, kernel)
        best = automatic_and_best(functools.partial(ctv.deblur, blurred, kernel), clean, weight, 1.25)[1]
        parts = [psnr(result[part], clean[part]) - psnr(blurred[part], clean[part]) for part in (..., ~border, border)]
        gains.append([*parts, best - psnr(blurred, clean)])
    header = ["Gain", "weight=None", "Its interior", "Its outer 16 pixels", "Best weight"]
    table(header, [["Camera shake", *(f"{gain:.2f}" for gain in np.mean(gains, 0))]])


if __name__ == "__main__":
    common.run_parts(__doc__, gaussian, impulses, camera, no_noise, camera_shake)
