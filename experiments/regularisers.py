"""Colour spaces and operators against plain `s1`, at noise 25 and each photograph's best weight."""

import numpy as np

import ctv_torch as ctv
from experiments import common
from experiments.common import best_weight, kodak, psnr, table

TEXTURED = (1, 5, 8, 13)


def best(clean, **options):
    noisy = common.with_noise(clean, 25)
    guess = float(ctv.choose_weight(noisy, **options))
    return best_weight(lambda weight: psnr(ctv.denoise(noisy, weight, **options), clean), guess, 1.1)


def color_spaces(data):
    rows = []
    for space in ("rgb", "opponent", "lab"):
        weight, score = np.mean([best(kodak(data, number), color_space=space) for number in range(1, 25)], 0)
        rows.append([space, f"{score:.2f}", f"{weight:.3f}"])
    table(["All of Kodak", "PSNR", "Mean weight"], rows)


def operators(data):
    """On the central 256×256 pixels."""
    crops = [common.centre(kodak(data, number), 256) for number in TEXTURED]
    names = ("gradient", "structure-tensor", "nonlocal")
    rows = [[name, *(f"{best(crop, operator=name)[1]:.2f}" for crop in crops)] for name in names]
    table(["Operator", *(f"kodim{number:02}" for number in TEXTURED)], rows)


def structure_widths(data):
    """The central 96×96 pixels of every third photograph, in colour and in grey, against the Gaussian's width."""
    colour = [common.centre(kodak(data, number), 96) for number in range(1, 25, 3)]
    choices = {"gradient": "gradient"} | {f"σ = {x}": ctv.operators.StructureTensor(x) for x in (0.3, 0.5, 0.8)}
    rows = []
    for name, crops in (("colour", colour), ("grey", [crop.mean(2) for crop in colour])):
        scores = [np.mean([best(crop, operator=operator)[1] for crop in crops]) for operator in choices.values()]
        rows.append([name, *(f"{score:.2f}" for score in scores)])
    table(["Structure tensor", *choices], rows)


if __name__ == "__main__":
    common.run_parts(__doc__, color_spaces, operators, structure_widths)
