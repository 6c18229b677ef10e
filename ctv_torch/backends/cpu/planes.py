"""A tensor's planes, and the calls of planar kernels on them."""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.cpu import library, records, threads
from ctv_torch.backends.cpu.variant import PlanarVariant, planar_variant
from ctv_torch.norms.table import NORM_TABLE
from ctv_torch.pixelwise.functions import function_named

#: A thread claims about this many pixels at a time, and sums as many in the data's own precision.
_BLOCK_PIXELS = 4096
#: Below this many values, waking other threads costs more than it saves.
_LEAST_PARALLEL_VALUES = 20_000
_PLACES = {name: place for place, name in enumerate(records.PLANAR_JOB.names or ())}


class Planes:
    """The planes of `like`, whose last axes are `space`. A weight is shaped by `batch_weight`."""

    def __init__(
        self,
        like: Tensor,
        space: Sequence[int],
        weight: Tensor,
        norm: str,
        function: str,
        parameter: float,
        spacing: Sequence[float],
    ) -> None:
        self._like, self._space, self._weight, self._leading = like, tuple(space), weight, like.shape[:2]
        if not (like.is_cpu and weight.is_cpu and weight.dtype == like.dtype.to_real()):
            raise ValueError(f"The fused kernels can't take {like.dtype} on {like.device} with such a weight.")
        self.variant, self._job, self._sums_shape = _layout(
            self._leading, self._space, like.dtype, weight.shape, norm, function, parameter, tuple(spacing)
        )
        #: A weight and a step for each plane, as `(B, groups)`.
        self.numbers = np.empty(self._sums_shape[:2], records.PLANAR_NUMBERS)
        self.numbers["step"] = 1
        self.numbers["weight"] = 0 if self.variant.weight_map else weight.numpy(force=True).reshape(-1, 1)

    def run(self, kernel: str, **buffers: Tensor) -> np.ndarray:
        """Run a kernel, and return its sums as `(B, groups, 2)`. What it stores to must be contiguous."""
        if self.variant.weight_map:
            buffers["weight"] = self._weight
        job, sums = self._job.copy(), np.empty(self._sums_shape)
        job[_PLACES["sums"]], job[_PLACES["numbers"]] = sums.ctypes.data, self.numbers.ctypes.data
        for name, tensor in buffers.items():
            if tensor.is_conj() or tensor.is_neg() or not tensor.is_contiguous():
                buffers[name] = tensor.resolve_conj().resolve_neg().contiguous()
            job[_PLACES[name]] = buffers[name].data_ptr()
        address = library.planar_address(kernel, self.variant)
        threads.run(address, job.ctypes.data, parallel=self._like.numel() >= _LEAST_PARALLEL_VALUES)
        return sums.sum(2)

    def fitting(self, tensor: Tensor, *between: int) -> Tensor:
        """`tensor`, if it has the axes `between` after the channels. The kernels work on raw memory."""
        if tensor.shape != (*self._leading, *between, *self._space) or not tensor.is_cpu:
            raise ValueError(f"A tensor of shape {tuple(tensor.shape)} doesn't go with {tuple(self._like.shape)}.")
        return tensor.to(self._like.dtype)

    def new(self, *between: int) -> Tensor:
        """An uninitialised image or Jacobians."""
        return self._like.new_empty((*self._leading, *between, *self._space))

    def pixel_buffer(self) -> Tensor:
        """Uninitialised real numbers, `(B, groups, *space)`."""
        return self._weight.new_empty((*self.numbers.shape, *self._space))

    def pull_back(self, kernel: str, **buffers: Tensor) -> tuple[Tensor, Tensor, np.ndarray]:
        """Run a backward pass of the prox: the gradients by the point and the weight, and the kernel's sums."""
        maps = {"by_weight": self.pixel_buffer()} if self.variant.weight_map else {}
        sums = self.run(kernel, result=(by_point := self.new(self.variant.entries)), **buffers, **maps)
        by_weight = (
            maps["by_weight"].sum_to_size(self._weight.shape) if maps else summed_like(sums[..., 0], self._weight)
        )
        return by_point, by_weight, sums


def summed_like(sums: np.ndarray, like: Tensor) -> Tensor:
    """The planes' numbers `(B, groups)`, summed for `like`, which has one number for all samples or one for each."""
    return torch.from_numpy(sums.reshape(like.numel(), -1).sum(1).reshape(like.shape)).to(like.dtype)


@functools.lru_cache(maxsize=256)
def _layout(
    leading: torch.Size,
    space: tuple[int, ...],
    dtype: torch.dtype,
    weight_shape: torch.Size,
    norm: str,
    function: str,
    parameter: float,
    spacing: tuple[float, ...],
) -> tuple[PlanarVariant, np.ndarray, tuple[int, ...]]:
    """The variant, a job without its buffers, as integers, and the shape of its sums."""
    (samples, channels), pixels, real = leading, math.prod(space), dtype.to_real()
    formulas, is_map = NORM_TABLE[norm]._formulas or NORM_TABLE[norm]._channel_formulas, weight_shape[2:].numel() > 1
    fits = weight_shape[:2] in ((1, 1), (samples, 1)) and (weight_shape[2:] == space or not is_map)
    known = real in (torch.float32, torch.float64) and samples * channels * pixels > 0
    if not (fits and known and formulas and formulas.takes(channels, len(spacing))):
        raise ValueError(f"The fused kernels can't take {dtype} {(*leading, *space)} with this norm and weight.")
    variant = planar_variant(
        formulas, function_named(function), channels, len(spacing), is_map, real.itemsize, dtype.is_complex
    )
    groups, rows, block_rows = (
        channels if variant.channels == 1 else 1,
        pixels // space[-1],
        max(_BLOCK_PIXELS // space[-1], 1),
    )
    blocks, job = -(-rows // block_rows), np.zeros(1, records.PLANAR_JOB)
    for name, value in {
        **{"tasks": samples * groups * blocks, "blocks": blocks, "block_rows": block_rows, "rows": rows},
        **{"width": space[-1], "pixels": pixels, "channels": channels // groups, "groups": groups},
        **{"map_stride": pixels * real.itemsize * (weight_shape[0] > 1), "parameter": parameter},
        **{f"size_{axis}": size for axis, size in enumerate([*space[:-1], 1, 1, 1][: records.MOST_AXES - 1])},
        **{f"inverse_spacing_{axis}": 1 / distance for axis, distance in enumerate(spacing[: records.MOST_AXES])},
    }.items():
        job[name] = value
    return variant, job.view(np.int64), (samples, groups, blocks, 2)
