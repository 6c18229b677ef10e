"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
import tifffile
from PIL import Image
from skimage import data

from ctv_torch.cli import main

pytestmark = pytest.mark.usefixtures("in_empty_folder")
ROOT = Path(__file__).parents[1]
PAGES = pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda x: x.name)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@PAGES
@pytest.mark.filterwarnings("ignore:::lightning")
def test_examples_run_and_links_exist(page):
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "example"})
    for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        content = (page.parent / target).read_bytes()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n".encode() in content.lower()


@pytest.mark.parametrize("page", ["commands.md", "large-images.md", "training.md"])
def test_commands_run(page):
    """Training is cut short. The demo and runs in several processes have tests of their own."""
    pixels = data.astronaut()[90:154, 190:254]
    for name in ("noisy.png", "soft.png", "scan.tif", "photos/a.png", "clean/a.png", "noisy/a.png"):
        Path(name).parent.mkdir(exist_ok=True)
        Image.fromarray(pixels).save(name)
    Image.fromarray(pixels[..., 0] < 20).save("scratches.png")
    tifffile.imwrite("stack.tif", pixels.T, imagej=True, metadata={"axes": "ZYX"})
    Path("shake.csv").write_text("0,1,0\n2,1,0\n0,0,1")
    for line in "".join(blocks(ROOT / "docs" / page, "sh")).replace("\\\n", "").splitlines():
        if line != "ctv demo" and "ddp" not in line:
            arguments = shlex.split(line, comments=True)[1:]
            assert main(arguments + ["--trainer.max_steps=1"] * (arguments[0] == "train")) == 0
