"""`weight=None` against each image's best weight. No constant was fitted to any of these images."""

import functools

import numpy as np
from PIL import Image

import ctv_torch as ctv
from experiments import common
from experiments.common import best_weight, kodak, psnr, table

KODAK = range(1, 25)


def automatic_and_best(noisy, clean, ratio, **options):
    """The PSNR with nothing passed, and the highest with one weight from a geometric grid."""
    guess = float(ctv.choose_weight(noisy, **options)) or 0.01

    def score(weight):
        return psnr(ctv.denoise(noisy, weight, **options), clean)

    return score(None), best_weight(score, guess, ratio)[1]


def row(name, pairs, ratio=1.06, **options):
    noisy, automatic, best = np.transpose([(psnr(*x), *automatic_and_best(*x, ratio, **options)) for x in pairs])
    columns = noisy.mean(), automatic.mean(), best.mean(), (best - automatic).mean(), (best - automatic).max()
    return [name, *(f"{value:.2f}" for value in columns)]


def print_rows(subject, rows):
    table([subject, "Noisy", "weight=None", "Best weight", "Mean loss", "Worst"], rows)


def crops(data, damage, grey=False):
    """The central 256×256 pixels of each Kodak photograph, damaged and clean."""
    for number in KODAK:
        clean = common.centre(kodak(data, number), 256)
        clean = clean.mean(2) if grey else clean
        yield damage(clean, seed=number), clean


def gaussian(data):
    rows = [
        row(f"{level}, {kind}", crops(data, functools.partial(common.with_noise, level=level), kind == "grey"))
        for level in (5, 10, 15, 25, 50)
        for kind in ("colour", "grey")
    ]
    print_rows("Gaussian noise", rows)


def impulses(data):
    damages = {f"{share:.0%}": functools.partial(common.with_impulses, share=share) for share in (0.05, 0.15, 0.3)}
    print_rows("Salt and pepper", [row(name, crops(data, damage), fidelity="l1") for name, damage in damages.items()])


def real_noise(data):
    def pairs(folder):
        for path in sorted((data / folder).glob("*_real.*")):
            paths = path, path.with_name(path.name.replace("_real", "_mean"))
            yield [np.asarray(Image.open(path), np.float32) / 255 for path in paths]

    print_rows("Real noise", [row(folder, pairs(folder), 1.2) for folder in ("microscopy", "camera", "polyu")])


def no_noise(data):
    scores = [psnr(ctv.denoise(kodak(data, number)), kodak(data, number)) for number in KODAK]
    table(["PSNR", "Mean", "Least"], [["Clean Kodak", f"{np.mean(scores):.2f}", f"{min(scores):.2f}"]])


def cost(data):
    """The time of a call without a weight, over that of a call with the weight that it picks."""
    photo, rows = kodak(data, 5), []
    for name, clean in (("768×512", photo), ("256×256", photo[:256, :256]), ("256×256, grey", photo[:256, :256, 1])):
        rows.append([name])
        for level in (5, 25):
            noisy = common.with_noise(clean, level)
            calls = {x: functools.partial(ctv.denoise, noisy, x) for x in (None, float(ctv.choose_weight(noisy)))}
            automatic, given = common.race(calls, 3, 0.15).values()
            rows[-1].append(f"{automatic / given:.1f}")
    table(["Time without a weight", "Noise 5", "Noise 25"], rows)


def deblurred_psnr(blurred, kernel, clean, weight):
    return psnr(ctv.deblur(blurred, kernel, weight), clean)


def camera_shake(data):
    gains, border = [], np.pad(np.zeros((224, 224), bool), 16, constant_values=True)
    for number in KODAK:
        clean, blurred, kernel = common.shaken(data, number)
        weight, result = float(ctv.choose_weight(blurred, kernel=kernel)), ctv.deblur(blurred, kernel)
        best = best_weight(functools.partial(deblurred_psnr, blurred, kernel, clean), weight, 1.25)[1]
        parts = [psnr(result[part], clean[part]) - psnr(blurred[part], clean[part]) for part in (..., ~border, border)]
        gains.append([*parts, best - psnr(blurred, clean)])
    header = ["Gain", "weight=None", "Its interior", "Its outer 16 pixels", "Best weight"]
    table(header, [["Camera shake", *(f"{gain:.2f}" for gain in np.mean(gains, 0))]])


if __name__ == "__main__":
    common.run_parts(__doc__, gaussian, impulses, real_noise, no_noise, cost, camera_shake)
