"""Simulated noise, and training on noisy images alone."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
from skimage import data

import ctv_torch as ctv
from ctv_torch.cli import main
from ctv_torch.training import simulation
from ctv_torch.training.self_supervised import recorrupted, with_probe
from tests.helpers import psnr

pytestmark = [pytest.mark.filterwarnings("always"), pytest.mark.usefixtures("in_empty_folder")]

RAMP = torch.linspace(0.1, 0.9, 96).expand(3, 96, 96)
SCRATCH = ["--model.start=null", "--model.settings={cycles: 1, stages: 1, banks: 1, filters: 24, width: 4}"]


def test_photon_noise_has_the_levels_that_come_with_it():
    for _ in range(5):
        noisy = simulation.with_photon_noise(RAMP, 0.05)
        for half in ((noisy.image - RAMP) / noisy.levels).chunk(2, 2):
            assert half.std((1, 2)) == pytest.approx([1] * 3, abs=0.06)


@pytest.mark.parametrize("channels", [1, 3])
def test_camera_noise_has_about_the_level_and_correlation_that_come_with_it(channels):
    for _ in range(5):
        noisy = simulation.with_camera_noise(RAMP[:channels], 0.04)
        noise = noisy.image - RAMP[:channels]
        grey = noise.mean(0)
        assert noise.std() == pytest.approx(0.04, rel=0.25)
        assert 0.5 < noisy.levels.mean() / 0.04 < 1.4
        assert (grey[1:] * grey[:-1]).mean() / grey.var() == pytest.approx(noisy.correlation, abs=0.25)


def test_the_recorrupted_loss_has_the_minimiser_of_the_supervised_one():
    """For a signal of variance one, the best factor on data with noise σ is 1 / (1 + σ²)."""
    noisy = torch.randn(3, 200, 200) + 0.8 * torch.randn(3, 200, 200)
    sample = with_probe(torch.stack([noisy, torch.full_like(noisy, 0.8)]), None)
    batch = recorrupted({name: value[None] for name, value in sample.items()})
    factor = (batch["degraded"] * batch["clean"]).sum() / batch["degraded"].square().sum()
    assert factor.item() == pytest.approx(1 / (1 + batch["sigma"][0].item() ** 2), abs=0.01)


def test_a_model_learns_from_a_noisy_stack_alone(capfd):
    clean = np.stack([data.camera()[100:196, start : start + 96] for start in (150, 250)]) / 255
    noisy = (clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)).astype("f4")
    Path("noisy").mkdir()
    tifffile.imwrite("noisy/stack.tif", (1000 + 500 * noisy).astype("u2"), imagej=True, metadata={"axes": "ZYX"})
    tifffile.imwrite("noisy/flat.tif", np.zeros((96, 96), "u2"))
    options = ["--data.folder=noisy", "--data.patch_size=32", "--trainer.max_steps=60", "--model.learning_rate=0.01"]
    assert main(["train", "--config=self-supervised", "-o", "run", *SCRATCH, *options]) == 0
    assert "flat.tif: no noise was found" in capfd.readouterr().err
    assert "validation_loss" in Path("run/logs/version_0/metrics.csv").read_text()
    untrained = ctv.models.CTVNet2(**ctv.models.load("run/model.safetensors").settings).requires_grad_(False).eval()
    x, clean = torch.from_numpy(noisy)[:, None], torch.from_numpy(clean)[:, None]
    before, after = (psnr(ctv.denoise(x, model=model), clean) for model in (untrained, "run/model.safetensors"))
    assert after > before + 1


def test_training_starts_from_the_named_model():
    module = ctv.training.RestorationModule("ctvnet2", start="ctvnet2")
    torch.testing.assert_close(module.model.state_dict(), ctv.models.load("ctvnet2").state_dict())
    assert module.model.training


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ([], "self_supervised needs folder"),
        (["--data.folder=.", "--data.photon_share=0.5"], "takes the images as they are"),
        (["--data.folder=.", "--model.settings.width=4"], "--model.start null"),
        (["--data.folder=.", "--model.start=nothing"], "no such model file"),
        (["--data.folder=.", "--model.decay_share=2"], "decay_share must be at most 1"),
        (["--data.self_supervised=false", "--data.photon_share=0.6", "--data.camera_share=0.6"], "add up to"),
    ],
)
def test_bad_options_are_named(options, cause, capfd):
    assert main(["train", "--config=self-supervised", *options]) == 1
    assert cause in capfd.readouterr().err
