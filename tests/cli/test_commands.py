import io
import os

import imagecodecs
import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps, PngImagePlugin

import ctv_torch as ctv
from ctv_torch.cli import main
from tests.helpers import run_python

PIXELS = np.random.default_rng(0).integers(0, 256, (12, 17, 3), np.uint8)


@pytest.fixture(autouse=True)
def _in_a_folder_with_an_image(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Image.fromarray(PIXELS).save("in.png")


def denoise(*arguments, weight=0.1):
    return main(["denoise", *arguments, "--weight", str(weight)])


def error_line(capfd):
    (line,) = capfd.readouterr().err.splitlines()
    return line


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16])
@pytest.mark.parametrize("channels", [1, 2, 3, 4])
def test_depth_and_alpha_survive(tmp_path, dtype, channels):
    samples = np.random.default_rng(0).integers(0, np.iinfo(dtype).max, (3, 17, channels), dtype)
    (tmp_path / "a.PNG").write_bytes(imagecodecs.png_encode(samples.squeeze()))
    assert denoise("a.PNG", "-o", "b.png", "--norm", "linf11") == 0
    colours = np.s_[..., : 1 if channels < 3 else 3]
    samples[colours] = ctv.denoise(samples[colours], 0.1, norm="linf11", channel_axis=-1)
    np.testing.assert_array_equal(
        imagecodecs.png_decode((tmp_path / "b.png").read_bytes()), samples.squeeze(), strict=True
    )


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize(("source", "target"), [("a.jpg", "b.png"), ("a.png", "b.png"), ("a.png", "b.jpeg")])
def test_pictures_come_out_upright_with_their_metadata(orientation, source, target):
    exif, profile = Image.Exif(), ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    exif.update({0x112: orientation, 0x10F: "Maker"})
    Image.fromarray(PIXELS).save(source, exif=exif, icc_profile=profile, dpi=(300, 300))
    assert denoise(source, "-o", target, weight=0) == 0
    with Image.open(source) as before, Image.open(target) as after:
        assert np.abs(np.array(after, int) - ImageOps.exif_transpose(before)).mean() <= (0 if "png" in target else 5)
        assert dict(after.getexif()) == {0x112: 1, 0x10F: "Maker"}
        assert after.info["icc_profile"] == profile
        assert after.info["dpi"] == pytest.approx((300, 300), abs=0.1)


def test_palettes_and_text():
    text = PngImagePlugin.PngInfo()
    text.add_text("Title", "A test")
    Image.fromarray(PIXELS).quantize(16).save("a.png", pnginfo=text, transparency=3)
    assert denoise("a.png", "-o", "b.png", weight=0) == 0
    with Image.open("a.png") as before, Image.open("b.png") as after:
        np.testing.assert_array_equal(after, before.convert("RGBA"))
        assert after.info["Title"] == "A test"


@pytest.mark.parametrize(
    ("mode", "source", "target", "lost"), [("RGBA", "a.png", "b.jpg", "alpha"), ("CMYK", "a.jpg", "b.png", "CMYK")]
)
def test_what_a_format_cannot_hold_is_named(capfd, mode, source, target, lost):
    Image.fromarray(PIXELS).convert(mode).save(source)
    assert denoise(source, "-o", target) == 0
    assert lost in error_line(capfd)


