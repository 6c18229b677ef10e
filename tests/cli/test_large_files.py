"""Files that don't fit the budget go piece by piece."""

import tracemalloc
from types import SimpleNamespace

import numpy as np
import pytest
import tifffile
from skimage import data, util

import ctv_torch as ctv
from ctv_torch.cli import main


@pytest.mark.parametrize("storage", [{"tile": (64, 64), "compression": "zlib"}, {}, None])
def test_a_file_larger_than_the_budget_is_like_one_that_fits(storage):
    pixels = util.img_as_uint(util.random_noise(np.tile(data.astronaut(), (2, 1, 1))[:1000, :500], rng=0))
    suffix, load = ("npy", np.load) if storage is None else ("tif", tifffile.imread)
    np.save("a.npy", pixels) if storage is None else tifffile.imwrite("a.tif", pixels, **storage)
    assert main(f"denoise a.{suffix} -o b.{suffix} --max-memory 16M".split()) == 0
    np.testing.assert_allclose(load(f"b.{suffix}"), ctv.denoise(pixels), atol=0.01 * 65535)


def test_too_little_room_for_the_pixels_is_named(monkeypatch, error_line):
    np.save("a.npy", np.zeros((1000, 1000)))
    monkeypatch.setattr("shutil.disk_usage", lambda folder: SimpleNamespace(free=1000))
    assert main("denoise a.npy -o b.npy --max-memory 16M".split()) == 1
    assert "a.npy: its pixels need 7813K on disk" in error_line()


def test_no_array_holds_all_of_a_tiled_file():
    pixels = np.tile(util.img_as_uint(data.astronaut()), (8, 4, 1))
    tifffile.imwrite("a.tif", pixels, tile=(256, 256))
    assert main("denoise in.png -o imported.tif --weight 0".split()) == 0
    tracemalloc.start()
    try:
        assert main("denoise a.tif -o b.tif --weight 0 --max-memory 40M".split()) == 0
        assert tracemalloc.get_traced_memory()[1] < 0.6 * pixels.nbytes
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(tifffile.imread("b.tif"), pixels)


def test_a_system_that_cannot_keep_the_budget_says_so_once(monkeypatch, error_line):
    monkeypatch.delattr("mmap.MADV_DONTNEED", raising=False)
    for name in "ab":
        np.save(name, np.ones((1000, 1000)))
    assert main("denoise in.png a.npy b.npy -o out --weight 0 --max-memory 16M".split()) == 0
    assert "a.npy: on this system --max-memory can't be kept" in error_line()
    assert np.load("out/b.npy").all()
