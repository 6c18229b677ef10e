"""A fixed number of iterations, as layers run them. No tensor's value decides anything."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import torch
from torch import Tensor

from ctv_torch.gradients import fixed_point, symmetric, unrolled
from ctv_torch.inputs.modes import needs_plain_operations, wants_gradients
from ctv_torch.methods.base import Method, Start, State
from ctv_torch.methods.primal_dual import PrimalDual
from ctv_torch.problem.energy import Energy
from ctv_torch.solvers.derivatives import SETTLED_BALANCE
from ctv_torch.solvers.plan import Choice, choose_linearisation


def iterate(energy: Energy, choice: Choice, count: int, learned: Callable[[Tensor], Tensor], backward: str) -> Tensor:
    """The image after `count` iterations, whose step sizes `learned` may change."""
    energy = energy if choice.differentiator is not None else choice.backend.assisted(energy)
    if choice.backend.wants_contiguous:
        energy = replace(energy, data=energy.data.contiguous())
    method = choice.method(energy)
    sizes = learned(method.sizes(count))
    if not _wants_gradients(energy, sizes):
        return method.result(choice.backend.iterate(method, sizes, whole_state=False))
    if backward == "implicit":
        with torch.no_grad():
            constant = choice.method(energy.detach())
            at = choice.backend.iterate(constant, sizes.detach(), whole_state=True)
        return constant.result(at).detach() + _perturbation(method, choice, at, count)
    if choice.differentiator is not None:
        return unrolled.by_kernels(method, sizes, choice.differentiator)
    image = method.result(unrolled.by_autograd(method.start(), [(method, sizes, None)]))
    return image if count else unrolled.connected(image, energy) + sizes.sum()


def state_after(energy: Energy, choice: Choice, count: int) -> State:
    """The whole state after `count` iterations, with their exact derivative."""
    method = choice.method(choice.backend.assisted(energy))
    sizes = method.sizes(count)
    if _wants_gradients(energy, sizes):
        return unrolled.by_autograd(method.start(), [(method, sizes, None)])
    return choice.backend.iterate(method, sizes, whole_state=True)


def _wants_gradients(energy: Energy, sizes: Tensor) -> bool:
    """The tensors of a user's own parts aren't listed, so they might."""
    unlisted = not energy.is_built_in and (torch.is_grad_enabled() or needs_plain_operations())
    return unlisted or wants_gradients(sizes, *energy.tensors())


def _perturbation(method: Method, choice: Choice, at: State, count: int) -> Tensor:
    energy, kind = method.energy, choose_linearisation(method.energy, choice.method)
    if kind is None:
        return symmetric.perturbation(energy, at.image, at.duals[0], count, choice.differentiator)
    if not method.period:
        other = cast(PrimalDual, kind(energy))
        other.balance = SETTLED_BALANCE * other.balance
        method, at = other, other.start(Start(at.image, at.duals))
    return fixed_point.perturbation(method, at, [count] * len(energy.data))
