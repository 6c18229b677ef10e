"""The exact derivative of the iterations that ran."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ctv_torch.backends.base import Backend
from ctv_torch.inputs.modes import needs_plain_operations
from ctv_torch.methods.base import Method, State
from ctv_torch.problem.energy import Energy

#: Autograd keeps about this many times more of an iteration than a checkpoint does.
_TAPE_TO_STATE = 6

#: A method, its rows of step sizes, and the samples that it moves, or None for all.
Stretch = tuple[Method, Tensor, np.ndarray | None]


def by_autograd(state: State, stretches: Sequence[Stretch]) -> State:
    """Run each stretch in turn with tensor operations. Autograd keeps only some states, and recomputes the rest."""
    length = max(math.isqrt(sum([len(sizes) for _, sizes, _ in stretches]) // _TAPE_TO_STATE), 1)
    # The compiler chooses for itself what to keep, and can't trace an adjoint by autograd inside a checkpoint.
    plain = needs_plain_operations() or torch.compiler.is_compiling()
    for method, sizes, active in stretches:
        new = state
        for rows in [sizes] if plain else sizes.split(length):
            new = method.run(new, rows) if plain else _checkpointed(method, new, rows)
        state = new if active is None else new.where(active, state)
    return state


def by_kernels(method: Method, sizes: Tensor, backend: Backend) -> Tensor:
    """The image after one iteration for each row of `sizes`, with the back end's own backward pass."""
    return _KernelIterations.apply(method, backend, sizes, *inputs_of(method.energy))


def connected(image: Tensor, energy: Energy) -> Tensor:
    """`image`, in which autograd finds the data and the weights even if no iteration has used them."""
    return image + sum([0 * x.sum().real for x in (energy.data, *[penalty.weight for penalty in energy.penalties])])


def pull_back(function: Callable[..., Tensor], inputs: Sequence[Tensor], gradient: Tensor) -> Sequence[Tensor]:
    """The gradients of `function` by its inputs, as functions of those and of `gradient` that autograd can see."""
    return torch.func.vjp(function, *inputs)[1](gradient)


def inputs_of(energy: Energy) -> tuple[Tensor, ...]:
    """The tensors that `with_inputs` replaces."""
    return energy.data, energy.penalties[0].weight, *energy.operators[0]._tensors()


def with_inputs(energy: Energy, data: Tensor, weight: Tensor, *operator_tensors: Tensor) -> Energy:
    """An energy with one penalty on one operator, with these tensors in place of its own."""
    penalty = energy.penalties[0].mapped(lambda _: weight, lambda operator: operator._with_tensors(*operator_tensors))
    return replace(energy, data=data, penalties=(penalty,))


def _checkpointed(method: Method, state: State, sizes: Tensor) -> State:
    empty = state.with_tensors([sizes.new_empty(0)] * len(state.tensors()))

    def run(rows: Tensor, *tensors: Tensor) -> tuple[Tensor, ...]:
        return method.run(empty.with_tensors(tensors), rows).tensors()

    return state.with_tensors(checkpoint(run, sizes, *state.tensors(), use_reentrant=False, preserve_rng_state=False))


class _KernelIterations(torch.autograd.Function):
    """Its `tensors` are the arguments of `with_inputs`."""

    @staticmethod
    def forward(ctx: Any, method: Method, backend: Backend, sizes: Tensor, *tensors: Tensor) -> Tensor:
        ctx.save_for_backward(sizes, *tensors)
        ctx.kind, ctx.energy, ctx.backend = type(method), method.energy, backend
        return backend.iterate(ctx.kind(with_inputs(ctx.energy, *tensors)), sizes, whole_state=False).image

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        sizes, *tensors = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative is wanted, and the kernels have none.

            def plain(sizes: Tensor, *tensors: Tensor) -> Tensor:
                method = ctx.kind(with_inputs(ctx.energy, *tensors))
                return method.run(method.start(), sizes).image

            return None, None, *pull_back(plain, (sizes, *tensors), gradient)
        method, learns_steps = ctx.kind(with_inputs(ctx.energy, *tensors)), ctx.needs_input_grad[2]
        wanted = learns_steps or any(ctx.needs_input_grad[5:])
        by_data, by_weight, by_steps, *by_color = ctx.backend.unrolled_gradients(method, sizes, gradient, wanted)
        by_sizes = pull_back(method.recurrence, (sizes,), by_steps)[0] if learns_steps else None
        return None, None, by_sizes, by_data, by_weight, *by_color[: len(tensors) - 2]
