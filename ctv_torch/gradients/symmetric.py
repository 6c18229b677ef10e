"""The derivative of the minimiser of plain denoising with one penalty, in memory that doesn't grow with the iterations.

At the minimiser u with dual p, `p = prox(p + σ K u)` and `u = data − Kᵀp`. Replace the prox by its Jacobian there, and
this is a denoising problem whose solution is linear in its data, and symmetric. So the gradient by the data is that
problem's solution for the incoming gradient, and FISTA finds it like any other.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ctv_torch.backends.base import Backend
from ctv_torch.gradients.unrolled import inputs_of, pull_back, with_inputs
from ctv_torch.inputs.modes import needs_plain_operations
from ctv_torch.methods.base import Start, State
from ctv_torch.methods.fista import FISTA
from ctv_torch.pixelwise.safe import inner, variation
from ctv_torch.problem.energy import Energy

_LEAST_ITERATIONS = 20


def applies(energy: Energy) -> bool:
    """Whether this file can differentiate the energy's minimiser."""
    simple = len(energy.operators) == 1 and energy.bounds is None and energy.penalties[0].offset is None
    return simple and energy.is_plain_denoising and energy.is_built_in


def perturbation(energy: Energy, image: Tensor, dual: Tensor, iterations: int, kernels: Backend | None) -> Tensor:
    """Zero, with the derivative of the minimiser `image`, which took `iterations`. `kernels` may find it."""
    iterations = max(iterations, _LEAST_ITERATIONS)
    if needs_plain_operations():
        return _iterated_perturbation(energy, image, dual, iterations)
    return _Perturbation.apply(image, dual, energy, iterations, kernels, *inputs_of(energy))


class _Perturbation(torch.autograd.Function):
    """`_iterated_perturbation`, with a backward pass that keeps no iterations."""

    @staticmethod
    def forward(
        ctx: Any,
        image: Tensor,
        dual: Tensor,
        energy: Energy,
        iterations: int,
        kernels: Backend | None,
        *tensors: Tensor,
    ) -> Tensor:
        ctx.save_for_backward(image, dual, *tensors)
        ctx.energy, ctx.iterations, ctx.kernels = energy, iterations, kernels
        return torch.zeros_like(image)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        image, dual, *tensors = ctx.saved_tensors
        if torch.is_grad_enabled():  # A second derivative is wanted.
            gradients = pull_back(
                lambda *xs: _iterated_perturbation(with_inputs(ctx.energy, *xs), image, dual, ctx.iterations),
                tensors,
                gradient,
            )
        elif ctx.kernels is not None:
            method = FISTA(with_inputs(ctx.energy, *tensors))
            gradients = ctx.kernels.implicit_gradients(
                method, method.sizes(ctx.iterations), Start(image, (dual,)), gradient
            )
        else:
            gradients = _gradients(with_inputs(ctx.energy, *tensors), image, dual, ctx.iterations, gradient)
        return None, None, None, None, None, *gradients[: len(tensors)]


def _solve_linearised(energy: Energy, data: Tensor, prox: Callable[[Tensor], Tensor], sizes: Tensor) -> State:
    penalty = replace(energy.penalties[0], linearised=lambda point, _: prox(point))
    method = FISTA(replace(energy, data=data, penalties=(penalty,)))
    return method.run(method.start(), sizes)


def _gradients(energy: Energy, image: Tensor, dual: Tensor, iterations: int, gradient: Tensor) -> list[Tensor]:
    """By the data, the weight and the operator's tensors."""
    penalty, operator, sizes = energy.penalties[0], energy.operators[0], FISTA(energy).sizes(iterations)
    step = sizes[0, 0]

    def prox(point: Tensor, weight: Tensor) -> Tensor:
        return replace(penalty, weight=weight).conjugate_prox(point, step)

    transposed = torch.func.vjp(prox, dual + step * operator(image), penalty.weight)[1]
    adjoint = _solve_linearised(energy, gradient, lambda point: transposed(point)[0], sizes)
    by_weight = -transposed(adjoint.duals[0] / step + operator(adjoint.image))[1]
    if not operator._tensors():
        return [adjoint.image, by_weight]

    def coupling(*tensors: Tensor) -> Tensor:
        moved = operator._with_tensors(*tensors)
        return -inner(dual, moved(adjoint.image)).sum() - inner(adjoint.duals[0], moved(image)).sum()

    return [adjoint.image, by_weight, *pull_back(coupling, operator._tensors(), torch.ones_like(step))]


def _iterated_perturbation(energy: Energy, image: Tensor, dual: Tensor, iterations: int) -> Tensor:
    """The result of iterating on a perturbation whose value is zero.

    Its derivatives of every order tend to the minimiser's, and any transform can follow them, but autograd has to
    keep each iteration.
    """
    penalty, sizes = energy.penalties[0], FISTA(energy).sizes(iterations).detach()
    step = sizes[0, 0]
    point, data = dual + step * penalty.argument([image]), variation(energy.best_image(energy.adjoint([dual])[0]))
    return _solve_linearised(
        energy, data, lambda shift: variation(penalty.conjugate_prox(point + shift, step)), sizes
    ).image
