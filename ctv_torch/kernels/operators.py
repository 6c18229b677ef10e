"""The fused kernels as PyTorch operators, which `torch.compile` can place in a graph.

`torch.library.custom_op` would import the compiler on its first call, which takes longer than importing PyTorch.
The kernels are imported on first use too, so that GPU users never load LLVM.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ctv_torch.kernels.names import has_kernel

if TYPE_CHECKING:
    from ctv_torch.kernels.batch import Batch

_PROBLEM = "Tensor data, Tensor weight, Tensor steps, str norm, str form, float[] spacing"
_library = torch.library.Library("ctv", "DEF")


def _batch(data: Tensor, weight: Tensor, norm: str, form: str, spacing: Sequence[float]) -> "Batch":
    """Check what the kernels take on trust, since they work on raw memory."""
    from ctv_torch.kernels.batch import Batch

    space = data.shape[2:]
    if len(spacing) != len(space) or not has_kernel(norm, len(space), data.shape[1]):
        raise ValueError(f"The fused kernels can't take data {data.shape} with norm {norm!r} and spacing {spacing}.")
    fits = weight.shape[:2] in ((1, 1), (len(data), 1)) and weight.shape[2:] in ((1,) * len(space), space)
    if not (fits and data.numel() and data.dtype == weight.dtype and data.dtype in (torch.float32, torch.float64)):
        raise ValueError(
            f"The fused kernels can't take data {data.shape} with a weight {weight.shape}, or their dtypes."
        )
    return Batch(data.detach(), weight.detach(), norm, form, tuple(spacing))


def _iterate(data: Tensor, weight: Tensor, steps: Tensor, norm: str, form: str, spacing: Sequence[float]) -> Tensor:
    from ctv_torch.kernels.forward import Iteration

    return Iteration(_batch(data, weight, norm, form, spacing)).result(False, steps.detach().numpy())[0]


def _iterate_fake(data: Tensor, *_: object) -> Tensor:
    return torch.empty_like(data)


def _iterate_with_dual(
    data: Tensor, weight: Tensor, steps: Tensor, norm: str, form: str, spacing: Sequence[float]
) -> tuple[Tensor, Tensor | None]:
    from ctv_torch.kernels.forward import Iteration

    return Iteration(_batch(data, weight, norm, form, spacing)).result(True, steps.detach().numpy())


def _iterate_with_dual_fake(data: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return torch.empty_like(data), data.new_empty(*data.shape[:2], data.ndim - 2, *data.shape[2:])


def _unrolled_backward(
    data: Tensor,
    weight: Tensor,
    steps: Tensor,
    norm: str,
    form: str,
    spacing: Sequence[float],
    gradient: Tensor,
    step_gradients: bool,
) -> tuple[Tensor, Tensor, Tensor]:
    from ctv_torch.kernels import backward

    batch = _batch(data, weight, norm, form, spacing)
    by_data, by_weight, by_steps = backward.unrolled(batch, steps.detach().numpy(), gradient, step_gradients)
    return by_data, by_weight, by_steps.to(steps.dtype)


def _unrolled_backward_fake(data: Tensor, weight: Tensor, steps: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    return torch.empty_like(data), weight.new_empty(weight.shape), steps.new_empty(steps.shape)


def _implicit_backward(
    data: Tensor,
    weight: Tensor,
    steps: Tensor,
    norm: str,
    form: str,
    spacing: Sequence[float],
    image: Tensor,
    dual: Tensor,
    gradient: Tensor,
) -> tuple[Tensor, Tensor]:
    from ctv_torch.kernels import backward

    return backward.implicit(_batch(data, weight, norm, form, spacing), (image, dual), steps.detach().numpy(), gradient)


def _implicit_backward_fake(data: Tensor, weight: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return torch.empty_like(data), weight.new_empty(weight.shape)


for _name, _more, _results, _kernel, _fake in (
    ("iterate", "", "Tensor", _iterate, _iterate_fake),
    ("iterate_with_dual", "", "(Tensor, Tensor)", _iterate_with_dual, _iterate_with_dual_fake),
    (
        "unrolled_backward",
        ", Tensor gradient, bool step_gradients",
        "(Tensor, Tensor, Tensor)",
        _unrolled_backward,
        _unrolled_backward_fake,
    ),
    (
        "implicit_backward",
        ", Tensor image, Tensor dual, Tensor gradient",
        "(Tensor, Tensor)",
        _implicit_backward,
        _implicit_backward_fake,
    ),
):
    _library.define(f"{_name}({_PROBLEM}{_more}) -> {_results}", tags=(torch.Tag.pt2_compliant_tag,))
    _library.impl(_name, _kernel, "CPU")
    torch.library.register_fake(f"ctv::{_name}", _fake, lib=_library)
