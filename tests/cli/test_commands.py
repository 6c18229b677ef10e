"""Each command gives what its function gives."""

import csv
import json
import subprocess
import sys
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
import torch
from PIL import Image
from scipy import ndimage
from skimage import data, metrics, util

import ctv_torch as ctv
from ctv_torch import cli
from ctv_torch.cli import flow
from tests.helpers import random_pixels, run_python

equal = np.testing.assert_array_equal


def run(line):
    assert cli.main(line.split()) == 0


def png(name):
    return imagecodecs.png_decode(Path(name).read_bytes())


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_depth_and_alpha_survive(dtype, channels):
    samples = random_pixels(3, 17, channels, dtype=dtype)
    Path("a.PNG").write_bytes(imagecodecs.png_encode(samples.squeeze()))
    run("denoise a.PNG -o b.png --norm linf11 --weight 0.1")
    colours = np.s_[..., : 1 if channels < 3 else 3]
    samples[colours] = ctv.denoise(samples[colours], 0.1, norm="linf11", channel_axis=-1)
    equal(png("b.png"), samples.squeeze(), strict=True)


def test_the_chosen_weight_is_printed(pixels, capfd):
    run("denoise in.png -o out.png --color-space opponent")
    assert f"weight {ctv.choose_weight(pixels, color_space='opponent'):.3g}" in capfd.readouterr().out
    equal(png("out.png"), ctv.denoise(pixels, color_space="opponent"))


def test_json_and_quiet(pixels, capfd):
    assert cli.main("denoise in.png gone.png -o out --json --threads 2 --device cpu".split()) == 1
    document = json.loads(capfd.readouterr().out)
    assert torch.get_num_threads() == 2
    assert document["results"][0]["weight"] == pytest.approx(ctv.choose_weight(pixels))
    assert (document["results"][0]["outputs"], document["errors"][0]["input"]) == (["out/in.png"], "gone.png")
    assert list(document["seconds"]) == ["startup", "reading", "solving", "writing"]
    run("denoise in.png -o quiet.png --quiet")
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("axes", "flags", "options"),
    [
        ("ZYX", "", {"spatial_dims": 3, "spacing": (4, 1, 1)}),
        ("ZYX", "--spatial-dims 2", {}),
        ("TYX", "", {}),
        ("TYX", "--spacing 3 1.5 1.5", {"spatial_dims": 3, "spacing": (2, 1, 1)}),
    ],
)
def test_pages_are_a_volume_if_they_are_depth(axes, flags, options):
    stack = random_pixels(5, 8, 9, dtype="u2")
    tifffile.imwrite(
        "a.tif", stack, imagej=True, resolution=(2, 2), metadata={"axes": axes, "spacing": 2, "unit": "um"}
    )
    run(f"denoise a.tif -o b.tif --weight 0.1 {flags}")
    equal(tifffile.imread("b.tif"), ctv.denoise(stack, 0.1, channel_axis=None, **options))


def test_the_default_norm_takes_a_volume_with_channels_without_a_note(capfd):
    np.save("a.npy", random_pixels(3, 4, 5, 2))
    run("denoise a.npy -o b.npy --weight 0.01 --spatial-dims 3")
    assert not capfd.readouterr().err


@pytest.mark.parametrize("marker", [-9999, np.nan])
def test_a_map_keeps_its_gaps(marker):
    heights = random_pixels(20, 20, dtype="f4")
    heights[:5] = marker
    tifffile.imwrite("a.tif", heights, extratags=[(42113, "s", 0, str(marker))])
    run("denoise a.tif -o b.tif --weight 0.2")
    result = tifffile.imread("b.tif")
    equal(result[:5], heights[:5])
    assert np.abs(result[5:] - 0.5).max() < 0.3


@pytest.mark.parametrize("kernel", ["k.txt", "k.npy", "k.png"])
def test_deblur_takes_a_kernel_in_any_form(pixels, kernel):
    values = np.array([[0, 200, 50], [10, 90, 0]], np.uint8)
    Path("k.txt").write_text("Shake\r\n0;20,0;5\r\n1;9;0\r\n", encoding="utf-16")
    np.save("k.npy", values / 7)
    Image.fromarray(values).convert("RGB").save("k.png")
    run(f"deblur in.png -o out.png --kernel {kernel} --weight 0.01")
    np.testing.assert_allclose(png("out.png"), ctv.deblur(pixels, values / 255, 0.01), atol=1)


