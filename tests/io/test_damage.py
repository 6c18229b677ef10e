"""A bad file gives one line, and takes no more than it should."""

import functools
import io
import pickle
import random
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image

from ctv_torch.cli import main
from ctv_torch.io import ImageFileError, read
from tests.io import samples
from tests.pixels import random_pixels

RGB = random_pixels(18, 20, 3)
SAVERS = {
    **{kind: functools.partial(Image.fromarray(RGB).save, format=kind) for kind in ("PNG", "JPEG", "WEBP", "GIF")},
    **{kind: functools.partial(Image.fromarray(RGB).save, format=kind) for kind in ("BMP", "PPM", "TIFF")},
    "tiles": lambda file: tifffile.imwrite(file, RGB, tile=(16, 16), compression="zlib", bigtiff=True),
    "imagej": lambda file: tifffile.imwrite(file, RGB.T[:, :8], imagej=True, metadata={"axes": "ZYX", "spacing": 2}),
    "ome": lambda file: tifffile.imwrite(file, RGB.T[:, :8], ome=True, metadata={"axes": "CYX"}),
    "npy": lambda file: np.save(file, RGB),
}
KINDS = pytest.mark.parametrize("kind", SAVERS)


@functools.cache
def content_of(kind):
    buffer = io.BytesIO()
    SAVERS[kind](buffer)
    return buffer.getvalue()


@KINDS
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=30)
@given(changes=st.lists(st.tuples(st.integers(-300, 300), st.integers(0, 255)), min_size=1, max_size=3))
def test_a_damaged_file_gives_a_result_or_one_line(capfd, kind, changes):
    pytest.importorskip("torch")
    content = bytearray(content_of(kind))
    for place, byte in changes:
        content[place] = byte
    Path("bad").write_bytes(content)
    capfd.readouterr()
    status = main(["denoise", "bad", "-o", "out.tif", "--overwrite", "--weight=0", "--max-pixels=1e5"])
    lines = capfd.readouterr().err.splitlines()
    assert all(line.startswith("ctv: note: ") for line in lines) if status == 0 else len(lines) == 1
    assert status == 0 or lines[0].startswith(("ctv: error: bad: ", "ctv: error: out.tif: "))


@KINDS
def test_a_truncated_file_is_refused_unless_its_pixels_are_all_there(kind):
    Path("whole").write_bytes(content := content_of(kind))
    pixels, refused = read("whole").pixels, 0
    for size in range(0, len(content), len(content) // 40):
        Path("short").write_bytes(content[:size])
        try:
            np.testing.assert_array_equal(read("short").pixels.ravel(), pixels.ravel())
        except ImageFileError:
            refused += 1
    assert refused


@KINDS
def test_the_limit_on_pixels_can_be_raised(kind):
    Path("a").write_bytes(content_of(kind))
    with pytest.raises(ImageFileError, match=r"a: it declares .* --max-pixels"):
        read("a", max_pixels=100)
    assert read("a", max_pixels=500).pixels.size > 100


def enormous(kind):
    content = bytearray(content_of(kind))
    if kind == "PPM":
        return content.replace(b"20 18", b"60000 60000")
    if kind == "npy":
        return content.replace(b"(18, 20, 3), }      ", b"(60000, 60000, 3), }")
    if kind == "TIFF":
        with tifffile.TiffFile(buffer := io.BytesIO(content)) as tiff:
            for name in ("ImageWidth", "ImageLength"):
                tiff.pages[0].tags[name].overwrite(60000)
            return buffer.getvalue()
    place, size, order = {"PNG": (16, 4, "big"), "GIF": (6, 2, "little"), "BMP": (18, 4, "little")}.get(
        kind, (content.find(b"\xff\xc0") + 5, 2, "big")
    )
    content[place : place + 2 * size] = 2 * (60000).to_bytes(size, order)
    return content


@pytest.mark.parametrize("kind", ["PNG", "JPEG", "GIF", "BMP", "PPM", "TIFF", "npy"])
def test_a_small_file_that_declares_too_much_takes_no_memory(kind):
    Path("a").write_bytes(enormous(kind))
    tracemalloc.start()
    try:
        with pytest.raises(ImageFileError, match="declares 3,600,000,000 pixels"):
            read("a")
        assert tracemalloc.get_traced_memory()[1] < 1e7
    finally:
        tracemalloc.stop()


class Marker:
    def __reduce__(self):
        return Path.touch, (Path("unpickled"),)


def test_nothing_is_unpickled():
    np.save("a.npy", np.full((2, 2), Marker()), allow_pickle=True)
    Path("b.npy").write_bytes(pickle.dumps(Marker()))
    for name, cause in (("a.npy", "never unpickled"), ("b.npy", "not a PNG")):
        with pytest.raises(ImageFileError, match=cause):
            read(name)
    assert not Path("unpickled").exists()


@pytest.mark.parametrize("compression", [None, "lzw", "zlib", "packbits", "zstd", "jpeg"])
@pytest.mark.parametrize("layout", [{"rowsperstrip": 8}, {"tile": (16, 16)}, {"rowsperstrip": 8, "planarconfig": 2}])
@pytest.mark.parametrize("number", [0, -2])
def test_a_short_strip_or_tile_is_refused(compression, layout, number):
    pixels = RGB.T if "planarconfig" in layout else RGB
    tifffile.imwrite("a.tif", pixels, photometric="rgb", compression=compression, metadata=None, **layout)
    assert read("a.tif").pixels.size == RGB.size
    for size in (11, 0)[: 1 if "tile" in layout else 2]:  # A tile of no length is one without data.
        with tifffile.TiffFile("a.tif", mode="r+b") as file:
            tag = file.pages[0].tags[325 if "tile" in layout else 279]
            tag.overwrite([size if k == number % tag.count else count for k, count in enumerate(tag.value)])
        with pytest.raises(ImageFileError, match=r"a\.tif: the image is damaged"):
            read("a.tif")


def test_a_sparse_map_holds_its_no_data_value():
    tifffile.imwrite("a.tif", RGB[..., 0], tile=(16, 16), extratags=[(42113, 2, 0, "7", True)], metadata=None)
    with tifffile.TiffFile("a.tif", mode="r+b") as file:
        for code in (324, 325):
            file.pages[0].tags[code].overwrite((0, *file.pages[0].tags[code].value[1:]))
    assert (read("a.tif").pixels[:16, :16] == 7).all()


@pytest.mark.parametrize("name", ["camera.jpg", "camera.png", "camera.tif", "map.tif", "positions.tif"])
def test_damaged_metadata_gives_a_result_or_a_refusal(name):
    if name == "map.tif":
        statistics = '<GDALMetadata><Item name="STATISTICS_MEAN" sample="0">1</Item></GDALMetadata>'
        samples.save_map(name, RGB, 0, [(42112, 2, 0, statistics), (281, 3, 1, 255)])
    elif name == "positions.tif":
        samples.save_micro_manager(name, None)
    else:
        Image.fromarray(RGB).save(name, exif=samples.camera_exif(6), dpi=(72, 72))
    content, chance = Path(name).read_bytes(), random.Random(0)
    for _ in range(40):
        place = chance.randrange(-200, 400)
        Path("bad").write_bytes(content[:place] + chance.randbytes(1) + content[place:][1:])
        try:
            shape = read("bad", max_pixels=1e5).pixels.shape
        except ImageFileError:
            continue
        samples.notes_of("bad", name)
        assert read(name).pixels.shape[-3:] == shape[-3:]
