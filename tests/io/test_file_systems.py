"""Memory cards and network shares refuse some calls."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest

from ctv_torch.inputs import scratch
from ctv_torch.io import read, write


def refusing(number):
    def refuse(*arguments, **options):
        raise OSError(number, os.strerror(number))

    return refuse


@pytest.mark.parametrize(
    ("call", "number"),
    [("chmod", errno.EPERM), ("chmod", errno.ENOTSUP), ("fsync", errno.EINVAL), ("link", errno.EPERM)],
)
def test_a_file_is_replaced_without_the_call(monkeypatch, call, number):
    write("a.png", np.zeros((4, 4), "u1"))
    monkeypatch.setattr(os, call, refusing(number))
    write("a.png", np.ones((4, 4), "u1"))
    assert read("a.png").pixels.all()
    assert os.listdir() == ["a.png"]


def test_pixels_go_to_a_disk_that_cannot_reserve_room(monkeypatch):
    monkeypatch.setattr(os, "posix_fallocate", refusing(errno.EOPNOTSUPP), raising=False)
    assert scratch.copy(scratch.on_disk((3, 4), "u1", Path()), np.ones((3, 4))).sum() == 12
