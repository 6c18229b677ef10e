"""These tests also run without PyTorch, and then without the conftest.py above, which imports it."""

import pytest


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
