"""The pieces of `backends.pieces`, and their backward passes, as calls of the planar kernels."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.cpu import library, records, threads
from ctv_torch.backends.cpu.channel_levels import Levels, find_levels
from ctv_torch.backends.cpu.variant import planar_variant
from ctv_torch.inputs.checks import extremes
from ctv_torch.norms.table import NORM_TABLE
from ctv_torch.pixelwise.functions import function_named

#: A thread claims about this many pixels at a time, and sums as many in the data's own precision.
_BLOCK_PIXELS = 4096
#: Below this many values, waking other threads costs more than it saves.
_LEAST_PARALLEL_VALUES = 20_000


class _Planes:
    """The planes of `like`, whose last axes are `space`. A weight is shaped by `batch_weight`."""

    def __init__(
        self,
        like: Tensor,
        space: Sequence[int],
        weight: Tensor | None,
        norm: str,
        function: str,
        parameter: float,
        spacing: Sequence[float],
    ) -> None:
        formulas = NORM_TABLE[norm]._formulas or NORM_TABLE[norm]._channel_formulas
        assert formulas is not None
        (samples, channels), pixels = like.shape[:2], math.prod(space)
        self._like, self._space, self._weight = like, tuple(space), weight
        is_map = weight is not None and weight.shape[2:].numel() > 1
        self._check(formulas.takes(channels, len(spacing)), weight)
        self.variant = planar_variant(
            formulas,
            function_named(function),
            channels,
            len(spacing),
            is_map,
            like.dtype.to_real().itemsize,
            like.is_complex(),
        )
        self.groups = channels if self.variant.channels == 1 else 1
        #: A weight and a step for each plane, as `(B, groups)`.
        self.numbers = np.ones((samples, self.groups), records.PLANAR_NUMBERS)
        if weight is not None and not is_map:
            self.numbers["weight"] = weight.detach().reshape(-1, 1).resolve_neg().numpy()
        rows, block_rows = pixels // space[-1], max(_BLOCK_PIXELS // space[-1], 1)
        self._blocks = -(-rows // block_rows)
        self._fields: dict[str, float] = {
            **{"tasks": samples * self.groups * self._blocks, "blocks": self._blocks, "block_rows": block_rows},
            **{"rows": rows, "width": space[-1], "pixels": pixels, "channels": channels // self.groups},
            **{"groups": self.groups, "parameter": parameter, "numbers": self.numbers.ctypes.data},
            **{f"size_{axis}": size for axis, size in enumerate([*space[:-1], 1, 1, 1][: records.MOST_AXES - 1])},
            **{f"inverse_spacing_{axis}": 1 / distance for axis, distance in enumerate(spacing[: records.MOST_AXES])},
        }

    def run(self, kernel: str, **buffers: Tensor) -> np.ndarray:
        """Run a kernel, and return its sums as `(B, groups, 2)`. What it stores to must be contiguous."""
        if self.variant.weight_map and self._weight is not None:
            buffers["weight"] = self._weight
        held = {name: x.resolve_conj().resolve_neg().contiguous() for name, x in buffers.items()}
        maps = held.get("weight", held.get("by_result", self._like))
        job, sums = np.zeros(1, records.PLANAR_JOB), np.zeros((*self.numbers.shape, self._blocks, 2))
        addresses = {name: x.data_ptr() for name, x in held.items()} | {"sums": sums.ctypes.data}
        for name, value in (self._fields | addresses).items():
            job[name] = value
        job["map_stride"] = self._fields["pixels"] * self.variant.itemsize * (len(maps) > 1)
        address = library.planar_address(kernel, self.variant)
        threads.run(address, job.ctypes.data, parallel=self._like.numel() >= _LEAST_PARALLEL_VALUES)
        return sums.sum(2)

    def fitting(self, tensor: Tensor, *between: int) -> Tensor:
        """`tensor`, if it has the axes `between` after the channels. The kernels work on raw memory."""
        if tensor.shape != (*self._like.shape[:2], *between, *self._space) or not tensor.is_cpu:
            raise ValueError(f"A tensor of shape {tuple(tensor.shape)} doesn't go with {tuple(self._like.shape)}.")
        return tensor.to(self._like.dtype)

    def new(self, *between: int) -> Tensor:
        """An uninitialised image or Jacobians."""
        return self._like.new_empty(*self._like.shape[:2], *between, *self._space)

    def pixel_buffer(self) -> Tensor:
        """Uninitialised real numbers, `(B, groups, *space)`."""
        return self._like.new_empty(*self.numbers.shape, *self._space, dtype=self._like.dtype.to_real())

    def pull_back(self, kernel: str, **buffers: Tensor) -> tuple[Tensor, Tensor, np.ndarray]:
        """Run a backward pass of the prox: the gradients by the point and the weight, and the kernel's sums."""
        assert self._weight is not None
        by_point, maps = (
            self.new(self.variant.entries),
            {"by_weight": self.pixel_buffer()} if self.variant.weight_map else {},
        )
        sums = self.run(kernel, result=by_point, **buffers, **maps)
        by_weight = maps["by_weight"] if maps else self.per_sample(sums[..., 0], self._weight)
        return by_point, by_weight.sum_to_size(self._weight.shape), sums

    @staticmethod
    def per_sample(sums: np.ndarray, like: Tensor) -> Tensor:
        """The gradient by `like`, which has one number for all samples or for each, from the planes' `(B, groups)`."""
        return like.new_tensor(sums.sum(1) if len(like) > 1 else sums.sum()).reshape(like.shape)

    def _check(self, has_formula: bool, weight: Tensor | None) -> None:
        like, real = self._like, self._like.dtype.to_real()
        fits = weight is None or (
            weight.is_cpu
            and weight.dtype == real
            and weight.shape[:2] in ((1, 1), (len(like), 1))
            and (weight.shape[2:] == self._space or weight.shape[2:].numel() == 1)
        )
        if not (has_formula and fits and like.is_cpu and like.numel() and real in (torch.float32, torch.float64)):
            raise ValueError(
                f"The fused kernels can't take {like.dtype} {tuple(like.shape)} with this norm and weight."
            )


