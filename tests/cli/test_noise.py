"""What the commands say of the noise, and `--noise`, `--dtype` and gaps."""

import json

import numpy as np
import pytest
import tifffile
from skimage import data

import ctv_torch as ctv
from ctv_torch.cli import main
from tests.helpers import rms

pytestmark = pytest.mark.usefixtures("in_empty_folder")
GREY = data.camera()[80:208, 180:308] / 255
NO_DATA = [(42113, 2, 0, "-9999", True)]


def run(line):
    assert main(line.split()) == 0


def normal(level, shape=GREY.shape):
    return np.random.default_rng(0).normal(size=shape) * level


def test_the_noise_is_reported_in_the_files_units(capfd):
    counts = (4 * np.random.default_rng(0).poisson(300 * GREY) + 100).astype(np.uint16)
    tifffile.imwrite("a.tif", counts)
    run("denoise a.tif -o b.tif --json")
    found = json.loads(capfd.readouterr().out)["results"][0]
    assert found["noise"] == pytest.approx(4 * np.sqrt(300 * GREY.mean()), rel=0.1)
    assert found["noise_model"]["gain"] == [pytest.approx(4, rel=0.2)]
    np.testing.assert_array_equal(tifffile.imread("b.tif"), ctv.denoise(counts))
    run("denoise a.tif -o c.tif")
    assert f"noise {found['noise']:.3g}, growing with the signal" in capfd.readouterr().out


@pytest.mark.parametrize("flag", ["0.2", "51"])
def test_a_known_noise_is_in_either_unit(flag):
    image = (255 * GREY + normal(20)).clip(0, 255).astype(np.uint8)
    tifffile.imwrite("a.tif", image)
    run(f"denoise a.tif -o b.tif --noise {flag}")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), ctv.denoise(image, noise=0.2))
    run(f"deblur a.tif -o c.tif --noise {flag} --gaussian 0.1")
    assert rms(tifffile.imread("c.tif"), ctv.deblur(image, np.ones((1, 1)), noise=0.2)) < 1


def test_all_pages_are_smoothed_as_the_median_one():
    pages = np.stack([GREY + normal(level) for level in (0.2, 0.02, 0.05)]).astype(np.float32)
    tifffile.imwrite("a.tif", pages, photometric="minisblack")
    run("denoise a.tif -o b.tif")
    expected = ctv.denoise(pages, ctv.choose_weight(pages[2]), channel_axis=None)
    np.testing.assert_allclose(tifffile.imread("b.tif"), expected, atol=1e-6)


@pytest.mark.parametrize("command", ["denoise", "deblur --gaussian 0.5", "flow"])
@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_floats_keep_what_rounding_would_lose(command, dtype, capfd):
    tifffile.imwrite("a.tif", np.random.default_rng(0).poisson(0.3, (64, 64)).astype(dtype))
    run(f"{command} a.tif -o b.tif")
    assert "--dtype float32" in capfd.readouterr().err
    run(f"{command} a.tif -o c.tif --dtype float32")
    result = tifffile.imread("c.tif")
    assert not capfd.readouterr().err
    assert result.dtype == np.float32
    assert result.mean() == pytest.approx(0.3, abs=0.03)
    assert result.std() < 0.3


def test_another_integer_keeps_white_and_a_float_the_files_own_levels(capfd):
    levels = np.rint(4095 * GREY).astype(np.uint16)
    with open("a.pgm", "wb") as file:
        file.write(b"P5 128 128 4095\n" + levels.astype(">u2").tobytes())
    run("denoise a.pgm -o b.npy --weight 0 --dtype float64")
    np.testing.assert_array_equal(np.load("b.npy").squeeze(), levels)
    run("denoise a.pgm -o c.png --weight 0 --dtype uint8")
    np.testing.assert_array_equal(ctv.io.read("c.png").pixels.squeeze(), np.rint(255 * GREY))
    run("denoise c.png -o d.png --weight 0.05 --dtype uint16")
    np.testing.assert_allclose(ctv.io.read("d.png").pixels.squeeze(), 65535 * ctv.denoise(GREY, 0.05), atol=2)
    assert "rounding" not in capfd.readouterr().err


@pytest.mark.parametrize(
    "command", ["denoise", "denoise --norm l221", "denoise --model ctvnet", "deblur --gaussian 0.5", "flow"]
)
@pytest.mark.parametrize("marker", [np.nan, -9999])
def test_gaps_stay_and_pull_on_nothing(command, marker):
    clean = np.where(np.arange(64) < 32, 100, 2000) * np.ones((48, 1))
    gaps = np.broadcast_to((np.arange(64) < 8) | (abs(np.arange(64) - 14) < 3), clean.shape)
    image = np.where(gaps, marker, clean + normal(5, clean.shape)).astype(np.float32 if marker != -9999 else np.int16)
    tifffile.imwrite("a.tif", image, extratags=NO_DATA * (marker == -9999), metadata=None)
    run(f"{command} a.tif -o b.tif --dtype float32")
    result = tifffile.imread("b.tif")
    np.testing.assert_array_equal(result[gaps], image[gaps])
    assert result[:, 8:12].mean() == pytest.approx(100, abs=2)
    assert result[:, 18:28].std() < 4


def test_the_other_commands_keep_nan_too():
    image = (GREY[:32, :32] + normal(0.05, (32, 32))).astype(np.float32)
    image[5, 5] = image[20, 20] = np.nan
    np.save("a.npy", image)
    np.save("mask.npy", np.eye(32) * (np.arange(32) < 10))
    run("inpaint a.npy -o b.npy --mask mask.npy")
    assert np.argwhere(np.isnan(np.load("b.npy").squeeze())).tolist() == [[20, 20]]
    run("decompose a.npy -o c.npy --model rof")
    np.testing.assert_allclose((np.load("c-cartoon.npy") + np.load("c-texture.npy")).squeeze(), image, atol=1e-6)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a.tif -o b.tif --noise 3 --weight 0.1", "either --weight or --noise"),
        ("a.tif -o b.tif --noise 3 --model ctvnet --sigma 0.1", "either --sigma or --noise"),
        ("a.tif -o b.tif --noise 3 --fidelity l1", "is for impulses"),
        ("a.tif -o b.png --dtype float32", "PNG can't hold --dtype float32"),
        ("a.tif -o b.tif --dtype uint16", "holds only 0 to 1, which is white"),
        ("map.tif -o b.tif --dtype uint8", "the file marks gaps"),
    ],
)
def test_flags_without_meaning_are_refused(line, message, capfd, tmp_path):
    tifffile.imwrite("a.tif", (500 * GREY).astype(np.float32))
    tifffile.imwrite("map.tif", (500 * GREY).astype(np.int16), extratags=NO_DATA, metadata=None)
    assert main(f"denoise {line}".split()) != 0
    assert message in capfd.readouterr().err
    assert not list(tmp_path.glob("b.*"))
