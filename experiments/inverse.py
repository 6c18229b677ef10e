"""Super-resolution and demosaicking against interpolation, on the central 256×256 pixels of each Kodak photograph."""

import numpy as np
import torch
from torch.nn import functional

import ctv_torch as ctv
from experiments import common
from experiments.common import psnr, table


def crops(data):
    return [common.as_batch(common.centre(common.kodak(data, number), 256)) for number in range(1, 25)]


def report(title, images, methods):
    rows = [[name, f"{np.mean([psnr(run(x).numpy(), x) for x in images]):.2f}"] for name, run in methods.items()]
    table([title, "PSNR"], rows)


def super_resolution(data):
    def shrink(x):
        return functional.avg_pool2d(x, 2)

    def enlarge(**options):
        return lambda x: ctv.reconstruct(shrink(x), shrink, 1e-4, shape=x.shape, **options)

    methods = {
        "bicubic": lambda x: functional.interpolate(shrink(x), scale_factor=2, mode="bicubic"),
        "s1": enlarge(),
        "l221": enlarge(norm="l221"),
        "l221, structure-tensor": enlarge(norm="l221", operator="structure-tensor"),
    }
    report("Twice the resolution", crops(data), methods)


def demosaicking(data):
    seen = (torch.tensor([[0, 1], [1, 2]]).repeat(128, 128) == torch.arange(3)[:, None, None]).float()[None]

    def smooth(x):
        tent = torch.tensor([1.0, 2, 1])
        return functional.conv2d(x, torch.outer(tent, tent).expand(3, 1, 3, 3), padding=1, groups=3)

    methods = {
        "bilinear": lambda x: torch.where(seen > 0, x, smooth(seen * x) / smooth(seen)),
        "ctv.inpaint": lambda x: ctv.inpaint(seen * x, seen == 0),
        "the same, opponent": lambda x: ctv.inpaint(seen * x, seen == 0, color_space="opponent"),
    }
    report("Bayer mosaic", crops(data), methods)


if __name__ == "__main__":
    common.run_parts(__doc__, super_resolution, demosaicking)
