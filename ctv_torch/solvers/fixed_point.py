"""Gradients through any scheme, by autograd on its steps. They reach every tensor that a step uses."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from ctv_torch.inputs.modes import needs_plain_operations
from ctv_torch.norms.safe import variation
from ctv_torch.solvers.schemes import Iterate, where_samples

Step = Callable[[Iterate], Iterate]


def unrolled(state: Iterate, segments: Sequence[Step]) -> Iterate:
    """Apply each of `segments` in turn. Autograd keeps only the states between them, and recomputes the rest."""
    for segment in segments:
        # The compiler chooses for itself what to keep, and can't trace an adjoint by autograd inside a checkpoint.
        if needs_plain_operations() or torch.compiler.is_compiling() or not torch.is_grad_enabled():
            state = segment(state)
        else:
            state = Iterate.of(
                *checkpoint(_flat(segment), *state.flat(), use_reentrant=False, preserve_rng_state=False)
            )
    return state


def perturbation(step: Step, at: Iterate, iterations: Sequence[int]) -> Tensor:
    """Zero, with the derivative of the image at the fixed point `at` of `step`, found in each sample's `iterations`."""
    point, most = [x.detach() for x in at.flat()], max(iterations, default=0)
    counts = torch.tensor(iterations, device=at.image.device)
    if needs_plain_operations():
        change = [torch.zeros_like(x) for x in point]
        for turn in range(most):
            moved = _flat(step)(*[x + dx for x, dx in zip(point, change, strict=True)])
            change = [where_samples(counts > turn, variation(x), dx) for x, dx in zip(moved, change, strict=True)]
        return change[0]
    leaves = [x.requires_grad_() for x in point]
    return _Adjoint.apply(leaves, counts, most, *_flat(step)(*leaves))


class _Adjoint(torch.autograd.Function):
    """Iterates the adjoint of one step until it settles, then lets autograd carry that through the step once more."""

    @staticmethod
    def forward(ctx: Any, leaves: list[Tensor], counts: Tensor, most: int, *results: Tensor) -> Tensor:
        ctx.save_for_backward(*results)
        ctx.leaves, ctx.counts, ctx.most = leaves, counts, most
        return torch.zeros_like(results[0])

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        results = ctx.saved_tensors
        adjoint = [gradient, *[torch.zeros_like(x) for x in results[1:]]]
        for turn in range(1, ctx.most):
            image, *others = torch.autograd.grad(
                results, ctx.leaves, adjoint, retain_graph=True, materialize_grads=True
            )
            adjoint = [
                where_samples(ctx.counts > turn, new, old)
                for new, old in zip([image + gradient, *others], adjoint, strict=True)
            ]
        return None, None, None, *adjoint


def _flat(step: Step) -> Callable[..., tuple[Tensor, ...]]:
    return lambda *tensors: step(Iterate.of(*tensors)).flat()
