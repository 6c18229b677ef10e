"""Each part gives the same result in tiles, with Dask and from the command line."""

import dask.array
import numpy as np
import pytest
import tifffile
import torch

import ctv_torch as ctv
from ctv_torch import cli
from ctv_torch.operators import GuidedGradient
from ctv_torch.tiling.tiled import Tiler
from tests.helpers import grid, photograph, rms

CLEAN, NOISY = photograph(176, 200), photograph(176, 200, 0.1).abs()
RAMP = torch.linspace(0, 0.05, 200).expand(176, -1)
PARTS = {
    "tgv": {"regularizer": "tgv"},
    "huber": {"regularizer": ctv.Huber(0.05)},
    "poisson": {"fidelity": "poisson"},
    "background": {"fidelity": ctv.Poisson(RAMP)},
    "guided": {"operator": GuidedGradient(CLEAN[:, :1])},
    "terms": {"terms": [ctv.Term(RAMP, norm="l111")]},
}


@pytest.fixture
def tiles(monkeypatch):
    """The number of tiles in each plan."""
    counts, plan = [], Tiler._plan
    monkeypatch.setattr(Tiler, "_plan", lambda *arguments: counts.append(len(found := plan(*arguments))) or found)
    return counts


def in_tiles(restore):
    """With a little more than the least budget, which the error names."""
    with pytest.raises(ValueError, match="max_memory is too small") as caught:
        restore(max_memory=1000)
    return restore(max_memory=2 * caught.value.needed)


@pytest.mark.parametrize(
    ("part", "task"), grid(PARTS, ["denoise", "deblur"], quick=lambda part, task: task == "denoise")
)
def test_tiles(part, task, tiles):
    def restore(**budget):
        kernel = [np.array([[1.0, 6], [1, 1]])] * (task == "deblur")
        return getattr(ctv, task)(NOISY, *kernel, 0.06, norm="l221", **PARTS[part], **budget)

    assert (in_tiles(restore) - restore()).abs().max() < (0.01 if task == "denoise" else 0.03)
    assert max(tiles) > 1


@pytest.mark.parametrize("part", grid(PARTS, quick=lambda part: part in ("guided", "background")))
def test_dask(part):
    lazy = dask.array.from_array(NOISY.numpy(), (1, 3, 88, 100))
    options = {"norm": "l221", "data_range": 1, "channel_axis": 1, **PARTS[part]}
    result = ctv.denoise(lazy, 0.06, **options).compute(scheduler="synchronous")
    assert abs(result - ctv.denoise(NOISY, 0.06, **options).numpy()).max() < 0.01


def test_a_series_of_volumes_in_tiles(tiles):
    series = torch.rand(1, 3, 3, 4, 300)

    def restore(**budget):
        return ctv.denoise(series, 0.05, spatial_dims=4, **budget)

    assert (in_tiles(restore) - restore()).abs().max() < 0.01
    assert max(tiles) > 1


def test_an_image_that_fits_does_not_pass_through_the_tiler(monkeypatch):
    monkeypatch.delattr(Tiler, "__init__")
    for budget in (None, 100 * NOISY.numel()):
        assert rms(ctv.denoise(NOISY, 0.1, max_memory=budget), CLEAN) < 0.05
    assert ctv.deblur(NOISY[..., :20, :20], np.ones((2, 2)), 0.1).isfinite().all()


SMALL, GUIDE = (x[0, :, :14, :17].permute(1, 2, 0).numpy() for x in (NOISY, CLEAN))
FLAGS = {
    "--regularizer tgv": {"regularizer": "tgv"},
    "--regularizer tgv:0.5": {"regularizer": ctv.TGV(0.5)},
    "--regularizer huber:0.2": {"regularizer": ctv.Huber(0.2)},
    "--fidelity poisson": {"fidelity": "poisson"},
    "--fidelity poisson:0.1": {"fidelity": ctv.Poisson(0.1)},
    "--guide guide.tif": {"operator": GuidedGradient(CLEAN[..., :14, :17])},
    "--term linf11:0.03 --term l111:0.01": {"terms": [ctv.Term(0.03, norm="linf11"), ctv.Term(0.01, norm="l111")]},
}
MISSING = np.random.default_rng(0).random((14, 17)) < 0.2
COMMANDS = {
    "denoise": lambda **parts: ctv.denoise(SMALL, 0.05, **parts),
    "deblur --kernel kernel.npy": lambda **parts: ctv.deblur(SMALL, np.eye(2) + 1, 0.05, **parts),
    "inpaint --mask mask.npy": lambda **parts: ctv.inpaint(SMALL, MISSING, 0.05, **parts),
}


@pytest.fixture
def files(in_empty_folder):
    for name, pixels in (("in.tif", SMALL), ("guide.tif", GUIDE), ("narrow.tif", GUIDE[:, :9])):
        tifffile.imwrite(name, pixels, photometric="rgb")
    np.save("kernel.npy", np.eye(2) + 1)
    np.save("mask.npy", MISSING.astype("u1"))


@pytest.mark.parametrize(("flags", "command"), grid(FLAGS, COMMANDS))
def test_commands(flags, command, files):
    assert cli.main(f"{command} in.tif -o out.tif --weight 0.05 {flags}".split()) == 0
    np.testing.assert_allclose(tifffile.imread("out.tif"), COMMANDS[command](**FLAGS[flags]), atol=1e-3)


@pytest.mark.parametrize("command", ["denoise", "deblur --gaussian 0.3", "inpaint --mask mask.npy"])
def test_a_series_of_volumes_from_the_command_line(command, files):
    series = np.random.default_rng(0).random((3, 4, 14, 17), "f4")
    tifffile.imwrite("series.tif", series, imagej=True, metadata={"axes": "TZYX", "spacing": 2})
    assert (
        cli.main(f"{command} series.tif -o out.tif --weight 0.05 --spatial-dims 4 --time-spacing 3 --tol 0.003".split())
        == 0
    )
    options, result = {"spatial_dims": 4, "spacing": (3, 2, 1, 1), "tol": 0.003}, tifffile.imread("out.tif")
    if command == "denoise":
        np.testing.assert_allclose(result, ctv.denoise(series, 0.05, **options), atol=1e-3)
    assert result.shape == series.shape
    assert 0.1 < result.std() < series.std()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--regularizer huber:-1", "the threshold of huber must be a number that is not negative"),
        ("--regularizer tv:2", "tv takes no number"),
        ("--fidelity gauss", "choose from l2, l1, l21, poisson"),
        ("--term 0.1", "must be a norm and a weight"),
        ("--term l111:0.1", "Pass --weight too"),
        ("--guide narrow.tif", "the image is 17x14, but the guide narrow.tif is 9x14"),
        ("--guide absent.tif", "absent.tif"),
        ("--guide guide.tif --model ctvnet", "a model has its own"),
        ("--spatial-dims 4", "not a series of volumes"),
        ("--time-spacing 2", "Pass --spatial-dims 4 too"),
    ],
)
def test_bad_flags(flags, message, files, capfd):
    try:
        status = cli.main(f"denoise in.tif -o out.tif {flags}".split())
    except SystemExit as stop:
        status = stop.code
    assert status
    assert message in capfd.readouterr().err
