"""A fixed number of iterations, with the exact derivative of those iterations."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ctv_torch.inputs.modes import needs_plain_operations, wants_gradients
from ctv_torch.kernels import operators  # noqa: F401  It registers torch.ops.ctv.
from ctv_torch.solvers.backends import kernel_arguments
from ctv_torch.solvers.energy import Energy
from ctv_torch.solvers.steps import Solver, State

# Autograd keeps about this many times more of an iteration than a checkpoint does.
_TAPE_TO_STATE = 6


def unroll(
    energy: Energy, solver: Solver, sizes: Tensor, fused: bool, start: tuple[Tensor, Tensor] | None = None
) -> Tensor:
    """The image `(B, C, *space)` after one iteration for each row of `sizes`. Only `torch` takes a `start`."""
    if fused:
        return _FusedUnroll.apply(energy.data, energy.weight, sizes, energy, solver)
    state = State.start(energy, start)
    if not len(sizes):  # The result is the start, but autograd should still find its inputs.
        return state.image + 0 * (energy.data + energy.weight + sizes.sum())
    if needs_plain_operations() or not wants_gradients(energy.data, energy.weight, sizes):
        return solver.run(energy, state, sizes).image

    def segment(rows: Tensor, *state: Tensor) -> tuple[Tensor, ...]:
        return tuple(solver.run(energy, State(*state), rows))

    for rows in sizes.split(max(math.isqrt(len(sizes) // _TAPE_TO_STATE), 1)):
        state = State(*checkpoint(segment, rows, *state, use_reentrant=False, preserve_rng_state=False))
    return state.image


def pull_back(function: Callable[..., Tensor], inputs: Sequence[Tensor], gradient: Tensor) -> Sequence[Tensor]:
    """The gradients of `function` by its inputs, as functions of those and of `gradient` that autograd can see."""
    return torch.func.vjp(function, *inputs)[1](gradient)


class _FusedUnroll(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, data: Tensor, weight: Tensor, sizes: Tensor, energy: Energy, solver: Solver) -> Tensor:
        ctx.save_for_backward(data, weight, sizes)
        ctx.norm, ctx.operator, ctx.solver = energy.norm, energy.operator, solver
        return torch.ops.ctv.iterate(data, weight, solver.recurrence(sizes), *kernel_arguments(energy, solver.form))

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        data, weight, sizes = ctx.saved_tensors
        solver = ctx.solver
        if torch.is_grad_enabled():  # A second derivative is wanted, and the kernels have none.

            def plain(data: Tensor, weight: Tensor, sizes: Tensor) -> Tensor:
                return unroll(Energy(data, weight, ctx.norm, ctx.operator), solver, sizes, fused=False)

            return *pull_back(plain, (data, weight, sizes), gradient), None, None
        arguments = kernel_arguments(Energy(data, weight, ctx.norm, ctx.operator), solver.form)
        learns_steps = ctx.needs_input_grad[2]
        by_data, by_weight, by_steps = torch.ops.ctv.unrolled_backward(
            data, weight, solver.recurrence(sizes), *arguments, gradient, learns_steps
        )
        by_sizes = pull_back(solver.recurrence, (sizes,), by_steps)[0] if learns_steps else None
        return by_data, by_weight, by_sizes, None, None
