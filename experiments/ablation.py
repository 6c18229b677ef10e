"""Which norm is best once it is tuned, what coupling gains, and what training without clean images costs.

Each variant is trained briefly by `ctv train`, with one seed, and scored on Kodak crops at noise 25.
"""

import contextlib
import io
import shutil
import tempfile
import time

import numpy as np

import ctv_torch as ctv
from ctv_torch.cli import main
from experiments import common
from experiments.common import NINE, table
from experiments.learned import KODAK, real_pairs, score

WHITE = {f"data.{kind}_share": 0 for kind in ("grey", "photon", "camera", "jpeg")}


def trained(config, options):
    options = options | {"trainer.limit_val_batches": 0}
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        arguments = [f"--{name}={value}" for name, value in options.items()]
        if main(["train", "--config", config, "-o", folder, "--quiet", *arguments]):
            raise SystemExit(1)
        return ctv.models.load(f"{folder}/model.safetensors").requires_grad_(False)


def kodak_psnr(data, model, side=256):
    crops = [common.centre(common.kodak(data, number), side) for number in KODAK]
    scores = [score(model, x, common.with_noise(x, 25, seed), 25 / 255) for seed, x in enumerate(crops)]
    return f"{np.mean(scores):.2f}"


def trained_psnr(data, config, steps, **settings):
    options = {"data.folder": data / "train", "trainer.max_steps": steps}
    return kodak_psnr(data, trained(config, options | {f"model.settings.{k}": v for k, v in settings.items()}))


def norms(data):
    names = ("channelwise", *NINE)
    table(["Tuned", *names], [["PSNR", *(trained_psnr(data, "tuned", 150, norm=name) for name in names)]])


def groups(data):
    variants = [(1, "l111"), (4, "l111"), (2, "l211"), (4, "l211")]
    rows = [[group, norm, trained_psnr(data, "quick", 1000, group=group, norm=norm)] for group, norm in variants]
    table(["Filters with one radius", "Norm", "PSNR"], rows)


def couplings(data):
    """`ctvnet2` with two cycles, on white noise."""
    options = {"data.folder": data / "open", "trainer.max_steps": 600, "data.patch_size": 48, **WHITE}
    options |= {"model.learning_rate": 0.005, "model.settings.cycles": 2}
    variants = {"none": (1, 1), "filters": (24, 1), "similar patches": (1, 8), "both": (24, 8)}
    scores = [
        kodak_psnr(data, trained("ctvnet2", options | {"model.settings.group": g, "model.settings.window": w}), 128)
        for g, w in variants.values()
    ]
    table(["Coupled", *variants], [["PSNR", *scores]])


def self_supervised(data):
    """A small `ctvnet2` from scratch, on 69 images. A step has four patches either way, so it takes the same time."""
    options = {"trainer.max_steps": 1000, "data.patch_size": 48, "model.learning_rate": 0.004, "model.start": "null"}
    options |= {"model.settings": "{cycles: 2, stages: 1}"}
    with tempfile.TemporaryDirectory() as clean, tempfile.TemporaryDirectory() as noisy:
        for seed, path in enumerate(sorted((data / "open").glob("*.png"))[::4]):
            shutil.copy(path, clean)
            np.save(f"{noisy}/{path.stem}.npy", common.with_noise(common.read(path), 25, seed))
        supervised = {"data.folder": clean, "data.self_supervised": False, "data.noise": [25, 25], "data.batch_size": 4}
        rows = []
        for name, images in {"clean images": supervised, "noisy images alone": {"data.folder": noisy}}.items():
            started, model = time.process_time(), trained("self-supervised", options | images)
            seconds = time.process_time() - started
            rows.append([name, f"{seconds:.0f} s", kodak_psnr(data, model, 128)])
    table(["Trained on", "CPU time", "PSNR"], rows)


def adapted(data):
    """The config `self-supervised` on the two noisy confocal images, against the model that it starts from."""
    with tempfile.TemporaryDirectory() as folder:
        for path in (data / "microscopy").glob("*_real.*"):
            shutil.copy(path, folder)
        models = {"ctvnet2": "ctvnet2", "adapted": trained("self-supervised", {"data.folder": folder})}
    pairs = list(real_pairs(data, "microscopy"))
    scores = [np.mean([common.psnr(ctv.denoise(y, model=model), x) for y, x in pairs]) for model in models.values()]
    table(["Microscopy", *models], [["PSNR", *(f"{x:.2f}" for x in scores)]])


if __name__ == "__main__":
    common.run_parts(__doc__, norms, groups, couplings, self_supervised, adapted)
