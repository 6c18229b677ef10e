"""Run a kernel on `torch.get_num_threads()` threads.

Where PyTorch uses OpenMP, its own threads run the kernel. They spin for milliseconds after each tensor operation, so
threads of ours would compete with them for the cores. Elsewhere, and after a fork, where an OpenMP team would hang,
a thread pool does.
"""

import ctypes
import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch

from ctv_torch.process import FIRST_PROCESS

Kernel = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
#: Calls the function at an address with the address of a job on a number of threads, and waits. The last is for flags.
Team = Callable[[int, int, int, int], None]
#: Linux's flag for a process that was forked and has run no new program since.
_FORKED_WITHOUT_EXEC = 0x40


def run(kernel: int, job: int, parallel: bool) -> None:
    """Call the function at an address with the address of a job, on this thread or on all."""
    if parallel and torch.get_num_threads() > 1:
        # A team of another size than PyTorch's would make OpenMP end and start threads.
        team(os.getpid())(kernel, job, torch.get_num_threads(), 0)
    else:
        Kernel(kernel)(job)


@functools.cache
def team(process: int) -> Team:
    """The threads for the process with this id."""
    return (None if _was_forked(process) else _openmp()) or _run_in_pool


def _run_in_pool(kernel: int, job: int, threads: int, flags: int) -> None:
    helpers = [_pool(os.getpid(), threads - 1).submit(Kernel(kernel), job) for _ in range(threads - 1)]
    try:
        Kernel(kernel)(job)
    finally:  # The job's memory must outlive every thread that has started on it.
        for helper in helpers:
            if not helper.cancel():
                helper.result()


def _was_forked(process: int) -> bool:
    """This file is imported late, perhaps only in a child, and the package itself may be too."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
    except (OSError, IndexError, ValueError):
        flags = 0
    return process != FIRST_PROCESS or bool(flags & _FORKED_WITHOUT_EXEC)


def _openmp() -> Team | None:
    try:
        parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None
    parallel.argtypes, parallel.restype = (ctypes.c_void_p, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint), None
    return parallel


@functools.lru_cache(maxsize=1)
def _pool(process: int, workers: int) -> ThreadPoolExecutor:
    """A pool for each process, since threads don't survive a fork."""
    return ThreadPoolExecutor(max(workers, 1), thread_name_prefix="ctv")