def test_an_existing_file_needs_overwrite(tmp_path, capfd):
    before = (tmp_path / "in.png").read_bytes()
    assert denoise("in.png", "-o", "in.png") == 1
    assert "--overwrite" in error_line(capfd)
    assert (tmp_path / "in.png").read_bytes() == before
    assert denoise("in.png", "-o", "in.png", "--overwrite") == 0
    assert (tmp_path / "in.png").read_bytes() != before


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path, capfd, monkeypatch, failure):
    def fail(_):
        raise failure

    before = (tmp_path / "in.png").read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    assert denoise("in.png", "-o", "in.png", "--overwrite", weight=0) != 0
    assert error_line(capfd) in ("ctv: error: in.png: No space left on device", "ctv: interrupted")
    assert os.listdir() == ["in.png"]
    assert (tmp_path / "in.png").read_bytes() == before


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["gone.png", "-o", "out.png"], "gone.png: No such file"),
        (["text.png", "-o", "out.png"], "text.png: not a PNG or JPEG"),
        (["empty.png", "-o", "out.png"], "empty.png: the file is empty"),
        (["a\x1b[2J\n.png", "-o", "out.png"], r"a\x1b[2J\n.png: No such file"),
        (["in.png", "-o", "out.xyz"], "out.xyz: the output's name must end in"),
        (["in.png", "-o", "text.png/out.png"], "its folder can't be created"),
        (["in.png", "other/IN.png", "-o", "out"], "would both be written"),
        (["in.png", "gone.png", "-o", "text.png"], "need a folder"),
    ],
)
def test_bad_input_gives_one_line(tmp_path, capfd, arguments, message):
    (tmp_path / "text.png").write_text("words")
    (tmp_path / "empty.png").touch()
    assert denoise(*arguments) == 1
    assert message in error_line(capfd)
    assert sorted(os.listdir()) == ["empty.png", "in.png", "text.png"]


@pytest.mark.parametrize("flags", [["--weight", "-1"], ["--weight", "nan"], ["--weight", "0.1", "--norm", "tv"]])
def test_bad_flags_give_one_line(capfd, flags):
    with pytest.raises(SystemExit, match="2"):
        main(["denoise", "in.png", "-o", "out.png", *flags])
    assert flags[-2] in error_line(capfd)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], max_examples=150)
@given(kind=st.sampled_from(["PNG", "JPEG"]), place=st.floats(0, 0.99), byte=st.none() | st.integers(0, 255))
def test_a_damaged_file_gives_a_result_or_one_line(tmp_path, capfd, kind, place, byte):
    buffer = io.BytesIO()
    Image.fromarray(PIXELS).save(buffer, kind)
    content, cut = buffer.getvalue(), int(place * buffer.tell())
    (tmp_path / "bad").write_bytes(content[:cut] + (b"" if byte is None else bytes([byte]) + content[cut + 1 :]))
    capfd.readouterr()
    status = denoise("bad", "-o", "out.png", "--overwrite", weight=0)
    assert byte is not None or status == 1
    assert status == 0 or error_line(capfd).startswith("ctv: error: bad: ")


def test_a_folder_with_one_bad_file(tmp_path, capfd):
    for name in ("a.png", ".hidden.png", "notes.txt"):
        (tmp_path / name).write_text("words")
    Image.fromarray(PIXELS).save("z.JPG")
    assert denoise(".", "-o", "out") == 1
    assert "a.png" in error_line(capfd)
    assert sorted(os.listdir("out")) == ["in.png", "z.JPG"]


def test_the_demo_restores_and_never_replaces_a_file(tmp_path, capfd):
    (tmp_path / "ctv-demo.png").write_text("mine")
    assert main(["demo"]) == 0
    rows = [line.split() for line in capfd.readouterr().out.splitlines() if line.endswith("ms")]
    psnr = {row[0]: float(row[-4]) for row in rows}
    assert psnr["ctvnet"] - 1 > psnr["s1"] > psnr["channelwise"] + 1 > 28
    assert (tmp_path / "ctv-demo.png").read_text() == "mine"
    with Image.open("ctv-demo-2.png") as sheet:
        assert sheet.width > 1000


def test_help_does_not_wait_for_pytorch():
    code = """
        import contextlib, sys
        from ctv_torch.cli import main
        with contextlib.suppress(SystemExit):
            main(["denoise", "--help"])
        assert not {"torch", "numpy", "numba"} & set(sys.modules)
    """
    assert "example:" in run_python(code)
