"""Kernels that stand in for a piece of a tensor computation, each as a PyTorch operator with a backward pass.

    project   a norm's projection
    measure   a penalty's function of the gradient
    ascend    the dual variable's half of an iteration, and the adjoint of its result

`torch.library.custom_op` would import the compiler on its first call, which takes longer than importing PyTorch.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ctv_torch.norms.base import Norm
from ctv_torch.regularizers.penalty import Penalty

_PENALTY = "str norm, str function, float parameter, float[] spacing"


def define(library: torch.library.Library, schema: str, kernel: Callable, fake: Callable) -> None:
    """Add an operator for any device."""
    name = library.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
    library.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"{library.ns}::{name}", fake, lib=library)


def define_pieces(library: torch.library.Library, kernels: Callable[[], ModuleType]) -> None:
    """Add the six operators. `kernels` imports, on first use, a module that has a function for each."""

    def calling(name: str) -> Callable[..., list[Tensor]]:
        function = functools.cache(lambda: getattr(kernels(), name))
        return lambda *arguments: function()(*arguments)

    def new(*likes: Tensor) -> list[Tensor]:
        return [like.new_empty(like.shape) for like in likes]

    for name, constants, fake in (
        ("project", "str norm", lambda xs, *_: new(xs[0])),
        ("measure", _PENALTY, lambda xs, *_: [xs[1].new_empty(xs[0].shape[0])]),
        ("ascend", _PENALTY, lambda xs, *_: new(*xs[:2])),
    ):
        define(library, f"{name}(Tensor[] tensors, {constants}) -> Tensor[]", calling(name), fake)
        schema = f"{name}_backward(Tensor[] tensors, Tensor[] gradients, {constants}) -> Tensor[]"
        define(library, schema, calling(f"{name}_backward"), lambda xs, *_: new(*xs))


def project(namespace: str, norm: Norm, a: Tensor, radius: Tensor) -> Tensor:
    """`Norm.project`, by the operators of this namespace."""
    return _with_gradients(namespace, "project", lambda *xs: (norm.project(*xs),), (a, radius), norm.name)[0]


def measure(namespace: str, penalty: Penalty, image: Tensor) -> Tensor:
    """For a penalty on the plain gradient: its value for each sample, `(B,)`."""

    def plain(image: Tensor, weight: Tensor) -> tuple[Tensor]:
        return (plain_measure(replace(penalty, weight=weight), image),)

    return _with_gradients(namespace, "measure", plain, (image, penalty.weight), *description(penalty))[0]


def plain_measure(penalty: Penalty, image: Tensor) -> Tensor:
    """The same with tensor operations."""
    return replace(penalty, projection=None).value(penalty.argument([image])).flatten(1).sum(1)


def ascend(namespace: str, penalty: Penalty, dual: Tensor, ahead: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """For a penalty on the plain gradient: the next dual variable, and `Kᵀ` of it. `step` is `(B, 1, ...)`."""

    def plain(dual: Tensor, ahead: Tensor, step: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        return plain_ascend(replace(penalty, weight=weight), dual, ahead, step)

    return _with_gradients(namespace, "ascend", plain, (dual, ahead, step, penalty.weight), *description(penalty))


def plain_ascend(penalty: Penalty, dual: Tensor, ahead: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """The same with tensor operations."""
    step = step.unsqueeze(1)
    dual = replace(penalty, projection=None).conjugate_prox(dual + step * penalty.argument([ahead]), step)
    return dual, penalty.blocks[0].operator.adjoint(dual)


def description(penalty: Penalty) -> tuple[str, str, float, tuple[float, ...]]:
    """The norm, the function, its parameter and the spacing, as the operators take them."""
    stencil = penalty.blocks[0].operator._stencil
    assert stencil is not None
    return penalty.norm.name, penalty.function.__name__, penalty.parameter, stencil.spacing


def _with_gradients(
    namespace: str, name: str, plain: Callable[..., tuple[Tensor, ...]], tensors: Sequence[Tensor], *constants: Any
) -> Any:
    """The results of the operator `name`. `plain` computes the same from the tensors, for second derivatives."""
    return _Piece.apply(namespace, name, plain, constants, *tensors)


class _Piece(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, namespace: str, name: str, plain: Callable, constants: tuple, *tensors: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.save_for_backward(*tensors)
        ctx.namespace, ctx.operator_name, ctx.plain, ctx.constants = namespace, name, plain, constants
        return tuple(getattr(getattr(torch.ops, namespace), name)(list(tensors), *constants))

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():  # A second derivative is wanted, and the kernels have none.
            return None, None, None, None, *torch.func.vjp(ctx.plain, *ctx.saved_tensors)[1](gradients)
        backward = getattr(getattr(torch.ops, ctx.namespace), f"{ctx.operator_name}_backward")
        return None, None, None, None, *backward(list(ctx.saved_tensors), list(gradients), *ctx.constants)
