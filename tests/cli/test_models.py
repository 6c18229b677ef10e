"""Trained models on the command line."""

from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data, metrics

import ctv_torch as ctv
from ctv_torch.cli import main

PIXELS = data.astronaut()[100:148, 200:256]


@pytest.fixture(autouse=True)
def _images_and_models(in_empty_folder):
    Path("clean").mkdir()
    Image.fromarray(PIXELS).save("clean/a.png")
    ctv.models.save(ctv.models.UnrolledDeblurrer(), "deblurrer")
    Path("short").write_bytes(Path("deblurrer").read_bytes()[:100])


def rows(capfd):
    return {(row[0], row[1]): row for row in map(str.split, capfd.readouterr().out.splitlines()[1:])}


@pytest.mark.parametrize(
    ("command", "model", "kernels"),
    [("denoise", "ctvnet", []), ("denoise", "ctvnet2", []), ("deblur --kernel k.npy", "deblurrer", [torch.eye(3)])],
)
def test_a_command_applies_the_model(command, model, kernels):
    np.save("k.npy", np.eye(3))
    assert main(f"{command} clean/a.png -o b.png --model {model} --sigma 0.1".split()) == 0
    expected = ctv.models.load(model)(torch.from_numpy(PIXELS).permute(2, 0, 1)[None] / 255, *kernels, 0.1).detach()
    with Image.open("b.png") as result:
        np.testing.assert_allclose(result, 255 * expected[0].permute(1, 2, 0).clamp(0, 1), atol=0.51)


@pytest.mark.parametrize("noise", [None, 0.05])
@pytest.mark.parametrize("command", ["denoise", "deblur --kernel k.npy --boundary reflect", "inpaint --mask m.png"])
def test_a_command_gives_what_the_function_does_with_a_denoiser(command, noise):
    ctv.models.save(ctv.models.CTVNet2(cycles=1, banks=1, filters=24, width=4), "small")
    noisy, mask = np.random.default_rng(0).poisson(PIXELS / 8).astype("f4") / 32, np.eye(48, 56, dtype=bool)
    np.save("k.npy", np.eye(3))
    np.save("a.npy", noisy)
    Image.fromarray(mask).save("m.png")
    assert main(f"{command} a.npy -o b.npy --model small {f'--noise {noise}' if noise else ''}".split()) == 0
    name = command.split()[0]
    more = {"deblur": {"kernel": np.eye(3), "boundary": "reflect"}, "inpaint": {"missing": mask}}.get(name, {})
    np.testing.assert_allclose(
        np.load("b.npy"), getattr(ctv, name)(noisy, model="small", noise=noise, **more), atol=1e-3
    )


def test_evaluate_prints_the_scores_that_a_user_would_compute(capfd):
    assert main(["evaluate", "clean", "--norm", "s1", "--model", "ctvnet", "--weight=0.1", "--noise", "10", "25"]) == 0
    table, clean = rows(capfd), PIXELS / 255
    result = ctv.denoise(clean + np.random.default_rng(0).normal(0, 25 / 255, clean.shape), 0.1).clip(0, 1)
    assert float(table["s1", "25"][3]) == pytest.approx(metrics.peak_signal_noise_ratio(clean, result), abs=0.02)
    assert 0.7 < float(table["s1", "25"][5]) < float(table["ctvnet", "25"][5]) < float(table["ctvnet", "10"][5]) < 1


def test_evaluate_scores_deblurring_and_goes_on_after_a_bad_file(capfd):
    Path("clean/0.png").write_text("no")
    assert (
        main(["evaluate", "clean", "--norm", "s1", "--model", "deblurrer", "ctvnet2", "--gaussian=1", "--noise=1"]) == 1
    )
    assert [float(row[3]) > 28 for row in rows(capfd).values()] == [True] * 3


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("denoise clean -o out --model short", "short: the file is truncated"),
        ("denoise clean -o out --model deblurrer", "needs a kernel"),
        ("deblur clean -o out --gaussian 1 --model deblurrer --boundary reflect", "Leave out --boundary"),
        ("denoise clean -o out --model ctvnet2 --color-space lab", "--color-space is not for it"),
        ("inpaint clean -o out --mask clean/a.png --model ctvnet2 --norm l221", "--norm is not for it"),
        ("inpaint clean -o out --mask clean/a.png --noise 3", "Pass --model too"),
        ("denoise clean -o out --model ctvnet --weight 0.1", "its own weight"),
        ("denoise clean -o out --sigma 0.1", "Pass --model too"),
        ("evaluate clean --model nothing", "nothing: there is no such model"),
        ("evaluate clean --model deblurrer", "--gaussian is needed"),
        ("evaluate nowhere", "nowhere"),
    ],
)
def test_bad_input_gives_one_line(arguments, cause, error_line):
    assert main(arguments.split()) == 1
    assert cause in error_line()
