"""How the kernels of nonlocal and structure-tensor operators walk over contiguous tensors.

A pixel has dozens of dual values, each in a plane of its own, and so many streams would evict one another from the
cache. So a thread takes one *chunk*, a piece of a row, through a list of *stages*. Those copy the chunk's planes into
the thread's own scratch memory, work on them there, and copy them back. The dual variable passes through memory once.

The adjoint adds to pixels near the chunk. So consecutive chunks form *bands* that are more than twice as long as it
reaches, and all the even bands run before the odd ones. No sum's order depends on the number of threads.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.cpu import library, threads
from ctv_torch.backends.cpu.host import has_avx512
from ctv_torch.backends.cpu.workspace import aligned_bytes


def record(integers: str, floats: str = "") -> np.dtype:
    """A record with these members."""
    return np.dtype([(name, "i8") for name in integers.split()] + [(name, "f8") for name in floats.split()])


#: One call of `chunk_stages.walk`. Threads count the first two members up. Task k is the band `first_band` + 2k of its
#: sample. The planes in scratch memory are `pitch` values apart. The rows run through all but the last spatial axis.
JOB = record(
    "next_task next_thread tasks sample_tasks first_band band_chunks chunks row_chunks chunk_width "
    "width pixels size_0 size_1 size_2 scratch scratch_bytes pitch stages stage_count"
)
#: One function on a chunk, whose `planes` in scratch memory start at `plane`. `tensor` is what it reads or writes, and
#: has samples that are `stride` values apart. The function says what its table and its other members hold.
STAGE = record("function tensor stride plane planes table entries weights table_stride step rows columns", "parameter")
#: The arguments of a stage's function. The chunk has `count` pixels from `column` on.
ARGUMENTS = ("job", "stage", "scratch", "sample", "row", "column", "count")
MOST_AXES = 4

_SCRATCH_BYTES = 96 << 10
#: No stage has vectors of more values than this, or reads more than one of them beyond its chunk.
WIDEST_VECTOR = 32
#: Below this many values, waking other threads costs more than it saves.
_LEAST_PARALLEL_VALUES = 40_000


class Stage(NamedTuple):
    """A function of this folder with its compile-time `options`, and the members of its `STAGE`.

    A tensor or an array among those stands for its address.
    """

    name: str
    members: dict[str, Any]
    options: tuple[object, ...] = ()


def on_tensor(name: str, tensor: Tensor, plane: int, planes: int, **members: Any) -> Stage:
    """A stage that reads or writes a contiguous `(B or 1, ...)`."""
    stride = tensor.shape[1:].numel() * (len(tensor) > 1)
    return Stage(name, {"tensor": tensor, "stride": stride, "plane": plane, "planes": planes, **members})


def walk(
    stages: Sequence[Stage], like: Tensor, space: Sequence[int], planes: int, reach: int = 0, margin: int = 0
) -> None:
    """Run the stages on every chunk of the samples of `like`, whose dtype they take.

    They use `planes` of scratch memory, with `margin` more values in each than a chunk has. They may add to pixels
    whose flat position is `reach` away.
    """
    itemsize, width, pixels = like.element_size(), space[-1], math.prod(space)
    row_chunks = -(-width // max(_SCRATCH_BYTES // (planes * itemsize), WIDEST_VECTOR))
    chunk_width = -(-width // (row_chunks * WIDEST_VECTOR)) * WIDEST_VECTOR
    row_chunks = -(-width // chunk_width)
    band_chunks = (2 * reach // width + 1) * row_chunks if pixels > width else 2 * reach // chunk_width + 1
    # An odd number of cache lines keeps the planes out of each other's sets.
    pitch = (((chunk_width + margin + WIDEST_VECTOR) * itemsize // 64 + 1) | 1) * 64 // itemsize
    parallel = len(like) * pixels * planes >= _LEAST_PARALLEL_VALUES
    scratch = aligned_bytes((torch.get_num_threads() if parallel else 1) * planes * pitch * itemsize)
    scratch[:] = 0
    table, job, chunks = np.zeros(len(stages), STAGE), np.zeros(1, JOB), pixels // width * row_chunks
    for row, (name, members, options) in zip(table, stages, strict=True):
        _fill(row, function=_function(name, itemsize, *options), **members)
    _fill(job, band_chunks=band_chunks, chunks=chunks, row_chunks=row_chunks, chunk_width=chunk_width, width=width)
    _fill(job, pixels=pixels, scratch=scratch, scratch_bytes=planes * pitch * itemsize, pitch=pitch)
    _fill(job, stages=table, stage_count=len(table))
    _fill(job, **{f"size_{axis}": size for axis, size in enumerate([*[1] * (MOST_AXES - len(space)), *space[:-1]])})
    for first in range(2):
        if bands := (-(-chunks // band_chunks) + 1 - first) // 2:
            _fill(job, next_task=0, next_thread=0, tasks=len(like) * bands, sample_tasks=bands, first_band=first)
            threads.run(walker(), job.ctypes.data, parallel)


def walker() -> int:
    """The address of the kernel that calls the stages."""
    return library.routine_address("chunk_stages.walk", 1, 8, 1)


def _function(name: str, itemsize: int, *options: object) -> int:
    # A formula is a long chain of dependent instructions, which working on two registers hides.
    vector_bytes = (64 if has_avx512() else 32) * (2 if options else 1)
    return library.routine_address(name, len(ARGUMENTS), itemsize, vector_bytes // itemsize, *options)


def _fill(target: Any, **members: Any) -> None:
    for name, x in members.items():
        target[name] = x.data_ptr() if isinstance(x, Tensor) else x.ctypes.data if isinstance(x, np.ndarray) else x
