"""The GPU kernels run in Triton's interpreter here."""

import importlib.util

import pytest

from ctv_torch.backends.triton import checks

collect_ignore_glob = [] if importlib.util.find_spec("triton") else ["test_*.py"]


@pytest.fixture
def unchecked(monkeypatch):
    """Without the first-use check, no kernel can fall back, and every launch is the test's own."""
    monkeypatch.setattr(checks, "failure", lambda job: None)


@pytest.fixture
def launches(monkeypatch):
    """The names of the kernels that have run."""
    from ctv_torch.backends.triton import launch

    names, original = [], launch.launch
    monkeypatch.setattr(launch, "launch", lambda name, *a, **k: names.append(name) or original(name, *a, **k))
    return names