def _projecting(a: Tensor, radius: Tensor, norm: str) -> _Planes:
    return _Planes(a, a.shape[3:], radius.squeeze(1), norm, "WeightedNorm", 0.0, (1.0,) * a.shape[2])


def project(tensors: list[Tensor], norm: str) -> list[Tensor]:
    """`Norm.project` of `(a, radius)`."""
    a, planes = tensors[0].contiguous(), _projecting(*tensors, norm)  # type: ignore[call-arg]
    if not NORM_TABLE[norm]._local:
        _clamp_at_levels(planes, a)
    planes.run("project", point=a, result=(result := planes.new(a.shape[2])))
    return [result]


def project_backward(tensors: list[Tensor], gradients: list[Tensor], norm: str) -> list[Tensor]:
    """The gradients by `a` and the radius."""
    a, radius = tensors[0].contiguous(), tensors[1]
    planes = _projecting(a, radius, norm)
    levels = None if NORM_TABLE[norm]._local else _clamp_at_levels(planes, a)
    by_a, by_radius, sums = planes.pull_back(
        "reverse_project", point=a, by_result=planes.fitting(gradients[0], a.shape[2])
    )
    if levels is None:
        return [by_a, by_radius.unsqueeze(1)]
    planes.numbers["step"], by_radii = levels.pull_back(sums[..., 0])
    planes.run("add_radial", point=a, result=by_a)
    return [by_a, planes.per_sample(by_radii[:, None], radius)]


def _clamp_at_levels(planes: _Planes, a: Tensor) -> Levels:
    """Give each channel the weight at which it is clamped by the projection for a `_dpc` norm."""
    low, high = extremes(a)
    peaks, radii = np.maximum(-low.numpy(), high.numpy()).astype(float), planes.numbers["weight"][:, 0].copy()
    scales = planes.numbers["step"] = np.ldexp(1.0, np.clip(-np.frexp(peaks)[1], -120, 120))[:, None]

    def excess(levels: np.ndarray) -> np.ndarray:
        planes.numbers["weight"] = np.minimum(levels, records.LARGEST_WEIGHT)
        return planes.run("measure_excess", point=a)

    found = find_levels(excess, radii * scales[:, 0], np.ones(planes.numbers.shape), planes.variant.itemsize)
    planes.numbers["weight"] = np.where(found.inside[:, None], radii[:, None], found.levels / scales)
    return found


def measure(tensors: list[Tensor], *penalty: object) -> list[Tensor]:
    """The penalty's function of the gradient of `(image,)` at a weight of one, as `(B, 1, *space)`."""
    planes = _differencing(tensors[0], None, *penalty)
    planes.run("measure", image=tensors[0], result=(result := planes.pixel_buffer()))
    return [result.sum(1, keepdim=True) if planes.groups > 1 else result]


def measure_backward(tensors: list[Tensor], gradients: list[Tensor], *penalty: object) -> list[Tensor]:
    """The gradient by the image."""
    image, planes = tensors[0], _differencing(tensors[0], None, *penalty)
    factors = gradients[0].to(image.dtype.to_real()).expand(len(image), 1, *image.shape[2:])
    planes.run("reverse_measure", image=image, by_result=factors, result=(flux := planes.new(image.ndim - 2)))
    return [_adjoint(planes, flux)]


def ascend(tensors: list[Tensor], *penalty: object) -> list[Tensor]:
    """From `(dual, ahead, step, weight)` to the next dual variable and `Kᵀ` of it."""
    planes, buffers = _ascending(tensors, *penalty)
    planes.run("ascend", result=(dual := planes.new(planes.variant.entries)), **buffers)
    planes.numbers["step"] = 1
    return [dual, _adjoint(planes, dual)]


def ascend_backward(tensors: list[Tensor], gradients: list[Tensor], *penalty: object) -> list[Tensor]:
    """The gradients by all four."""
    planes, buffers = _ascending(tensors, *penalty)
    buffers |= {
        "by_result": planes.fitting(gradients[0], planes.variant.entries),
        "by_adjoint": planes.fitting(gradients[1]),
    }
    by_dual, by_weight, sums = planes.pull_back("reverse_ascend", **buffers)
    return [by_dual, _adjoint(planes, by_dual), planes.per_sample(sums[..., 1], tensors[2]), by_weight]


def _differencing(image: Tensor, weight: Tensor | None, *penalty: object) -> _Planes:
    planes = _Planes(image, image.shape[2:], weight, *penalty)  # type: ignore[arg-type]
    if not planes.variant.entries == image.ndim - 2 <= records.MOST_AXES:
        raise ValueError(f"The fused kernels need a spacing for each spatial axis of {tuple(image.shape)}.")
    return planes


def _ascending(tensors: list[Tensor], *penalty: object) -> tuple[_Planes, dict[str, Tensor]]:
    dual, ahead, step, weight = tensors
    planes = _differencing(ahead, weight, *penalty)
    planes.numbers["step"] = step.detach().reshape(-1, 1).numpy()
    return planes, {"point": planes.fitting(dual, planes.variant.entries), "image": ahead}


def _adjoint(planes: _Planes, jacobians: Tensor) -> Tensor:
    planes.run("adjoint", point=jacobians, result=(result := planes.new()))
    return result
