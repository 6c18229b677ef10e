"""Stacks from ImageJ, Micro-Manager and OME, and a streak camera's calibration."""

import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile

from ctv_torch.io import FormatWarning, Picture, read, write
from ctv_torch.io.tiff import writing
from tests.io.samples import GREY, notes_of, ome_of, save_micro_manager
from tests.pixels import random_pixels

equal = np.testing.assert_array_equal
STACK = random_pixels(5, 12, 17, dtype="u2")
HERE = [[("this", 2 * t + position) for t in range(3)] for position in range(2)]


def save_fiji(lines, **options):
    description = f"ImageJ=1.54f\nimages=5\n{lines}".encode()
    options |= {"resolution": (5, 4), "resolutionunit": 1, "photometric": "minisblack", "metadata": None}
    tifffile.imwrite("a.tif", STACK, description=description, **options)


def description_of(name):
    with tifffile.TiffFile(name) as file:
        return file.pages[0].description


@pytest.mark.parametrize(
    ("lines", "spacing"),
    [
        ("unit=micron\nzunit=nm\nspacing=400\n", {"Z": 0.4, "Y": 0.25, "X": 0.2}),
        ("unit=nm\nyunit=\\u00B5m\nzunit=mm\nspacing=-2\n", {"Z": 2e6, "Y": 250, "X": 0.2}),
        ("unit=\\u00B5m\nzunit=sec\nspacing=3\n", {"Y": 0.25, "X": 0.2}),
    ],
)
def test_each_axis_may_have_its_own_unit(lines, spacing):
    save_fiji(f"slices=5\n{lines}")
    assert read("a.tif").spacing == pytest.approx(spacing)
    assert not notes_of("a.tif", "b.tif")
    assert sorted(description_of("b.tif").split()) == sorted(description_of("a.tif").split())
    doubled = {axis: 2 * size for axis, size in spacing.items()}
    for target in ("c.tif", "c.ome.tif"):
        notes_of("a.tif", target, spacing=doubled)
        assert read(target).spacing == pytest.approx(doubled)


@pytest.mark.parametrize("byteorder", "<>")
def test_imagejs_labels_colours_and_unlabelled_pages(byteorder):
    extra = {"Info": "µ\nscope", "Labels": list("abcdé"), "Ranges": (1.5, 900.0), "LUTs": [random_pixels(3, 256)]}
    colors = (320, 3, 768, random_pixels(768, dtype="u2").tolist(), True)
    save_fiji("min=1.5\n", byteorder=byteorder, extratags=[*tifffile.imagej_metadata_tag(extra, byteorder), colors])
    assert not notes_of("a.tif", "b.tif")
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        np.testing.assert_equal(after.imagej_metadata, before.imagej_metadata)
        equal(after.pages[0].colormap, before.pages[0].colormap)
    equal(tifffile.memmap("b.tif"), STACK)
    assert "ImageJ's description" in notes_of("a.tif", "b.tif", pixels=read("a.tif").pixels.astype(float))


def test_a_large_imagej_stack_is_one_page_that_the_rest_follow(monkeypatch):
    save_fiji("slices=5\n")
    monkeypatch.setattr(writing, "_LARGEST_CLASSIC_BYTES", 1000)
    assert not notes_of("a.tif", "b.tif") + notes_of("b.tif", "c.tif")
    with tifffile.TiffFile("c.tif") as after:
        assert (len(after.pages), after.is_bigtiff) == (1, False)
        equal(after.asarray(), STACK)


@pytest.mark.parametrize("unit", ['"/><Image Name="x', "a\nslices=1", "\\u0041", "\x01&", "𝛍m"])
def test_a_unit_stays_text(unit):
    save_fiji("slices=5\nunit=um\n")
    assert not notes_of("a.tif", "b.tif", unit=unit)
    assert (read("b.tif").unit, read("b.tif").axes) == (unit, "ZYXC")
    write("b.ome.tif", Picture(GREY, spacing={"X": 1}, unit=unit))
    (pixels,) = ElementTree.fromstring(description_of("b.ome.tif")).findall("{*}Image/{*}Pixels")
    assert pixels.get("PhysicalSizeXUnit") == unit.replace("\x01", "\ufffd")


