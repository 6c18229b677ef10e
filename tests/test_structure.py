"""The package's folders import in one direction, and a plain call runs few of its files."""

import ast
import graphlib
import re
import sys
from pathlib import Path

import torch

import ctv_torch as ctv

PACKAGE = Path(ctv.__file__).parent
PAGE = (PACKAGE.parent / "docs" / "architecture.md").read_text(encoding="utf-8")
#: The manual's table is the order.
ORDER = re.findall(r"^\| `(\w+)(?:\.py)?` \|", PAGE.split("## Folders")[1].split("\n## ")[0], re.MULTILINE)
MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}
#: These name modules that they load on first use, which is how they keep importing instant.
LAZY_TABLES = ("ctv_torch", "ctv_torch.catalogue", "ctv_torch.integrations")


def imported_by(module):
    """Wherever it stands: at the top, in a function, or for type checkers."""
    for node in ast.walk(ast.parse(MODULES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (x if (x := f"{node.module}.{alias.name}") in MODULES else node.module for alias in node.names)


IMPORTS = {module: set(imported_by(module)) for module in MODULES if module not in LAZY_TABLES}


def test_a_folder_imports_only_from_those_above_it():
    assert {module.split(".")[1] for module in MODULES if "." in module} == {*ORDER, "__main__"}
    for module, names in IMPORTS.items():
        place = ORDER.index(module.split(".")[1].replace("__main__", "cli"))
        later = {x for x in names if x.startswith("ctv_torch.") and ORDER.index(x.split(".")[1]) > place}
        assert not later, f"{module} imports from later folders"


def test_there_is_no_import_circle():
    graphlib.TopologicalSorter({module: names & IMPORTS.keys() for module, names in IMPORTS.items()}).prepare()


def test_each_compiler_is_imported_in_one_place():
    folders = {"numba": "backends.cpu", "llvmlite": "backends.cpu", "triton": "backends.triton.launch"}
    for library, folder in (folders | {"lightning": "training"}).items():
        users = {module for module, names in IMPORTS.items() if any(x.split(".")[0] == library for x in names)}
        assert users
        assert all(module.startswith(f"ctv_torch.{folder}") for module in users)


def test_the_files_that_the_manual_names_exist():
    for name in re.findall(r"`([\w/]+\.py)`", PAGE):
        assert (PACKAGE / name).exists() or (PACKAGE.parent / name).exists(), name


def test_a_plain_denoise_runs_few_files():
    image, files = torch.rand(3, 200, 300), set()
    torch.set_num_threads(2)
    ctv.denoise(image, 0.1)
    sys.setprofile(lambda frame, *_: files.add(Path(frame.f_code.co_filename)))
    try:
        ctv.denoise(image, 0.1)
    finally:
        sys.setprofile(None)
    assert 5 < len([path for path in files if path.is_relative_to(PACKAGE)]) <= 22
