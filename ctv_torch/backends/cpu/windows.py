"""How the kernels of `ctvnet2` walk over float32 arrays `(B, C, h, w)`, whose rows are contiguous.

A thread copies one *window*, a small square of places, into planes of its own scratch memory. There, a convolution and
the nonlocal mean are both matrix products, and all that lies between them stays in the cache.

A task is one row of windows. A kernel may add to the places just below its window, so all the even rows run before the
odd ones. No sum's order depends on the number of threads.
"""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.cpu import library, threads
from ctv_torch.backends.cpu.chunks import record
from ctv_torch.backends.cpu.host import has_avx512
from ctv_torch.backends.cpu.workspace import aligned_bytes

#: One call of a kernel. Threads count the first two members up. Task k is the row `first_row` + 2k of its sample. The
#: first window starts `offset` places above and left of the image. `operands` is a table of `OPERAND`.
JOB = record("next_task next_thread tasks sample_tasks first_row height width offset dilation scratch operands")
#: An array, or a contiguous matrix of parameters. The strides count values.
OPERAND = record("address sample_stride plane_stride row_stride")
#: The names that kernels know their operands by: arrays, and then parameters.
OPERANDS = (
    *("image", "scale", "response", "seen", "context", "log_radii", "dual", "adjoint"),
    *("filters", "adjoint_filters", "gains", "step", "memory", "own_share", "describe", "describe_context"),
    *(
        f"{layer}{part}"
        for layer in ("read", "spread", "write", "write_groups", "write_pull")
        for part in ("", "_bias")
    ),
)
#: The channels of a folded image.
FOLDED = 12
ITEMSIZE = 4
_LINE = 64 // ITEMSIZE


class Sizes(NamedTuple):
    """What a kernel is compiled for: the settings of a `DualStep`, and the values in a vector of two registers."""

    filters: int
    width: int
    features: int
    group: int
    window: int
    lanes: int = 32 if has_avx512() else 16

    @property
    def side(self) -> int:
        """That of the kernel's windows. Where no patches are compared, any would do."""
        return self.window if self.window > 1 else 8

    @property
    def pitch(self) -> int:
        """The values from plane to plane. An odd number of cache lines keeps them out of each other's sets."""
        return (-(-(self.side**2) // self.lanes) * self.lanes // _LINE | 1) * _LINE

    @property
    def planes(self) -> int:
        """The most planes that a kernel takes."""
        return 9 * (FOLDED + self.width) + 7 * self.filters + self.width + self.features + self.side**2 + 3


def kernels(*sizes: int) -> list[int]:
    """The addresses of the two kernels of `window_kernels` for these `Sizes`, in the order in which they run."""
    key = Sizes(*sizes)
    return [library.routine_address(f"window_kernels.{x}", 1, ITEMSIZE, key.lanes, key) for x in ("read", "ascend")]


def iterate(sizes: Sizes, operands: dict[str, Tensor], offset: int, dilation: int) -> None:
    """Run both kernels on every window of `operands["scale"]`."""
    samples, _, height, width = operands["scale"].shape
    table = np.zeros(len(OPERANDS), OPERAND)
    for operand, x in operands.items():
        table[OPERANDS.index(operand)] = x.data_ptr(), *(*x.stride(), 0, 0)[:3]
    scratch = aligned_bytes(torch.get_num_threads() * sizes.planes * sizes.pitch * ITEMSIZE)
    scratch[:] = 0
    for kernel, first in itertools.product(kernels(*sizes), range(2)):
        rows = (-(-(height + offset) // sizes.side) + 1 - first) // 2
        members = 0, 0, samples * rows, rows, first, height, width, offset, dilation
        job = np.array((*members, scratch.ctypes.data, table.ctypes.data), JOB)
        threads.run(kernel, job.ctypes.data, samples * rows > 1)


def empty(samples: int, planes: int, height: int, width: int) -> Tensor:
    """An array in which the planes of one row lie together, an odd number of cache lines apart."""
    pitch = (-(-width // _LINE) | 1) * _LINE
    values = torch.from_numpy(aligned_bytes(samples * height * planes * pitch * ITEMSIZE).view(np.float32))
    return values.view(samples, height, planes, pitch)[..., :width].transpose(1, 2)
