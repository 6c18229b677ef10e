"""The addresses of compiled functions, from a cache on disk where possible.

Numba's own cache fails in a read-only install, misses changes in other files, and has to import Numba to load. This
one is keyed by the processor and by the source of the kernels and formulas, and is skipped when it can't be used.
"""

import contextlib
import functools
import hashlib
import os
import re
import threading
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm
from platformdirs import user_cache_path

from ctv_torch.backends.cpu.host import processor, target_machine
from ctv_torch.backends.cpu.variant import PlanarVariant, Variant
from ctv_torch.inputs.files import writing

_DIGEST_BYTES = hashlib.sha256().digest_size
_SOURCES = ("backends/cpu", "pixelwise", "fidelities", "regularizers")
_lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # A child must not inherit a compilation that is half done.
    os.register_at_fork(before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release)


@functools.cache
def kernel_address(name: str) -> int:
    """The address of a Numba kernel: "module.function" of this folder, or "function" of `sweeps`."""
    with _lock:
        return _address("kernel_module", name)


@functools.cache
def row_address(name: str, variant: Variant, adjoint: bool, *options: object) -> int:
    """The address of a row function, such as "iterate" or "module.function" of this folder.

    `adjoint` says which cell it works on, and `options` are its arguments.
    """
    with _lock:
        return _address("row_module", name, variant, adjoint, *options)


@functools.cache
def planar_address(name: str, variant: PlanarVariant) -> int:
    """The address of a kernel of `planar_kernels`."""
    with _lock:
        return _address("planar_module", name, variant)


@functools.cache
def routine_address(name: str, arguments: int, itemsize: int, lanes: int, *options: object) -> int:
    """The address of what "module.function" writes into a `routines.Routine`, given `options`."""
    with _lock:
        return _address("routine_module", name, arguments, itemsize, lanes, *options)


@functools.cache
def _address(builder: str, name: str, *key: object) -> int:
    description = re.sub(r" at 0x\w+", "", repr(key))  # A formula is known by its qualified name.
    symbol = f"ctv_{name.replace('.', '_')}_{hashlib.sha256(description.encode()).hexdigest()[:24]}"
    path = _folder() / symbol
    code = _read(path)
    if code is None:
        from ctv_torch.backends.cpu import build

        code = build.object_code(getattr(build, builder)(symbol, name, *key))
        with contextlib.suppress(OSError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            with writing(path, overwrite=True) as file:
                file.write(hashlib.sha256(code).digest() + code)
    _engine().add_object_file(llvm.ObjectFileRef.from_data(code))
    _engine().finalize_object()
    return _engine().get_function_address(symbol)


def _read(path: Path) -> bytes | None:
    """The code in a cache file, unless that is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    code = content[_DIGEST_BYTES:]
    return code if hashlib.sha256(code).digest() == content[:_DIGEST_BYTES] else None


@functools.cache
def _folder() -> Path:
    digest = hashlib.sha256(repr((llvmlite.__version__, llvm.get_process_triple(), processor())).encode())
    package = Path(__file__).parents[2]
    for source in sorted(path for folder in _SOURCES for path in (package / folder).glob("*.py")):
        digest.update(source.read_bytes())
    root = os.environ.get("CTV_CACHE_DIR") or user_cache_path("ctv-torch", appauthor=False)
    return Path(root) / digest.hexdigest()[:24]


@functools.cache
def _engine() -> llvm.ExecutionEngine:
    machine = target_machine()
    return llvm.create_mcjit_compiler(llvm.parse_assembly(""), machine)
