"""Pixels come in as another decoder sees them, and go out as they came."""

import io
import itertools
import os
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image
from skimage import data

from ctv_torch.io import FormatWarning, ImageFileError, Picture, read, write
from tests.pixels import random_pixels

equal = np.testing.assert_array_equal
RGB = random_pixels(13, 19, 3)


def joined(picture):
    return picture.pixels if picture.alpha is None else np.dstack([picture.pixels, picture.alpha])


def copied(source, target):
    write(target, read(source))
    return target


@pytest.mark.parametrize(
    ("suffix", "mode"),
    [
        *itertools.product(["png", "tif", "bmp", "pnm"], ["1", "L", "RGB"]),
        *itertools.product(["png", "tif"], ["LA", "RGBA", "P"]),
        *itertools.product(["gif"], ["L", "P"]),
        *itertools.product(["webp"], ["RGB", "RGBA"]),
        ("bmp", "P"),
        ("tif", "CMYK"),
    ],
)
def test_what_pillow_saves_is_read_and_written_back(suffix, mode):
    image = Image.fromarray(random_pixels(13, 19, 4)).convert("RGB" if mode == "P" else "RGBA").convert(mode)
    image.save(f"a.{suffix}", **{"lossless": True, "exact": True} if suffix == "webp" else {})
    os.rename(f"a.{suffix}", "a.JPG")
    shown = {"1": "L", "P": "RGB"}.get(mode, mode) if suffix != "gif" else "RGB"
    picture = read("a.JPG")
    assert (picture.alpha is not None) == mode.endswith("A")
    assert (np.atleast_3d(image.convert(shown)) == joined(picture)).all()
    with Image.open(copied("a.JPG", f"b.{suffix}")) as after:
        equal(after.convert(shown), image.convert(shown))
        assert after.mode == mode or mode == "P" or suffix == "gif"


@pytest.mark.parametrize("mode", ["L", "RGB", "CMYK"])
@pytest.mark.parametrize("progressive", [False, True])
def test_jpeg_stays_close(mode, progressive):
    Image.fromarray(data.astronaut()[:64, :80]).convert(mode).save("a.jpg", progressive=progressive)
    with Image.open("a.jpg") as before, Image.open(copied("a.jpg", "b.jpg")) as after:
        equal(read("a.jpg").pixels, np.atleast_3d(before))
        assert after.mode == mode
        assert np.abs(np.array(after, int) - before).mean() < 1.5


def png_of(rows, width, bits, interlace=0):
    def chunk(name, content):
        return len(content).to_bytes(4) + name + content + zlib.crc32(name + content).to_bytes(4)

    header = width.to_bytes(4) + width.to_bytes(4) + bytes([bits, 0, 0, 0, interlace])
    stream = zlib.compress(b"".join(b"\0" + bytes(row) for row in rows))
    return b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", stream) + chunk(b"IEND", b"")


def test_an_interlaced_png():
    Path("a.png").write_bytes(png_of([[10], [20], [30, 40]], 2, 8, interlace=1))
    equal(read("a.png").pixels[..., 0], [[10, 20], [30, 40]])


def test_few_bits_are_kept_until_the_values_no_longer_fit():
    Path("a.png").write_bytes(png_of([[0b00010000], [0b10110000]], 2, 2))
    picture = read("a.png")
    equal(picture.pixels[..., 0], [[0, 85], [170, 255]])
    assert Path(copied("a.png", "b.png")).read_bytes()[24] == 2
    picture.pixels[0, 0] = 7
    with pytest.warns(FormatWarning, match="raised to 8 bits"):
        write("b.png", picture)
    equal(imagecodecs.png_decode(Path("b.png").read_bytes()), [[7, 85], [170, 255]])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"P1\n# remark\n3 1\n101", [0, 255, 0]),
        (b"P2 3 1 15\n0 5\r\n15\n", [0, 85, 255]),
        (b"P3\n1 1\n65535\n1 300 65535\n", [1, 300, 65535]),
        (b"P5 2 1 4095\n\x0f\xff\x00\x00", [65535, 0]),
        (b"P6 1 1 65535\n\x01\x02\x0a\x20\x00\x05", [258, 2592, 5]),
    ],
)
def test_pnm(content, expected):
    Path("a").write_bytes(content)
    equal(read("a").pixels.ravel(), expected)
    equal(read(copied("a", "b.pnm")).pixels, read("a").pixels, strict=True)
    assert read("b.pnm").white == read("a").white


STORAGE = [
    {},
    {"compression": "lzw", "predictor": True, "rowsperstrip": 4},
    {"compression": "zstd", "tile": (16, 16), "bigtiff": True},
    {"compression": "packbits", "planarconfig": "separate", "byteorder": ">"},
    {"planarconfig": "separate", "byteorder": ">"},
]


