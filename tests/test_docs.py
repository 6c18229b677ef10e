"""The examples in the README and the manual run, and their links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
from PIL import Image
from skimage import data

from ctv_torch.cli import main

ROOT = Path(__file__).parents[1]
PAGES = pytest.mark.parametrize("page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda x: x.name)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@PAGES
@pytest.mark.filterwarnings("ignore:::lightning")
def test_examples_run_and_links_exist(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page.name, "exec"), {"__name__": "example"})
    for target, anchor in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        content = (page.parent / target).read_bytes()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n".encode() in content.lower()


@pytest.mark.parametrize("page", ["commands.md", "training.md"])
def test_commands_run(page, tmp_path, monkeypatch):
    """Training is cut short. The demo and runs in several processes have tests of their own."""
    monkeypatch.chdir(tmp_path)
    for name in ("noisy.png", "photos/a.png", "clean/a.png", "noisy/a.png"):
        Path(name).parent.mkdir(exist_ok=True)
        Image.fromarray(data.astronaut()[:64, :80]).save(name)
    for line in "".join(blocks(ROOT / "docs" / page, "sh")).replace("\\\n", "").splitlines():
        if line != "ctv demo" and "ddp" not in line:
            arguments = shlex.split(line, comments=True)[1:]
            assert main(arguments + ["--trainer.max_steps=1"] * (arguments[0] == "train")) == 0
