"""Gradients for the result of a run that stopped on its own progress."""

from collections.abc import Callable
from typing import Protocol, cast

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.base import Run, Segment, per_sample
from ctv_torch.backends.tensors import balanced
from ctv_torch.gradients import fixed_point, symmetric, unrolled
from ctv_torch.inputs.modes import wants_gradients
from ctv_torch.methods.base import Method, Start
from ctv_torch.methods.primal_dual import PrimalDual
from ctv_torch.problem.energy import Energy
from ctv_torch.solvers.balancing import Balancing
from ctv_torch.solvers.milestones import Milestones
from ctv_torch.solvers.plan import Choice, Options, choose_linearisation

#: The adjoint of a method that didn't run takes this multiple of its first balance, which suits a converged problem.
SETTLED_BALANCE = 3


class Solved(Protocol):
    """What is needed of a `driver.Group`."""

    energy: Energy
    choice: Choice
    scale: np.ndarray
    start: Start | None
    history: list[Segment]
    run: Run
    balancing: Balancing | Milestones | None

    def advance(self, first: int, stop: int, active: np.ndarray) -> np.ndarray:
        """Iterate further."""


def attach(group: Solved, image: Tensor, iterations: np.ndarray, options: Options) -> Tensor:
    """The run's `image`, which took each sample's `iterations`, with gradients if any are wanted."""
    energy = group.energy
    if not torch.is_grad_enabled() and not wants_gradients():
        return image
    assisted = energy if group.choice.differentiator else group.choice.backend.assisted(energy)
    method = group.choice.method(assisted, per_sample(group.scale, energy.image))
    # The tensors of a user's own parts aren't listed, but they show in the result of a step.
    if not wants_gradients(*energy.tensors()) and not wants_gradients(
        *method.run(method.start(), method.sizes(1)).tensors()
    ):
        return image
    if method.is_exact or options.backward == "unrolled":
        return _replayed(group, method, iterations)
    return image + _implicit(group, method, iterations, options)


def _replayed(group: Solved, method: Method, iterations: np.ndarray) -> Tensor:
    energy, kernels = group.energy, group.choice.differentiator
    if kernels and group.start is None:
        return _by_count(
            iterations,
            lambda samples, count: unrolled.by_kernels(
                type(method)(energy.samples(samples)), method.sizes(count), kernels
            ),
        )
    stretches, done = list[unrolled.Stretch](), 0
    for segment in group.history:
        stepper = method if segment.balance is None else balanced(method, segment)
        stretches.append((stepper, method.sizes(done + len(segment.sizes), done), segment.active))
        done += len(segment.sizes)
    return unrolled.connected(method.result(unrolled.by_autograd(method.start(group.start), stretches)), energy)


def _implicit(group: Solved, method: Method, iterations: np.ndarray, options: Options) -> Tensor:
    # Which regions are exactly flat settles later than the image does, so the run goes on before it is linearised.
    totals = iterations + (np.clip(3 * iterations, 60, 1000) if options.tol > 0 else 0)
    with torch.no_grad():
        for count, total in sorted(set(zip(iterations.tolist(), totals.tolist(), strict=True))):
            group.advance(count, total, iterations == count)
        at = group.run.state()
    energy, kind = method.energy, choose_linearisation(group.energy, type(method))
    if kind is None:

        def perturbation(samples: np.ndarray, total: int) -> Tensor:
            solution = at.image[samples], at.duals[0][samples]
            return symmetric.perturbation(energy.samples(samples), *solution, total, group.choice.differentiator)

        return _by_count(totals, perturbation)
    linearised = cast(PrimalDual, method if group.balancing else kind(energy, per_sample(group.scale, energy.image)))
    first = linearised.first_balance
    if group.balancing:  # Once a run has converged, rounding can drive its balance to where the adjoint hardly moves.
        balance = group.balancing.balance.clip(first / 4, 4 * first)
        linearised, at, factor = linearised.linearisation(at)
        totals = factor * totals
    else:
        balance, at = np.full(len(totals), SETTLED_BALANCE * first), linearised.start(Start(at.image, at.duals))
    return fixed_point.perturbation(linearised.with_balance(per_sample(balance, at.image)), at, totals.tolist())


def _by_count(counts: np.ndarray, compute: Callable[[np.ndarray, int], Tensor]) -> Tensor:
    """Join `compute(samples, count)` for each set of samples that share a count."""
    sets = {count: np.flatnonzero(counts == count) for count in np.unique(counts).tolist()}
    parts = [compute(samples, count) for count, samples in sets.items()]
    return parts[0] if len(parts) == 1 else torch.cat(parts)[np.concatenate(list(sets.values())).argsort()]
