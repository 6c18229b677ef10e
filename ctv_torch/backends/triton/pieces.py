"""The pieces of `backends.pieces`, and their backward passes, as launches."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ctv_torch.backends.triton.iterations import gradient_buffers, plain_steps
from ctv_torch.backends.triton.planes import Planes


def _without_steps(planes: Planes) -> Tensor:
    return planes.steps(planes.scale.new_zeros(1, 1, 4))[0]


def project(tensors: list[Tensor], norm: str) -> list[Tensor]:
    """`Norm.project` of `(a, radius)`."""
    a, radius = tensors
    planes, result = Planes(a, a.shape[3:], radius.squeeze(1), norm, (1.0,) * a.shape[2]), _new(a)
    planes.launch("project", steps=_without_steps(planes), a=a.contiguous(), result=result)
    return [result]


def project_backward(tensors: list[Tensor], gradients: list[Tensor], norm: str) -> list[Tensor]:
    """The gradients by `a` and the radius."""
    a, radius = tensors
    planes, by_a = Planes(a, a.shape[3:], radius.squeeze(1), norm, (1.0,) * a.shape[2]), _new(a)
    buffers = {"a": a.contiguous(), "gradient": gradients[0].contiguous(), "by_weight": planes.pixel_buffer()}
    planes.launch("reverse_project", steps=_without_steps(planes), by_a=by_a, **buffers)
    return [by_a, planes.weight_gradient(buffers["by_weight"]).unsqueeze(1)]


def _measuring(image: Tensor, norm: str, function: str, parameter: float, spacing: Sequence[float]) -> Planes:
    return Planes(image, image.shape[2:], image.new_ones(1, 1), norm, spacing, function, parameter)


def _pixel_values(image: Tensor, planes: Planes) -> Tensor:
    result = planes.pixel_buffer()
    planes.launch("measure", steps=_without_steps(planes), image=image, result=result)
    return result


def measure(tensors: list[Tensor], *penalty: Any) -> list[Tensor]:
    """For `(image, weight)`: each sample's penalty, `(B,)`."""
    image, weight = tensors[0].contiguous(), tensors[1]
    return [(weight * _pixel_values(image, _measuring(image, *penalty))).flatten(1).sum(1)]


def measure_backward(tensors: list[Tensor], gradients: list[Tensor], *penalty: Any) -> list[Tensor]:
    """The gradients by both."""
    image, weight, planes = tensors[0].contiguous(), tensors[1], _measuring(tensors[0], *penalty)
    factors = gradients[0].reshape(-1, *[1] * (image.ndim - 1))
    gradient = (factors * weight).expand(-1, planes.groups, *planes.space).contiguous()
    flux, result = image.new_empty(*image.shape[:2], len(planes.space), *planes.space), _new(image)
    planes.launch("reverse_measure", steps=_without_steps(planes), image=image, gradient=gradient, flux=flux)
    planes.launch("adjoint", dual=flux, result=result)
    return [result, (factors * _pixel_values(image, planes)).sum_to_size(weight.shape).contiguous()]


def _ascending(
    tensors: list[Tensor], norm: str, function: str, parameter: float, spacing: Sequence[float]
) -> tuple[Planes, dict[str, Tensor]]:
    """The dual variable is of the weight's size, so that sets the scale."""
    dual, ahead, step, weight = tensors
    size = weight.flatten(1).amax(1).maximum(step.flatten() * ahead.abs().flatten(1).amax(1))
    planes = Planes(
        size[:, None, None].expand(-1, ahead.shape[1], 1), ahead.shape[2:], weight, norm, spacing, function, parameter
    )
    return planes, {
        "steps": planes.steps(plain_steps(step.flatten()))[0],
        "dual": planes.scaled(dual),
        "ahead": planes.scaled(ahead),
    }


def ascend(tensors: list[Tensor], *penalty: Any) -> list[Tensor]:
    """From `(dual, ahead, step, weight)` to the next dual variable and `Kᵀ` of it."""
    planes, buffers = _ascending(tensors, *penalty)
    planes.launch("ascend", new_dual=buffers["dual"], **buffers)
    dual, adjoint = planes.scaled(buffers["dual"], -1), _new(tensors[1])
    planes.launch("adjoint", dual=dual, result=adjoint)
    return [dual, adjoint]


def ascend_backward(tensors: list[Tensor], gradients: list[Tensor], *penalty: Any) -> list[Tensor]:
    """The gradients by all four."""
    (planes, buffers), step = _ascending(tensors, *penalty), tensors[2]
    by, sums = gradient_buffers(planes, -gradients[1], buffers["dual"]), planes.sums_buffer()
    by["by_dual"].copy_(gradients[0])
    planes.launch("reverse_ascend", sums=sums, **buffers, **by)
    planes.launch("adjoint", dual=by["flux"], result=by["by_ahead"])
    by_step = (sums[..., 0].sum(1) / planes.scale).reshape(step.shape)
    return [by["by_dual"], by["by_ahead"] * step, by_step, planes.weight_gradient(by["by_weight"])]


def _new(like: Tensor) -> Tensor:
    return like.new_empty(like.shape)
