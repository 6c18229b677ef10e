"""Which norm is best once it is tuned, and whether `ctvnet` gains from coupling its filters.

Each variant is trained by `ctv train` on the folder `train`, with one seed, and scored on Kodak crops at noise 25.
"""

import contextlib
import io
import tempfile

import numpy as np
import torch

import ctv_torch as ctv
from ctv_torch.cli import main
from experiments import common
from experiments.common import NINE, table
from experiments.learned import KODAK, score


def trained_psnr(data, config, steps, **settings):
    options = {"data.folder": data / "train", "trainer.max_steps": steps, "trainer.limit_val_batches": 0}
    options |= {f"model.settings.{name}": value for name, value in settings.items()}
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        arguments = [f"--{name}={value}" for name, value in options.items()]
        if main(["train", "--config", config, "-o", folder, *arguments]):
            raise SystemExit(1)
        model = ctv.models.load(f"{folder}/model.safetensors")
    crops = [common.centre(common.kodak(data, number), 256) for number in KODAK]
    with torch.no_grad():
        scores = [score(model, x, common.with_noise(x, 25, seed), 25 / 255) for seed, x in enumerate(crops)]
    return f"{np.mean(scores):.2f}"


def norms(data):
    names = ("channelwise", *NINE)
    table(["Tuned", *names], [["PSNR", *(trained_psnr(data, "tuned", 150, norm=name) for name in names)]])


def groups(data):
    variants = [(1, "l111"), (4, "l111"), (2, "l211"), (4, "l211")]
    rows = [[group, norm, trained_psnr(data, "quick", 1000, group=group, norm=norm)] for group, norm in variants]
    table(["Filters with one radius", "Norm", "PSNR"], rows)


if __name__ == "__main__":
    common.run_parts(__doc__, norms, groups)