def test_deblur_undoes_a_gaussian():
    sharp = data.astronaut()[90:130, 190:230] / 255
    np.save("a.npy", soft := ndimage.gaussian_filter(sharp, (1.2, 1.2, 0)))
    run("deblur a.npy -o b.npy --gaussian 1.2")
    assert np.linalg.norm(np.load("b.npy") - sharp) < 0.7 * np.linalg.norm(soft - sharp)


@pytest.mark.parametrize("white", [True, np.uint8(1), np.uint8(255), np.uint16(65535)])
def test_inpaint_fills_in_what_is_white(pixels, white):
    missing = pixels[..., 0] > 200
    Image.fromarray(missing * white).save("mask.png")
    run("inpaint in.png -o out.png --mask mask.png")
    equal(png("out.png"), ctv.inpaint(pixels, missing))


def test_the_parts_sum_to_the_image(pixels):
    run("decompose in.png -o a.tif")
    cartoon, texture, residual = (tifffile.imread(f"a-{part}.tif") for part in ("cartoon", "texture", "residual"))
    np.testing.assert_allclose(cartoon / 255 + texture + residual, pixels / 255, atol=0.51 / 255)
    run("decompose in.png -o a.png --model rof --weight 0.05")
    np.testing.assert_allclose(png("a-texture.png") - 127.5, pixels - 1.0 * ctv.denoise(pixels, 0.05), atol=1.01)


@pytest.mark.parametrize(("model", "phi"), list(zip(flow.MODELS, ("green", *flow.PHI), strict=True)))
def test_flow(pixels, model, phi):
    run(f"flow in.png -o out.png --model {model} --phi {phi} --steps 3")
    equal(png("out.png"), ctv.flows.evolve(pixels, model, phi=phi, steps=3))


def test_compare_scores_each_panel():
    clean = data.astronaut()[90:140, 190:250]
    noisy = util.img_as_ubyte(util.random_noise(clean, rng=0))
    Image.fromarray(clean).save("clean.png")
    Image.fromarray(noisy).save("=noisy.png")
    run("compare =noisy.png -o sheet.png --norm l221 s1 --weight 0.05 0.1 0.2 --reference clean.png --csv table.csv")
    rows = list(csv.DictReader(Path("table.csv").read_text().splitlines()))
    assert [row["norm"] for row in rows] == ["", *3 * ["l221"], *3 * ["s1"]]
    assert rows[0]["input"] == "'=noisy.png"
    expected = metrics.peak_signal_noise_ratio(clean / 255, ctv.denoise(noisy / 255, 0.1).clip(0, 1))
    assert float(rows[5]["psnr"]) == pytest.approx(expected, abs=0.02)
    assert float(rows[0]["ssim"]) < float(rows[5]["ssim"]) < 1
    assert png("sheet.png").shape[1] // 256 == 3


def test_the_demo_restores_and_never_replaces_a_file(capfd):
    Path("ctv-demo.png").write_text("mine")
    run("demo")
    rows = [line.split() for line in capfd.readouterr().out.splitlines() if line.endswith("ms")]
    psnr = {row[0]: float(row[-4]) for row in rows}
    assert psnr["ctvnet"] - 1 > psnr["s1"] > psnr["channelwise"] + 1 > 28
    assert Path("ctv-demo.png").read_text() == "mine"
    assert png("ctv-demo-2.png").shape[1] > 1000


def test_each_help_has_an_example_and_does_not_wait_for_pytorch():
    code = """
        import contextlib, sys
        from ctv_torch import cli
        for command in cli.COMMANDS:
            with contextlib.suppress(SystemExit):
                cli.main([command.__name__.rpartition(".")[2], "--help"])
        assert not {"torch", "numpy", "numba"} & set(sys.modules)
    """
    assert run_python(code).count("example:\n  ctv ") == len(cli.COMMANDS)


def test_the_package_runs_as_a_module():
    printed = subprocess.check_output([sys.executable, "-m", "ctv_torch", "--version"], text=True)
    assert printed == f"ctv {ctv.__version__}\n"
