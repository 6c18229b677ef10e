"""The other libraries are optional."""

import runpy
import sys

import pytest

from ctv_torch import integrations
from tests.helpers import run_python


def test_the_package_alone_loads_no_library():
    code = "import sys, ctv_torch.integrations; print({'deepinv', 'torch', 'torchvision'} & set(sys.modules))"
    assert run_python(code) == "set()"


@pytest.mark.parametrize("name", integrations.__all__)
def test_a_missing_library_names_its_extra(name, monkeypatch):
    path = getattr(integrations, name).__file__
    monkeypatch.setitem(sys.modules, name, None)
    with pytest.raises(ModuleNotFoundError, match=rf"ctv-torch\[{name}\]"):
        runpy.run_path(path)
