"""`ctvnet2` as the prior of inverse problems, against plain CTV, on the central 256×256 pixels of Kodak photographs.

The model is passed nothing else. Plain CTV has each crop's best weight where it needs one.
"""

import functools

import numpy as np

import ctv_torch as ctv
from experiments import common
from experiments.common import psnr, table
from experiments.learned import KODAK, plain


def report(title, scores):
    means = np.mean(scores, 0)
    table([title, "plain", "ctvnet2", "Gain"], [["PSNR", *(f"{x:.2f}" for x in (*means, means[1] - means[0]))]])


def camera_shake(data):
    scores = []
    for number in KODAK:
        clean, blurred, kernel = common.shaken(data, number)
        guess = float(ctv.choose_weight(blurred, kernel=kernel))
        best = plain(functools.partial(ctv.deblur, blurred, kernel), clean, guess, 1.25)
        scores.append([best, psnr(ctv.deblur(blurred, kernel, model="ctvnet2"), clean)])
    report("Camera shake", scores)


def filled(data, missing, **options):
    crops = [common.centre(common.kodak(data, number), 256) for number in KODAK]
    return [[psnr(ctv.inpaint(x * ~missing, missing, **y), x) for y in (options, {"model": "ctvnet2"})] for x in crops]


def demosaicking(data):
    missing = (np.indices((256, 256)) % 2).sum(0)[..., None] != np.arange(3)
    report("Demosaicking", filled(data, missing, color_space="opponent"))


def half_missing(data):
    report("Half of the pixels missing", filled(data, np.random.default_rng(0).random((256, 256, 1)) < 0.5))


if __name__ == "__main__":
    common.run_parts(__doc__, camera_shake, demosaicking, half_missing)