@pytest.mark.parametrize("description", [ome_of(HERE), '<OME><BinaryOnly MetadataFile="b"/></OME>', None])
@pytest.mark.parametrize("target", ["b.tif", "b.ome.tif"])
def test_stage_positions_stay_apart(description, target):
    pages = save_micro_manager("a_MMStack.ome.tif", description)
    save_micro_manager("a_MMStack_1.ome.tif", description)
    assert "Micro-Manager's summary" in notes_of("a_MMStack.ome.tif", target)
    with tifffile.TiffFile(target) as after:
        assert [series.axes for series in after.series] == ["TYX", "TYX"]
        equal([series.asarray() for series in after.series], [pages[::2], pages[1::2]])
        assert after.ome_metadata.count('PhysicalSizeX="0.5"') == 2
        times = [page.aspage().tags[51123].value["ElapsedTime-ms"] for page in after.pages]
    assert times == [0, 2, 4, 1, 3, 5]


def test_an_acquisition_that_was_cut_short_keeps_its_positions_and_pixel_size():
    pages = save_micro_manager("a.tif", ome_of([HERE[0], HERE[1][:2]]), count=5)
    assert "the OME description" in notes_of("a.tif", "b.tif")
    assert (read("b.tif").axes, read("b.tif").spacing) == ("TYXC", {"Y": 0.5, "X": 0.5})
    for position in range(2):
        equal(tifffile.imread("b.tif", series=position), pages[position::2])


@pytest.mark.parametrize("whole", [True, False])
def test_an_ome_description_that_spans_files(whole):
    own = [("this", t) for t in range(3)] if whole else [("this", 0), ("other", 0), ("third", 0)]
    xml = ome_of([[("elsewhere", t) for t in range(3)], own])
    tifffile.imwrite("a.tif", STACK[: 3 if whole else 1], description=xml, metadata=None, photometric="minisblack")
    assert "Image from the OME description" in notes_of("a.tif", "b.tif")
    assert read("b.tif").spacing == {"Y": 0.5, "X": 0.5}
    assert re.findall("Well .", description_of("b.tif")) == ["Well 1"] * whole


def test_another_axis_never_becomes_depth_unasked():
    pixels = random_pixels(3, 2, 12, 17, 1)
    write("a.ome.tif", Picture(pixels, axes="TRYXC"))
    assert not notes_of("a.ome.tif", "b.ome.tif")
    assert read("b.ome.tif").axes == "TRYXC"
    with pytest.warns(FormatWarning, match="axis R, so it is labelled T"):
        write("a.ome.tif", Picture(pixels, axes="RZYXC"))


def test_a_vendors_layout_is_named():
    text = "Aperio Image Library\n17x12|MPP = 0.25"
    tifffile.imwrite("a.tif", GREY, description=text, tile=(16, 16), metadata=None)
    said = notes_of("a.tif", "b.tif")
    assert "the SVS metadata" in said
    assert "the comment" in said


def test_a_streak_cameras_calibration_is_still_where_its_description_says():
    text = '[Scaling],ScalingXScalingFile="#0004000,0017",ScalingYScalingFile="#0004068,0012"'
    tifffile.imwrite("a.tif", GREY, description=text, metadata=None)
    tables = random_pixels(29, dtype="f4")
    Path("a.tif").write_bytes(Path("a.tif").read_bytes().ljust(4000, b"\0") + tables.tobytes())
    assert not notes_of("a.tif", "b.tif")
    places = re.findall(r"#(\d+),(\d+)", description_of("b.tif"))
    equal(np.concatenate([np.fromfile("b.tif", "<f4", int(n), offset=int(at)) for at, n in places]), tables)
    assert "calibration" in notes_of("a.tif", "b.png")