@pytest.mark.parametrize("storage", STORAGE)
@pytest.mark.parametrize("dtype", ["u1", "i1", "u2", "i2", "f2", "f4", "f8"])
@pytest.mark.parametrize(("channels", "photometric"), [(3, "rgb"), (4, "minisblack"), (7, "minisblack")])
def test_tiff_however_it_is_stored(storage, dtype, channels, photometric):
    pixels, options = random_pixels(21, 35, channels, dtype=dtype), {"planarconfig": "contig"} | storage
    stored = np.moveaxis(pixels, -1, 0) if options["planarconfig"] == "separate" else pixels
    tifffile.imwrite("a.tif", stored, photometric=photometric, metadata=None, **options)
    picture = read("a.tif")
    equal(picture.pixels, pixels, strict=True)
    assert picture.alpha is None
    equal(tifffile.imread(copied("a.tif", "b.tif")), pixels, strict=True)


def test_a_tiff_of_12_bits_stays_one():
    samples = random_pixels(9, 10, dtype="u2") >> 4
    tifffile.imwrite("a.tif", samples, bitspersample=12)
    np.testing.assert_allclose(read("a.tif").pixels[..., 0] / 65535, samples / 4095, atol=1e-5)
    with tifffile.TiffFile(copied("a.tif", "b.tif")) as tiff:
        assert tiff.pages[0].bitspersample == 12
        equal(tiff.asarray(), samples)


def test_white_is_bright_in_an_inverted_tiff():
    tifffile.imwrite("a.tif", RGB[..., 0], photometric="miniswhite")
    with Image.open("a.tif") as before, Image.open(copied("a.tif", "b.tif")) as after:
        equal(read("a.tif").pixels[..., 0], before)
        equal(after, before)


def test_pages_of_different_sizes_all_survive():
    pages = [RGB, RGB[:5, :7, 0], RGB[:9]]
    for page in pages:
        tifffile.imwrite("a.tif", page, append=True, metadata=None)
    with tifffile.TiffFile(copied("a.tif", "b.tif")) as tiff:
        for found, page in zip(tiff.pages, pages, strict=True):
            equal(found.asarray(), page)


@pytest.mark.parametrize("suffix", ["gif", "webp"])
def test_an_animation_keeps_its_frames_and_timing(suffix):
    frames = [Image.fromarray(random_pixels(8, 9, 3, seed=seed)) for seed in range(3)]
    frames[0].save(f"a.{suffix}", save_all=True, append_images=frames[1:], duration=[50, 70, 90], loop=2, lossless=True)
    assert read(f"a.{suffix}").axes == "TYXC"
    with Image.open(copied(f"a.{suffix}", f"b.{suffix}")) as after:
        for number, frame in enumerate(frames):
            after.seek(number)
            equal(after.convert("RGB"), frame)
            assert (after.info["duration"], after.info["loop"]) == (50 + 20 * number, 2)


@pytest.mark.parametrize("shape", [(5, 6), (5, 6, 1), (5, 6, 4), (2, 5, 6, 3)])
@pytest.mark.parametrize("dtype", ["?", "u2", "i8", ">f4", "c8"])
@pytest.mark.parametrize("order", "CF")
def test_npy(shape, dtype, order):
    array = np.asarray(random_pixels(*shape) % 3, dtype, order)
    np.save("a.npy", array)
    assert read("a.npy").alpha is None
    equal(np.load(copied("a.npy", "b.npy")), array.astype(array.dtype.newbyteorder("=")), strict=True)


def test_a_bmp_holds_alpha():
    write("a.bmp", Picture(RGB, RGB[..., 0]))
    with Image.open(io.BytesIO(Path("a.bmp").read_bytes())) as image:
        equal(image, np.dstack([RGB, RGB[..., 0]]))


@pytest.mark.parametrize(
    ("picture", "name", "lost"),
    [
        (Picture(RGB, RGB[..., 0]), "a.jpg", "transparency"),
        (Picture(RGB, RGB[..., 0]), "a.gif", "partial transparency"),
        (Picture(random_pixels(30, 30, 3)), "a.gif", "256 colours"),
        (Picture(RGB * np.uint16(257)), "a.webp", "16 bits"),
        (Picture(RGB / 100), "a.png", "clipped"),
        (Picture(random_pixels(4, 4, 4), colors="cmyk"), "a.png", "CMYK"),
        (Picture(RGB, icc_profile=b"profile"), "a.bmp", "colour profile"),
        (Picture(RGB, spacing={"X": 2}), "a.png", "spacing"),
        (Picture(RGB, dpi=(300, 300)), "a.npy", "resolution"),
    ],
)
def test_what_a_format_cannot_hold_is_named(picture, name, lost):
    with pytest.warns(FormatWarning, match=f"{name}.*{lost}"):
        write(name, picture)
    assert read(name).pixels.shape[:2] == picture.pixels.shape[:2]


@pytest.mark.parametrize(
    ("pixels", "name", "cause"),
    [
        (random_pixels(2, 5, 6, 1), "a.png", "stack of 2"),
        (random_pixels(5, 6, 7), "a.jpg", "7 channels"),
        (random_pixels(1, 20000), "a.webp", "pixels a side"),
        (RGB.astype("i4"), "a.png", "int32"),
        (RGB, "a.xyz", "must end in"),
        (RGB, "nowhere/a.png", "No such file"),
    ],
)
def test_pages_and_channels_are_never_dropped(pixels, name, cause):
    with pytest.raises(ImageFileError, match=f"{name}.*{cause}"):
        write(name, pixels)
    assert not os.listdir()
