"""GeoTIFF: masks, no-data values and statistics."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from PIL import Image

from ctv_torch.io import read, write
from ctv_torch.io.no_data import keep_marks
from tests.io.samples import GEO, GREY, RGB, notes_of, save_map
from tests.pixels import random_pixels

equal = np.testing.assert_array_equal
VALID = GREY > 60


@pytest.mark.parametrize("metadata", [None, {}])
@pytest.mark.parametrize("mask", [VALID, VALID * np.uint8(255)])
@pytest.mark.parametrize("count", [1, 2])
def test_a_mask_stays_a_mask(metadata, mask, count):
    with tifffile.TiffWriter("a.tif") as file:
        for _ in range(count):
            file.write(RGB, extratags=GEO, metadata=metadata)
            kind = {"photometric": "mask", "subfiletype": 4} if mask.dtype == bool else {"extratags": [(254, 4, 1, 4)]}
            file.write(mask, metadata=metadata, **kind)
    assert len(read("a.tif").others) == count - 1
    assert not notes_of("a.tif", "b.tif", pixels=RGB // 2)
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        assert [(x.subfiletype, x.photometric) for x in after.pages] == [
            (x.subfiletype, x.photometric) for x in before.pages
        ]
        equal(after.pages[-1].asarray(), mask, strict=True)
    assert "the validity mask" in notes_of("a.tif", "b.png", others=())
    assert "the validity mask" in notes_of("a.tif", "b.tif", pixels=RGB[:5], others=())


def test_a_mask_turns_with_its_picture():
    with tifffile.TiffWriter("a.tif") as file:
        file.write(GREY, extratags=[(274, 3, 1, 6)], metadata=None)
        file.write(VALID, photometric="mask", subfiletype=4, metadata=None)
    assert not notes_of("a.tif", "b.tif")
    equal(tifffile.imread("b.tif", key=1), tifffile.imread("b.tif", key=0) > 60)


def test_a_map_keeps_its_description_and_orientation():
    save_map("a.tif", GREY, description="Scene 7", tags=[(274, 3, 1, 4)])
    assert not notes_of("a.tif", "b.tif")
    with Image.open("b.tif") as after:
        assert (after.tag_v2[270], after.tag_v2[274]) == ("Scene 7", 4)


@pytest.mark.parametrize(
    ("dtype", "marker", "options"),
    [
        ("i2", 0, {}),
        ("u1", 0, {}),
        ("u1", 255, {}),
        ("u1", 0, {"photometric": "miniswhite"}),
        ("u2", 4095, {"bitspersample": 12}),
        ("u2", 7, {"bitspersample": 12}),
        ("f4", 0, {}),
        ("f4", -9999, {}),
    ],
)
def test_no_data_marks_the_same_pixels_afterwards(dtype, marker, options):
    values = (marker + np.where(GREY % 2, 3, -3)).clip(*(-9e9, 9e9) if dtype[0] != "u" else (0, max(marker, 255)))
    values = np.where(VALID, values, marker).astype(dtype)
    save_map("a.tif", values, marker, **options)
    before = read("a.tif")
    in_memory = before.pixels[~VALID][0]
    result = replace(before, pixels=np.where(values[..., None] == marker, 99, in_memory).astype(dtype))
    keep_marks(result, before)
    write("b.tif", result)
    with tifffile.TiffFile("b.tif") as file:
        assert file.pages[0].nodata == marker
        after = file.asarray().astype(float)
    equal(np.isclose(after, marker, rtol=5e-7, atol=0), values == marker)
    equal(np.sign(after - marker), np.sign(values.astype(float) - marker))
    assert abs(after - marker).max() <= (0.01 if dtype == "f4" else 1)


def test_a_palettes_no_data_index_becomes_clear():
    save_map("a.tif", GREY % 4, 3, photometric="palette", colormap=random_pixels(3, 256) * np.uint16(257))
    equal(read("a.tif").alpha == 0, GREY % 4 == 3)
    said = notes_of("a.tif", "b.tif")
    assert "the palette's indices" in said
    assert "the no-data value" in said


def test_statistics_are_those_of_the_new_valid_pixels():
    names = ("MINIMUM", "MAXIMUM", "MEAN", "STDDEV", "VALID_PERCENT", "APPROXIMATE", "MEDIAN")
    items = [f'<Item name="STATISTICS_{name}" sample="{band}">1</Item>' for band in range(3) for name in names]
    text = f'<GDALMetadata>{"".join(items)}<Item name="UNIT">a &lt; b</Item></GDALMetadata>'
    pixels = random_pixels(70, 9, 3, dtype="i2") // 8000
    others = [(42112, 2, 0, text, True), (341, 12, 3, (9e3,) * 3, True)]
    save_map("a.tif", pixels + 9, 0, others, photometric="rgb")
    assert notes_of("a.tif", "b.tif", pixels=pixels) == "b.tif: left out STATISTICS_MEDIAN from GDAL's metadata"
    with tifffile.TiffFile("b.tif") as after:
        *found, unit = ElementTree.fromstring(after.pages[0].tags[42112].value)
        assert after.pages[0].tags[341].value == (4, 4, 4)
    bands = [band[band != 0] for band in pixels.T]
    expected = [[x.min(), x.max(), x.mean(), x.std(), 100 * x.size / 630] for x in bands]
    np.testing.assert_allclose([float(item.text) for item in found], np.ravel(expected))
    assert unit.text == "a < b"
