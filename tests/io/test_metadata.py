"""What describes the pixels survives, as other libraries read it."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageCms, ImageOps, PngImagePlugin

from ctv_torch.io import FormatWarning, read, write
from tests.pixels import random_pixels

equal = np.testing.assert_array_equal
RGB = random_pixels(12, 17, 3)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("source", ["a.jpg", "a.png", "a.webp", "a.tif"])
def test_pictures_come_out_upright(orientation, source):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = orientation
    Image.fromarray(RGB).save(source, exif=exif)
    write("b.png", read(source))
    with open(source, "rb") as file, Image.open(file) as before, Image.open("b.png") as after:
        equal(after, ImageOps.exif_transpose(before))
        assert after.getexif().get(ExifTags.Base.Orientation, 1) == 1


@pytest.mark.parametrize(("source", "target"), list(itertools.product(["jpg", "png", "tif"], repeat=2)))
def test_profile_exif_and_resolution_pass_between_formats(source, target):
    exif = Image.Exif()
    exif.update({ExifTags.Base.Make: "Maker", ExifTags.IFD.Exif: {ExifTags.Base.ISOSpeedRatings: 6400}})
    exif[ExifTags.IFD.GPSInfo] = {ExifTags.GPS.GPSLatitudeRef: "N"}
    Image.fromarray(RGB).save(f"a.{source}", exif=exif.tobytes(), icc_profile=PROFILE, dpi=(300, 150))
    write(f"b.{target}", read(f"a.{source}"))
    with Image.open(f"b.{target}") as after:
        tags = after.getexif()
        assert tags[ExifTags.Base.Make] == "Maker"
        assert tags.get_ifd(ExifTags.IFD.Exif)[ExifTags.Base.ISOSpeedRatings] == 6400
        assert tags.get_ifd(ExifTags.IFD.GPSInfo)[ExifTags.GPS.GPSLatitudeRef] == "N"
        assert after.info["icc_profile"] == PROFILE
        assert after.info["dpi"] == pytest.approx((300, 150), abs=0.1)


def test_turning_a_picture_moves_nothing_in_its_exif():
    exif = Image.Exif()
    exif.update({ExifTags.Base.Orientation: 6, ExifTags.IFD.Exif: {ExifTags.Base.MakerNote: b"points to places"}})
    block = exif.tobytes() + b"unreferenced"
    Image.fromarray(RGB).save("a.jpg", exif=block)
    assert sum(a != b for a, b in zip(read("a.jpg").exif, block[6:], strict=True)) == 1


@pytest.mark.filterwarnings("ignore::ctv_torch.io.FormatWarning")
@pytest.mark.parametrize("target", ["b.tif", "b.png", "b.jpg", "b.webp"])
def test_damaged_exif_never_costs_the_picture(target):
    exif = Image.Exif()
    exif.update({ExifTags.Base.Make: "Maker", ExifTags.IFD.Exif: {ExifTags.Base.ExposureTime: 0.5}})
    block = exif.tobytes()
    for place in range(6, len(block)):
        Image.fromarray(RGB).save("a.jpg", exif=block[:place] + b"\xff" + block[place + 1 :])
        write(target, read("a.jpg"))
        assert read(target).pixels.shape == RGB.shape


@pytest.mark.parametrize("word", ["µm", "μm", "Å"])
def test_words_beyond_ascii(word):
    tifffile.imwrite("a.tif", RGB, description=word.encode(), metadata=None)
    write("b.tif", read("a.tif"))
    with tifffile.TiffFile("b.tif") as after:
        assert after.pages[0].description == word
    description = f"ImageJ=1.54\nunit={word}\nzunit={word}\n".encode()
    tifffile.imwrite("a.tif", RGB[..., 0], description=description, metadata=None)
    write("b.tif", read("a.tif"))
    assert read("b.tif").unit == word


def test_a_palettes_transparency_and_pngs_text():
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", "A test")
    Image.fromarray(RGB).quantize(16).save("a.png", pnginfo=text, transparency=3)
    write("b.png", read("a.png"))
    with Image.open("a.png") as before, Image.open("b.png") as after:
        equal(after, before.convert("RGBA"))
        assert after.info["Title"] == "A test"


@pytest.mark.parametrize("byteorder", "<>")
def test_georeferencing(byteorder):
    tags = [
        (33550, "d", 3, (30.0, 30.0, 0.0)),
        (33922, "d", 6, (0, 0, 0, 500000.0, 4.1e6, 0)),
        (34735, "H", 8, (1, 1, 0, 1, 3072, 0, 1, 32633)),
        (42113, "s", 0, "-9999"),
    ]
    tifffile.imwrite("a.tif", RGB.astype("i2"), photometric="rgb", extratags=tags, byteorder=byteorder, metadata=None)
    write("b.tif", read("a.tif"))
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("b.tif") as after:
        assert after.geotiff_metadata == before.geotiff_metadata
        assert (after.geotiff_metadata["ProjectedCSTypeGeoKey"], after.pages[0].nodata) == (32633, -9999)
    with pytest.warns(FormatWarning, match="georeferencing"):
        write("b.npy", read("a.tif"))


@pytest.mark.parametrize(
    ("axes", "shape", "upright"),
    [("ZYX", (4, 6, 7), "ZYXC"), ("TZCYX", (2, 4, 3, 6, 7), "TZYXC"), ("ZYXS", (4, 6, 7, 3), "ZYXC")],
)
@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_stacks_keep_their_axes_and_spacing(axes, shape, upright, kind):
    stack = random_pixels(*shape, dtype="u1" if "S" in axes else "u2")
    sizes = {"PhysicalSizeZ": 2000, "PhysicalSizeZUnit": "nm", "PhysicalSizeY": 0.25, "PhysicalSizeX": 0.5}
    metadata = {"spacing": 2, "unit": "um", "finterval": 3} if kind == "imagej" else sizes | {"Name": "Cells"}
    options = {kind: True, "resolution": (2, 4), "photometric": "rgb" if "S" in axes else "minisblack"}
    tifffile.imwrite("a.tif", stack, metadata={"axes": axes} | metadata, **options)
    picture = read("a.tif")
    assert (picture.axes, picture.spacing) == (upright, {"Z": 2, "Y": 0.25, "X": 0.5})
    equal(picture.pixels, np.moveaxis(stack, 2, -1) if "C" in axes else stack.reshape(4, 6, 7, -1))
    write("b.tif", replace(picture, pixels=picture.pixels // 2))
    assert read("b.tif").spacing == picture.spacing
    with tifffile.TiffFile("b.tif") as after:
        assert (after.series[0].kind, after.series[0].axes) == (kind, axes)
        equal(after.asarray(), stack // 2)
        assert after.imagej_metadata["finterval"] == 3 if kind == "imagej" else 'Name="Cells"' in after.ome_metadata
