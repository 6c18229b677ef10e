"""What a file held is kept, renewed, or named in a note, whether or not the package knows what it is."""

import io
import itertools
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import ExifTags, Image, ImageCms, PngImagePlugin

from ctv_torch.io import FormatWarning, Picture, read, write
from ctv_torch.io.tiff import tags
from tests.io.samples import GREY, RGB, WORLD, add_chunks, camera_exif, notes_of

equal = np.testing.assert_array_equal
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
UNKNOWN = [
    (34682, 2, 0, "[Scan]\r\nPixelWidth=2e-09\r\n"),
    (318, 5, 2, (1, 3, 2, 7)),
    (65010, 1, 5, b"\1\2\0\4\0"),
    (65011, 3, 3, (1, 300, 65535)),
    (65012, 4, 2, (70000, 9)),
    (65013, 10, 1, (-1, 3)),
    (65014, 12, 2, (0.1, -2e-9)),
    (65015, 7, 3, b"a\0b"),
]


def thumbnail_of(name):
    with Image.open(name) as image:
        place, block = image.getexif().get_ifd(ExifTags.IFD.IFD1), image.info["exif"].removeprefix(b"Exif\0\0")
    return np.array(Image.open(io.BytesIO(block[place[513] : place[513] + place[514]])))


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp"])
@pytest.mark.parametrize("orientation", [1, 6])
@pytest.mark.parametrize("mode", ["RGB", "L", "P"])
def test_an_ordinary_file_gives_no_note(suffix, orientation, mode):
    image = Image.fromarray(RGB).convert("RGB" if suffix in ("jpg", "webp") and mode == "P" else mode)
    metadata = {"exif": camera_exif(orientation), "icc_profile": PROFILE, "xmp": b"<x:xmpmeta/>", "comment": "Hello"}
    image.save(name := f"a.{suffix}", dpi=(300, 200), **metadata)
    if suffix == "png":
        background = {"RGB": bytes(6), "L": bytes(2), "P": bytes(1)}[mode]
        add_chunks(name, (b"bKGD", background), (b"tIME", b"\7\xea\1\1\0\0\0"), (b"iDOT", bytes(28)))
    assert not notes_of(name, f"b.{suffix}", pixels=read(name).pixels // 2)


@pytest.mark.parametrize("options", [{}, {"byteorder": ">"}, {"byteorder": ">", "bigtiff": True}])
def test_unknown_tags_are_kept_as_pillow_reads_them(options):
    tifffile.imwrite("a.tif", GREY, extratags=UNKNOWN, metadata=None, **options)
    tifffile.imwrite("expected.tif", GREY, extratags=UNKNOWN, metadata=None)
    assert not notes_of("a.tif", "b.tif")
    with Image.open("expected.tif") as before, Image.open("b.tif") as after:
        assert [after.tag_v2[tag[0]] for tag in UNKNOWN] == [before.tag_v2[tag[0]] for tag in UNKNOWN]
    said = notes_of("a.tif", "b.png")
    assert all(str(tag[0]) in said for tag in UNKNOWN)


@pytest.mark.parametrize("tag", [(65020, 4, 1, 100), (65021, 13, 1, 8), (37724, 7, 6, b"layers"), (43314, 1, 2, b"ab")])
def test_a_tag_that_would_mislead_in_another_file_is_named(tag):
    tifffile.imwrite("a.tif", GREY, extratags=[tag], metadata=None)
    assert str(tag[0]) in notes_of("a.tif", "b.tif")
    with Image.open("b.tif") as after:
        assert tag[0] not in after.tag_v2


def test_what_an_encoder_drops_is_noticed_in_the_file_that_it_wrote(monkeypatch):
    tifffile.imwrite("a.tif", GREY, extratags=UNKNOWN[:1], iccprofile=PROFILE, metadata=None)
    monkeypatch.setattr(tags, "of_pages", lambda picture, count, notes: [[]] * count)
    said = notes_of("a.tif", "b.tif")
    assert "34682" in said
    assert "the colour profile" in said


def test_each_page_keeps_its_own_tags():
    with tifffile.TiffWriter("a.tif") as file:
        for k in range(3):
            own = [(297, 3, 2, (k, 3)), (285, 2, 0, f"Page {k}"), (315, 2, 0, "Artist")]
            file.write(
                GREY + k, description=f"t={k}", datetime=f"2020:01:0{k + 1} 00:00:00", extratags=own, metadata=None
            )
    assert not notes_of("a.tif", "b.tif")
    with Image.open("a.tif") as before, Image.open("b.tif") as after:
        for k in range(3):
            before.seek(k), after.seek(k)
            equal(after, before)
            assert all(after.tag_v2[code] == before.tag_v2[code] for code in (270, 285, 297, 306, 315))
    assert "PageName" in notes_of("a.tif", "b.tif", pixels=read("a.tif").pixels[:2])


def test_pages_that_are_stored_differently_are_each_read_in_their_own_way():
    for k in range(4):
        tifffile.imwrite(
            "a.tif", GREY, photometric="miniswhite" if k == 2 else "minisblack", append=True, metadata=None
        )
    equal(read("a.tif").others[1].pixels[..., 0], ~GREY)


def test_a_description_beside_tifffiles_own():
    tifffile.imwrite(
        "a.tif", RGB.T, description="Sample 4", photometric="minisblack", metadata={"axes": "ZYX", "pH": 7}
    )
    assert not notes_of("a.tif", "b.tif")
    with tifffile.TiffFile("b.tif") as after:
        assert (after.pages[0].description, after.series[0].axes) == ("Sample 4", "ZYX")
        assert after.shaped_metadata[0]["pH"] == 7
    equal(tifffile.memmap("b.tif"), RGB.T)


@pytest.mark.parametrize("text", ["ImageJ=1.54\nimages=9\n", '{"shape": [2, 3]}', "<OME><Image/></OME>"])
def test_a_comment_never_becomes_the_layout_of_a_tiff(text):
    Image.fromarray(GREY).save("a.jpg", comment=text)
    assert "the comment" in notes_of("a.jpg", "b.tif")
    equal(read("b.tif").pixels, read("a.jpg").pixels)


def test_overviews_and_inner_pages_are_named():
    for kind, words in ((1, "the overviews"), (0, "pages that belong to no image")):
        with tifffile.TiffWriter("a.tif") as file:
            file.write(GREY, subifds=1, metadata=None)
            file.write(GREY[:5, :5], subfiletype=kind, metadata=None)
        assert notes_of("a.tif", "b.tif").endswith(words)


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif", "webp", "gif", "bmp", "ppm", "npy"])
def test_data_after_the_image_is_named_but_padding_is_not(suffix):
    write(name := f"a.{suffix}", RGB)
    content = Path(name).read_bytes()
    for appendix, said in ((bytes(40), ""), (b"ftypmp42" * 5, f"b.{suffix}: left out the data after the image")):
        Path(name).write_bytes(content + appendix)
        assert notes_of(name, f"b.{suffix}") == said


def test_a_jpegs_second_picture_is_named_and_no_longer_announced():
    xmp = b'<x hdrgm:Version="1.0" xmp:Rating="4"><Container:Directory>x</Container:Directory></x>'
    Image.fromarray(RGB).save("a.jpg", "MPO", save_all=True, append_images=[Image.fromarray(GREY)], xmp=xmp)
    assert "gain map" in notes_of("a.jpg", "b.jpg", xmp=xmp)
    assert read("b.jpg").xmp == b'<x xmp:Rating="4"></x>'


def test_a_jpegs_unknown_segments_and_all_its_comments():
    segments = [(0xE4, b"DJI\0thermal"), (0xFE, b"first"), (0xEB, b"JP\0signature")]
    extra = b"".join(bytes([255, marker]) + (len(data) + 2).to_bytes(2) + data for marker, data in segments)
    Image.fromarray(RGB).save("a.jpg", extra=extra, comment="second")
    assert notes_of("a.jpg", "b.jpg") == "b.jpg: left out the segments APP11 JP"
    with Image.open("b.jpg") as after:
        assert {("APP4", b"DJI\0thermal"), ("COM", b"first"), ("COM", b"second")} <= set(after.applist)
    assert "APP4 DJI" in notes_of("a.jpg", "b.png")


def test_a_pngs_chunks_are_copied_if_their_names_allow_it():
    Image.fromarray(RGB).save("a.png")
    kept = [(b"prVt", b"safe"), (b"sCAL", b"\x012e-9\x002e-9"), (b"pHYs", struct.pack(">IIB", 2, 1, 0))]
    add_chunks("a.png", *kept, (b"prVT", b"unsafe"), (b"tEXt", b"\x1b[2J\0text"))
    assert notes_of("a.png", "b.png") == "b.png: left out the chunks prVT"
    assert all(name + data in Path("b.png").read_bytes() for name, data in kept)
    said = notes_of("a.png", "b.tif")
    assert all(words in said for words in ("prVt", "sCAL", "aspect ratio", "PNG's text"))


def test_a_palettes_background_and_significant_bits_are_renewed():
    (image := Image.fromarray(GREY % 2, "P")).putpalette([0, 0, 0, 10, 20, 30])
    image.save("a.png")
    add_chunks("a.png", (b"bKGD", b"\1"), (b"sBIT", b"\5\6\5"))
    assert not notes_of("a.png", "b.png")
    assert all(chunk in Path("b.png").read_bytes() for chunk in (b"bKGD\0\x0a\0\x14\0\x1e", b"sBIT\5\6\5"))


@pytest.mark.parametrize("kind", ["zTXt", "iTXt", "xmp", "profile"])
def test_a_png_with_megabytes_of_metadata(kind):
    text, long = PngImagePlugin.PngInfo(), "x" * 1_100_000
    if kind != "profile":
        (text.add_text if kind == "zTXt" else text.add_itxt)(
            "XML:com.adobe.xmp" if kind == "xmp" else "key", long, zip=True
        )
    Image.fromarray(GREY).save("a.png", pnginfo=text, icc_profile=long.encode() * (kind == "profile"))
    assert not notes_of("a.png", "b.png")
    after = read("b.png")
    assert (after.xmp or after.icc_profile) == long.encode() or text.chunks[0][1] in Path("b.png").read_bytes()


def test_a_damaged_profile_is_named():
    Image.fromarray(GREY).save("a.png")
    add_chunks("a.png", (b"iCCP", b"name\0\0" + zlib.compress(PROFILE)[:50]))
    assert notes_of("a.png", "b.png") == "b.png: left out the colour profile"


@pytest.mark.parametrize(
    ("source", "target"), list(itertools.product(["jpg", "gif", "pgm"], ["jpg", "gif", "pgm", "png", "tif"]))
)
def test_a_comment_passes_between_formats(source, target):
    if source == "pgm":
        Path("a.pgm").write_bytes(b"P5\n# Exposure 3 s\n2 1 255\nab")
    else:
        Image.fromarray(GREY).save(f"a.{source}", comment="Exposure 3 s")
    assert not notes_of(f"a.{source}", f"b.{target}")
    assert b"Exposure 3 s" in Path(f"b.{target}").read_bytes()
    assert "the comment" in notes_of(f"a.{source}", "b.bmp")


@pytest.mark.parametrize("suffix", ["png", "tif", "gif", "bmp"])
@pytest.mark.parametrize("levels", [np.arange(256), np.arange(256)[::-1] // 2])
def test_a_grey_palette_stays_grey(suffix, levels):
    (image := Image.fromarray(GREY, "P")).putpalette(levels.repeat(3).tolist())
    image.save(f"a.{suffix}")
    equal(read(f"a.{suffix}").pixels, levels[GREY][..., None].astype("u1"), strict=True)
    assert not notes_of(f"a.{suffix}", f"b.{suffix}")


@pytest.mark.parametrize("target", ["b.jpg", "b.png", "b.webp"])
def test_the_size_and_thumbnail_follow_the_pixels(target):
    xmp = b'<x exif:PixelXDimension="17"><tiff:ImageLength>12</tiff:ImageLength></x>'
    Image.fromarray(RGB).save("a.jpg", exif=camera_exif(6), xmp=xmp)
    for pixels in (read("a.jpg").pixels, np.full((30, 20, 3), 200, "u1")):
        assert not notes_of("a.jpg", target, pixels=pixels)
        with Image.open(target) as after:
            sizes = after.getexif().get_ifd(ExifTags.IFD.Exif)
            assert (sizes[0xA002], sizes[0xA003]) == after.size
            assert (
                after.info["xmp"]
                == b'<x exif:PixelXDimension="%d"><tiff:ImageLength>%d</tiff:ImageLength></x>' % after.size
            )
        assert thumbnail_of(target).shape == pixels.shape
        assert thumbnail_of(target).mean() == pytest.approx(pixels.mean(), abs=3)


def test_unchanged_pixels_keep_their_exif_to_the_byte():
    Image.fromarray(RGB).save("a.jpg", exif=camera_exif())
    assert not notes_of("a.jpg", "b.png")
    assert read("b.png").exif == camera_exif()[6:]
    assert notes_of("a.jpg", "b.tif") == "b.tif: left out the thumbnail from the EXIF data"


@pytest.mark.parametrize("suffix", ["jpg", "png", "tif"])
def test_what_the_user_clears_is_no_loss(suffix):
    Image.fromarray(RGB).save(f"a.{suffix}", exif=camera_exif(), icc_profile=PROFILE, dpi=(72, 72))
    assert not notes_of(f"a.{suffix}", f"b.{suffix}", exif=None, icc_profile=None, dpi=None)
    assert b"Maker" not in Path(f"b.{suffix}").read_bytes()
    assert read(f"b.{suffix}").dpi is None


def test_metadata_too_large_for_a_jpeg_is_named():
    with pytest.warns(FormatWarning, match="left out the XMP data; the resolution"):
        write("a.jpg", Picture(RGB, xmp=b"x" * 70000, dpi=(1e6, 1e6)))


def test_write_names_sidecars_and_copies_none():
    write("a.png", RGB)
    Path("a.pgw").write_text(WORLD), Path("a.png.xmp").write_text("<x/>")
    assert notes_of("a.png", "b.png") == "b.png: left behind what lies beside the input: a.pgw, a.png.xmp"
    assert not Path("b.pgw").exists()
    assert not notes_of("a.png", "a.png")


@pytest.mark.parametrize("alpha", [None, GREY])
def test_a_bmps_colour_space(alpha):
    stated = b"BGRs" + bytes(48) + (4).to_bytes(4, "little")
    header = struct.pack("<IiiHH", 124, 4, 1, 1, 24).ljust(56, b"\0") + stated + bytes(12)
    Path("a.bmp").write_bytes(b"BM" + struct.pack("<III", 150, 0, 138) + header + bytes(12))
    assert not notes_of("a.bmp", "b.bmp", pixels=RGB, alpha=alpha)
    assert Path("b.bmp").read_bytes()[70:126] == stated
    with Image.open("b.bmp") as after:
        equal(after, RGB if alpha is None else np.dstack([RGB, alpha]))
    assert "colour space" in notes_of("a.bmp", "b.png")
