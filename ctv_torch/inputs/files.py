"""Writing a file whole or not at all."""

import contextlib
import errno
import os
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO


@contextlib.contextmanager
def writing(path: Path, *, overwrite: bool) -> Iterator[BinaryIO]:
    """Open a file that becomes `path` if the block succeeds, and vanishes if it fails.

    Until then it has no name where the system allows that, so that even a kill leaves nothing. Elsewhere it is hidden.
    """
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        unnamed = _unnamed(path.parent)
        with unnamed or partial.open("x+b") as file:
            yield file
            file.flush()
            with if_supported():
                os.fsync(file.fileno())
            if unnamed:
                _name(unnamed, partial)
        if os.path.lexists(path) and not overwrite:
            raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(path))
        with contextlib.suppress(OSError):  # The file may be new. Memory cards and network shares have no modes.
            shutil.copymode(path, partial)
        os.replace(partial, path)
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


@contextlib.contextmanager
def if_supported() -> Iterator[None]:
    """Go on if the file system lacks a call that only adds safety."""
    try:
        yield
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP):
            raise


def _unnamed(folder: Path) -> BinaryIO | None:
    flag = getattr(os, "O_TMPFILE", None)
    try:
        return open(folder, "r+b", opener=lambda name, flags: os.open(name, flags | flag, 0o666)) if flag else None
    except OSError:
        return None


def _name(file: BinaryIO, path: Path) -> None:
    try:
        # Only with a descriptor does Python make the call that follows the link. The absolute path overrides it.
        os.link(f"/proc/self/fd/{file.fileno()}", path, src_dir_fd=file.fileno())
    except OSError:
        file.seek(0)
        with path.open("xb") as copy:
            shutil.copyfileobj(file, copy)
            copy.flush()
            with if_supported():
                os.fsync(copy.fileno())
