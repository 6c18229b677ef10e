import gc
import os

import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Triton reads this when it is imported. The GPU kernels then run on CPU tensors, where they are asked for by name.
os.environ["TRITON_INTERPRET"] = "1"

# With PyTorch's compiler and CVXPY loaded, the default spends much of the time on looking for cycles.
gc.set_threshold(100_000)


@pytest.fixture(autouse=True, scope="session")
def _private_kernel_cache(tmp_path_factory):
    folder = tmp_path_factory.getbasetemp()
    os.environ["CTV_CACHE_DIR"] = str((folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "kernels")


@pytest.fixture(autouse=True)
def _seeded_on_one_thread():
    """The tests run in parallel processes, so those that are about threads ask for more."""
    torch.manual_seed(0)
    torch.set_num_threads(1)


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
