"""The recurrence and its backward passes as PyTorch operators, which `torch.compile` can place in a graph.

`torch.library.custom_op` would import the compiler on its first call, which takes longer than importing PyTorch.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ctv_torch.methods.base import Start
from ctv_torch.operators.grid import Gradient
from ctv_torch.pixelwise.functions import WeightedNorm
from ctv_torch.pixelwise.projections import PIXEL_NORMS

if TYPE_CHECKING:
    from ctv_torch.backends.cpu.batch import Batch

_PROBLEM = (
    "Tensor data, Tensor weight, Tensor steps, str norm, str function, float parameter, str form, float[] spacing"
)
_library = torch.library.Library("ctv", "DEF")


def _checked(
    data: Tensor,
    weight: Tensor,
    steps: Tensor,
    norm: str,
    function: str,
    parameter: float,
    form: str,
    spacing: Sequence[float],
) -> tuple["Batch", np.ndarray]:
    """The batch and its steps. The kernels work on raw memory, so all that they assume is checked here."""
    from ctv_torch.backends.cpu.batch import Batch, Weighted
    from ctv_torch.backends.cpu.variant import KernelPenalty

    space, formulas = data.shape[2:], PIXEL_NORMS.get(norm)
    fits = formulas and (len(space) == 2 or (len(space) == 3 and (data.shape[1] == 1 or not formulas.two_derivatives)))
    if not (formulas and fits and len(spacing) == len(space)):
        raise ValueError(f"The fused kernels can't take data {data.shape} with norm {norm!r} and spacing {spacing}.")
    fits = weight.shape[:2] in ((1, 1), (len(data), 1)) and weight.shape[2:] in ((1,) * len(space), space)
    if not (fits and data.numel() and data.dtype == weight.dtype and data.dtype in (torch.float32, torch.float64)):
        raise ValueError(
            f"The fused kernels can't take data {data.shape} with a weight {weight.shape}, or their dtypes."
        )
    functions = {kind.__name__: kind for kind in [*WeightedNorm.__subclasses__(), WeightedNorm]}
    entries = Gradient(spatial_dims=len(space))._stencil.entries
    code = KernelPenalty(formulas, functions[function], entries, (), weight.shape[2:].numel() > 1)
    return Batch(
        data.detach(), [Weighted(code, weight.detach(), parameter)], form, tuple(spacing)
    ), steps.detach().numpy()


def _iterated(problem: Sequence[Any], whole: bool) -> Start:
    from ctv_torch.backends.cpu.forward import Iteration

    batch, steps = _checked(*problem)
    return Iteration(batch).result(whole, steps)


def _iterate(*problem: Any) -> Tensor:
    return _iterated(problem, whole=False).image


def _iterate_fake(data: Tensor, *_: object) -> Tensor:
    return torch.empty_like(data)


def _iterate_with_dual(*problem: Any) -> tuple[Tensor, Tensor]:
    image, (dual,), _ = _iterated(problem, whole=True)
    return image, dual


def _iterate_with_dual_fake(data: Tensor, *_: object) -> tuple[Tensor, Tensor]:
    return torch.empty_like(data), data.new_empty(*data.shape[:2], data.ndim - 2, *data.shape[2:])


def _unrolled_backward(*arguments: Any) -> tuple[Tensor, Tensor, Tensor]:
    from ctv_torch.backends.cpu import backward

    *problem, gradient, step_gradients = arguments
    by_data, by_weight, by_steps = backward.unrolled(*_checked(*problem), gradient, step_gradients)
    return by_data, by_weight, by_steps.to(problem[2].dtype)


def _unrolled_backward_fake(data: Tensor, weight: Tensor, steps: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
    return torch.empty_like(data), weight.new_empty(weight.shape), steps.new_empty(steps.shape)


def _implicit_backward(*arguments: Any) -> tuple[Tensor, Tensor]:
    from ctv_torch.backends.cpu import backward

    *problem, image, dual, gradient = arguments
    return backward.implicit(*_checked(*problem), Start(image, (dual,)), gradient)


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
