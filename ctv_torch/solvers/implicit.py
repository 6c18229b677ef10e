"""The derivative of the minimiser, in memory that doesn't grow with the iterations.

At the minimiser u with dual p, `p = project(p + σ K u)` and `u = data − Kᵀp`. Replace the projection by its
Jacobian there, and this is a denoising problem whose solution is linear in its data, and symmetric. So the gradient
by the data is that problem's solution for the incoming gradient, and FISTA finds it like any other.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ctv_torch.inputs.modes import needs_plain_operations, wants_gradients
from ctv_torch.norms.safe import inner, variation
from ctv_torch.solvers.backends import kernel_arguments
from ctv_torch.solvers.energy import Energy
from ctv_torch.solvers.steps import SOLVERS, Solver, State
from ctv_torch.solvers.unrolled import pull_back

_FISTA = SOLVERS["fista"]
_LEAST_ITERATIONS = 20


def minimise(energy: Energy, solver: Solver, sizes: Tensor, fused: bool) -> Tensor:
    """The image `(B, C, *space)` after one iteration for each row of `sizes`, with the minimiser's derivative."""
    constant, sizes = energy.detach(), sizes.detach()
    if fused:
        steps, arguments = solver.recurrence(sizes), kernel_arguments(energy, solver.form)
        image, dual = torch.ops.ctv.iterate_with_dual(constant.data, constant.weight, steps, *arguments)
    else:
        image, dual, *_ = solver.run(constant, State.start(constant), sizes)
    return attach(energy, image, (image, dual), len(sizes), fused)


def attach(energy: Energy, value: Tensor, solution: tuple[Tensor, Tensor], iterations: int, fused: bool) -> Tensor:
    """`value`, with the derivative at `solution`: an image and a dual variable that took `iterations` to reach."""
    tensors, iterations = (energy.data, energy.weight, *energy.operator._tensors()), max(iterations, _LEAST_ITERATIONS)
    if needs_plain_operations():
        return value + _perturbation(energy, *solution, iterations)
    if not wants_gradients(*tensors):
        return value
    return value + _Perturbation.apply(*solution, energy, iterations, fused, *tensors)


class _Perturbation(torch.autograd.Function):
    """`_perturbation`, with a backward pass that keeps no iterations."""

    @staticmethod
    def forward(
        ctx: Any, image: Tensor, dual: Tensor, energy: Energy, iterations: int, fused: bool, *tensors: Tensor
    ) -> Tensor:
        ctx.save_for_backward(image, dual, *tensors)
        ctx.norm, ctx.operator, ctx.iterations, ctx.fused = energy.norm, energy.operator, iterations, fused
        return torch.zeros_like(image)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        image, dual, *tensors = ctx.saved_tensors

        def energy_of(data: Tensor, weight: Tensor, *others: Tensor) -> Energy:
            return Energy(data, weight, ctx.norm, ctx.operator._with_tensors(*others))

        if torch.is_grad_enabled():  # A second derivative is wanted.
            gradients = pull_back(
                lambda *xs: _perturbation(energy_of(*xs), image, dual, ctx.iterations), tensors, gradient
            )
        elif ctx.fused:
            energy = energy_of(*tensors)
            steps, arguments = (
                _FISTA.recurrence(_FISTA.sizes(energy, ctx.iterations)),
                kernel_arguments(energy, _FISTA.form),
            )
            gradients = torch.ops.ctv.implicit_backward(*tensors, steps, *arguments, image, dual, gradient)
        else:
            gradients = _solve_linearised(energy_of(*tensors), image, dual, ctx.iterations, gradient)
        return None, None, None, None, None, *gradients


def _run_fista(energy: Energy, data: Tensor, project: Callable[[Tensor], Tensor], sizes: Tensor) -> State:
    changed = Energy(data, energy.weight, energy.norm._projecting(lambda a, _: project(a)), energy.operator)
    return _FISTA.run(changed, State.start(changed), sizes)


def _solve_linearised(energy: Energy, image: Tensor, dual: Tensor, iterations: int, gradient: Tensor) -> list[Tensor]:
    """The gradients by the data, the weight and the operator's tensors."""
    operator, sizes = energy.operator, _FISTA.sizes(energy, iterations)
    step = sizes[0, 0]
    _, pull = torch.func.vjp(energy.norm._project, dual + step * operator(image), energy.weight.unsqueeze(1))[:2]
    adjoint = _run_fista(energy, gradient, lambda point: pull(point)[0], sizes)
    by_weight = -pull(adjoint.dual / step + operator(adjoint.image))[1].squeeze(1)
    if not operator._tensors():
        return [adjoint.image, by_weight]

    def coupling(*tensors: Tensor) -> Tensor:
        moved = operator._with_tensors(*tensors)
        return -inner(dual, moved(adjoint.image)).sum() - inner(adjoint.dual, moved(image)).sum()

    return [adjoint.image, by_weight, *pull_back(coupling, operator._tensors(), torch.ones_like(step))]


def _perturbation(energy: Energy, image: Tensor, dual: Tensor, iterations: int) -> Tensor:
    """The result of iterating on a perturbation whose value is zero.

    Its derivatives of every order tend to the minimiser's, and any transform can follow them, but autograd has to
    keep each iteration.
    """
    sizes = _FISTA.sizes(energy, iterations).detach()
    point = dual + sizes[0, 0] * energy.operator(image)
    change = _run_fista(
        energy, variation(energy.target(dual)), lambda shift: variation(energy.project(point + shift)), sizes
    )
    return change.image
