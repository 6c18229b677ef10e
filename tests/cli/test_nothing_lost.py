"""Bad input gives one line, and no failure costs the user a file."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from ctv_torch.cli import main


def test_an_existing_file_needs_overwrite(error_line):
    before = Path("in.png").read_bytes()
    assert main("denoise in.png -o in.png".split()) == 1
    assert "--overwrite" in error_line()
    assert Path("in.png").read_bytes() == before
    assert main("denoise in.png -o in.png --overwrite".split()) == 0
    assert Path("in.png").read_bytes() != before


@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()])
@pytest.mark.parametrize("unnamed_files", [True, False])
def test_a_failed_write_leaves_the_old_file_and_nothing_else(error_line, monkeypatch, failure, unnamed_files):
    def fail(_):
        raise failure

    before = Path("in.png").read_bytes()
    monkeypatch.setattr(os, "fsync", fail)
    if not unnamed_files:
        monkeypatch.setattr("ctv_torch.inputs.files._unnamed", lambda folder: None)
    assert main("denoise in.png -o in.png --overwrite".split()) != 0
    assert error_line() in ("ctv: error: in.png: No space left on device", "ctv: interrupted")
    assert os.listdir() == ["in.png"]
    assert Path("in.png").read_bytes() == before


@pytest.mark.skipif(not hasattr(os, "O_TMPFILE"), reason="elsewhere a kill leaves a hidden file")
@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_kill_while_writing_leaves_nothing_and_a_rerun_skips_the_rest(number, capfd):
    shutil.copy("in.png", "second.png")
    code = f"""if True:
        import os
        from ctv_torch.cli import main
        os.fsync = lambda _: os.listdir("out") and os.kill(os.getpid(), {int(number)})
        main("denoise . -o out --weight 0".split())
    """
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode in (-number, 128 + number)
    assert os.listdir("out") == ["in.png"]
    finished = Path("out/in.png").read_bytes()
    assert main("denoise . -o out --skip-existing".split()) == 0
    assert "skipped" in capfd.readouterr().out
    assert Path("out/in.png").read_bytes() == finished != Path("out/second.png").read_bytes()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("denoise gone.png -o out.png", "gone.png: No such file"),
        ("denoise text.png -o out.png", "text.png: not a PNG, JPEG"),
        ("denoise empty.png -o out.png", "empty.png: the file is empty"),
        ("denoise a\x1b[2J\n.png -o out.png", r"a\x1b[2J\n.png: No such file"),
        ("denoise in.png -o out.xyz", "out.xyz: the output's name must end in"),
        ("denoise in.png -o text.png/out.png", "its folder can't be created"),
        ("denoise in.png other/IN.png -o out", "would both be written"),
        ("denoise in.png in.jpg -o out --format tif", "would both be written"),
        ("denoise in.png gone.png -o text.png", "need a folder"),
        ("denoise in.png -o out.png --max-pixels 100", "in.png: it declares 204 pixels"),
        ("denoise in.png -o out.png --device nowhere", "--device nowhere"),
        ("denoise in.png -o out.png --spatial-dims 3", "in.png: the file holds one image"),
        ("denoise in.png -o out.png --norm l212_dpc --max-memory 1K", "in.png: --max-memory is too small: the norm"),
        ("denoise inf.npy -o out.npy", "inf.npy: image contains NaN or infinite"),
        ("denoise bands.npy -o out.png", "out.png: PNG can't hold 5 channels"),
        ("deblur in.png -o out.png --kernel text.png", "text.png: the file holds no numbers"),
        ("deblur in.png -o out.png --kernel gone.txt", "gone.txt: No such file"),
        ("deblur in.png -o out.png --kernel nan.npy", "nan.npy: a kernel must be"),
        ("deblur in.png -o out.png --kernel bands.npy", "in.png: the image has 3 channels, but bands.npy has 5"),
        ("inpaint in.png -o out.png --mask bands.npy", "in.png: the image is 17x12, but the mask bands.npy is 4x3"),
        ("inpaint in.png -o out.png --mask empty.png", "empty.png: the file is empty"),
        ("compare in.png -o out.png --reference bands.npy", "must be one size"),
        ("compare in.png -o out.png --crop 10 10 5", "doesn't lie within"),
    ],
)
def test_bad_input_gives_one_line(error_line, arguments, message):
    Path("text.png").write_text("words")
    Path("empty.png").touch()
    np.save("nan.npy", np.full((3, 4), np.nan))
    np.save("inf.npy", np.full((3, 4), np.inf))
    np.save("bands.npy", np.arange(60.0).reshape(3, 4, 5) / 60)
    before = sorted(os.listdir())
    assert main(arguments.split(" ")) == 1
    assert message in error_line()
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize("flags", ["--weight -1", "--weight nan", "--norm tv", "--max-memory lots", "--threads 0"])
def test_bad_flags_give_one_line(error_line, flags):
    with pytest.raises(SystemExit, match="2"):
        main(f"denoise in.png -o out.png {flags}".split())
    assert flags.split()[0] in error_line()


def test_a_folder_with_one_bad_file(pixels, error_line):
    for name in ("a.png", ".hidden.png", "._in.png", "in.png.aux.xml", "Thumbs.db"):
        Path(name).write_text("words")
    Image.fromarray(pixels).save("z.JPG")
    Image.fromarray(pixels).save("scan001", "TIFF")
    shutil.copy("scan001", "in.png.ovr")
    assert main("denoise . -o out".split()) == 1
    assert "a.png" in error_line()
    assert sorted(os.listdir("out")) == ["in.png", "scan001.tif", "z.JPG"]


def test_the_progress_bar_shows_names_as_plain_text(capfd, monkeypatch):
    os.rename("in.png", name := "[red]a[bold]\x1b[2J.png")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    assert main(["denoise", name, "-o", "out.png"]) == 0
    printed = capfd.readouterr()
    assert "100%" in printed.err
    assert r"[red]a[bold]\x1b[2J.png" in printed.err
    assert "\x1b[2J" not in printed.out + printed.err
