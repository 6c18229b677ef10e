"""Maps through the commands: their sidecars, masks and no-data values."""

import os
import shutil
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
import tifffile
from PIL import Image

from ctv_torch.cli import main
from tests.io.samples import GREY, WORLD, save_map

STATISTICS = """<PAMDataset><SRS>WGS 84</SRS><PAMRasterBand band="1">{}
<Metadata><MDI key="STATISTICS_MAXIMUM">999</MDI></Metadata></PAMRasterBand></PAMDataset>"""


@pytest.mark.parametrize(
    ("sidecar", "output", "copy"),
    [
        ("in.pgw", "out.png", "out.pgw"),
        ("in.PGW", "out.tif", "out.tfw"),
        ("in.pngw", "new/out.jpg", "new/out.jpgw"),
        ("in.wld", "out.tif", "out.wld"),
        ("in.prj", "in.tif", "in.prj"),
        ("in.png.msk", "out.tif", "out.tif.msk"),
        ("in_RPC.TXT", "out.tif", "out_rpc.txt"),
    ],
)
def test_what_places_a_map_goes_with_it(capfd, sidecar, output, copy):
    Path(sidecar).write_text(WORLD)
    assert main(f"denoise in.png -o {output}".split()) == 0
    assert Path(copy).read_text() == Path(sidecar).read_text() == WORLD
    assert not capfd.readouterr().err


@pytest.mark.parametrize("sidecar", ["in.xmp", "in.png.json", "in.png.ovr", "in_metadata.txt"])
def test_other_sidecars_are_named(error_line, sidecar):
    Path(sidecar).write_text("words")
    assert main("denoise in.png -o out.png".split()) == 0
    assert error_line() == f"ctv: note: out.png: left behind what lies beside the input: {sidecar}"


def test_a_world_file_does_not_fit_a_picture_that_was_turned(pixels, error_line):
    (exif := Image.Exif())[274] = 3
    Image.fromarray(pixels).save("a.jpg", exif=exif)
    Path("a.jgw").write_text(WORLD)
    assert main("denoise a.jpg -o b.jpg".split()) == 0
    assert "a.jgw" in error_line()
    assert not Path("b.jgw").exists()


@pytest.mark.parametrize("histogram", ["", "<Histograms><HistItem/></Histograms>"])
def test_the_statistics_beside_a_map_are_renewed(capfd, histogram):
    Path("in.png.aux.xml").write_text(before := STATISTICS.format(histogram))
    assert main("denoise in.png -o out.tif --weight 0.3".split()) == 0
    after = ElementTree.parse("out.tif.aux.xml")
    assert (after.findtext("SRS"), after.find(".//Histograms")) == ("WGS 84", None)
    assert float(after.findtext(".//MDI")) == tifffile.imread("out.tif")[..., 0].max()
    assert ("Histograms" in capfd.readouterr().err) == bool(histogram)
    assert Path("in.png.aux.xml").read_text() == before


@pytest.mark.parametrize("suffix", ["pgw", "png.aux.xml"])
def test_an_earlier_sidecar_needs_overwrite(error_line, suffix):
    Path(f"in.{suffix}").write_text("<new/>"), Path(f"out.{suffix}").write_text("<old/>")
    assert main("denoise in.png -o out.png".split()) == 1
    assert error_line() == f"ctv: error: out.png: its sidecar out.{suffix} exists. Pass --overwrite to replace it"
    assert (Path(f"out.{suffix}").read_text(), Path("out.png").exists()) == ("<old/>", False)
    assert main("denoise in.png -o out.png --overwrite".split()) == 0
    assert Path(f"out.{suffix}").read_text() == "<new/>"


def test_old_overviews_beside_a_result_are_named(error_line):
    tifffile.imwrite("in.png.ovr", GREY[::2, ::2])
    assert main("denoise in.png -o in.png --overwrite".split()) == 0
    assert error_line().endswith("from an earlier image: in.png.ovr")


def test_a_sidecars_name_stays_text(error_line):
    shutil.copy("in.png", "\x1b[2J.png"), Path("\x1b[2J.xmp").touch()
    assert main(["denoise", "\x1b[2J.png", "-o", "out.png"]) == 0
    assert error_line().endswith(r"input: \x1b[2J.xmp")


def test_each_part_of_a_decomposition_is_placed():
    Path("in.pgw").write_text(WORLD)
    assert main("decompose in.png -o parts/a.tif --model rof".split()) == 0
    assert sorted(os.listdir("parts")) == [f"a-{part}.{x}" for part in ("cartoon", "texture") for x in ("tfw", "tif")]


@pytest.mark.parametrize("command", ["denoise --weight 0.01", "deblur --gaussian 1 --weight 0.01", "flow"])
def test_no_pixel_gains_or_loses_its_data(command):
    save_map("a.tif", values := GREY.astype("i2") % 5 - 2, 0)
    assert main(f"{command} a.tif -o b.tif".split()) == 0
    np.testing.assert_array_equal(tifffile.imread("b.tif") == 0, values == 0)


def test_the_no_data_value_may_stand_in_a_sidecar():
    tifffile.imwrite("a.tif", values := np.where(GREY % 2, 1, -1).astype("i2"))
    Path("a.tif.aux.xml").write_text(STATISTICS.format("<NoDataValue>0.0E+00</NoDataValue>"))
    assert main("denoise a.tif -o b.tif --weight 0.01".split()) == 0
    np.testing.assert_array_equal(tifffile.imread("b.tif"), values)


def test_inpainting_fills_a_gap():
    save_map("a.tif", np.where(GREY < 30, 0, 100).astype("u1"), 0)
    Image.fromarray(GREY < 30).save("mask.png")
    assert main("inpaint a.tif -o b.tif --mask mask.png".split()) == 0
    assert tifffile.imread("b.tif").min() > 90
