"""The pieces of `backends.pieces`, and their backward passes, as calls of the planar kernels."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.cpu import records
from ctv_torch.backends.cpu.channel_levels import Levels, find_levels
from ctv_torch.backends.cpu.planes import Planes, summed_like
from ctv_torch.inputs.checks import extremes
from ctv_torch.norms.table import NORM_TABLE


def _projecting(a: Tensor, radius: Tensor, norm: str) -> Planes:
    return Planes(a, a.shape[3:], radius.squeeze(1), norm, "WeightedNorm", 0.0, (1.0,) * a.shape[2])


def project(tensors: list[Tensor], norm: str) -> list[Tensor]:
    """`Norm.project` of `(a, radius)`."""
    a, planes = tensors[0].contiguous(), _projecting(tensors[0], tensors[1], norm)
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
    return [by_a, summed_like(by_radii[:, None], radius)]


def _clamp_at_levels(planes: Planes, a: Tensor) -> Levels:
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


def measure(tensors: list[Tensor], *penalty: Any) -> list[Tensor]:
    """For `(image, weight)`: each sample's penalty, `(B,)`."""
    image, weight = tensors
    sums = _differencing(image, weight, *penalty).run("measure", image=image)
    return [torch.from_numpy(sums[..., 0].sum(1)).to(weight.dtype)]


def measure_backward(tensors: list[Tensor], gradients: list[Tensor], *penalty: Any) -> list[Tensor]:
    """The gradients by both."""
    image, planes = tensors[0], _differencing(tensors[0], tensors[1], *penalty)
    planes.numbers["step"] = gradients[0].numpy(force=True)[:, None]
    flux, by_weight, _ = planes.pull_back("reverse_measure", image=image)
    return [_adjoint(planes, flux), by_weight]


def ascend(tensors: list[Tensor], *penalty: Any) -> list[Tensor]:
    """From `(dual, ahead, step, weight)` to the next dual variable and `Kᵀ` of it."""
    planes, buffers = _ascending(tensors, *penalty)
    planes.run("ascend", result=(dual := planes.new(planes.variant.entries)), **buffers)
    planes.numbers["step"] = 1
    return [dual, _adjoint(planes, dual)]


def ascend_backward(tensors: list[Tensor], gradients: list[Tensor], *penalty: Any) -> list[Tensor]:
    """The gradients by all four."""
    planes, buffers = _ascending(tensors, *penalty)
    buffers |= {
        "by_result": planes.fitting(gradients[0], planes.variant.entries),
        "by_adjoint": planes.fitting(gradients[1]),
    }
    by_dual, by_weight, sums = planes.pull_back("reverse_ascend", **buffers)
    return [by_dual, _adjoint(planes, by_dual), summed_like(sums[..., 1], tensors[2]), by_weight]


def _differencing(image: Tensor, weight: Tensor, *penalty: Any) -> Planes:
    planes = Planes(image, image.shape[2:], weight, *penalty)
    if not planes.variant.entries == image.ndim - 2 <= records.MOST_AXES:
        raise ValueError(f"The fused kernels need a spacing for each spatial axis of {tuple(image.shape)}.")
    return planes


def _ascending(tensors: list[Tensor], *penalty: Any) -> tuple[Planes, dict[str, Tensor]]:
    dual, ahead, step, weight = tensors
    planes = _differencing(ahead, weight, *penalty)
    planes.numbers["step"] = step.detach().reshape(-1, 1).numpy()
    return planes, {"point": planes.fitting(dual, planes.variant.entries), "image": ahead}


def _adjoint(planes: Planes, jacobians: Tensor) -> Tensor:
    planes.run("adjoint", point=jacobians, result=(result := planes.new()))
    return result
