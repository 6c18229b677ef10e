"""The derivative of any minimiser, as the fixed point of a method's step. It reaches every tensor that a step uses."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from ctv_torch.inputs.modes import needs_plain_operations
from ctv_torch.methods.base import Method, State, where_samples
from ctv_torch.pixelwise.safe import variation


def perturbation(method: Method, at: State, iterations: Sequence[int]) -> Tensor:
    """Zero, with the derivative of the image at the fixed point `at`, found in each sample's `iterations`."""
    point, most, sizes = [x.detach() for x in at.tensors()], max(iterations, default=0), method.sizes(1)[0]
    counts = torch.tensor(iterations, device=at.image.device)

    def step(tensors: Sequence[Tensor]) -> tuple[Tensor, ...]:
        return method.step(at.with_tensors(tensors), sizes).tensors()

    if needs_plain_operations() or torch.compiler.is_compiling():
        change = [torch.zeros_like(x) for x in point]
        for turn in range(most):
            moved = step([x + dx for x, dx in zip(point, change, strict=True)])
            change = [where_samples(counts > turn, variation(x), dx) for x, dx in zip(moved, change, strict=True)]
        return change[0]
    leaves = [x.requires_grad_() for x in point]
    return _Adjoint.apply(leaves, counts, most, *step(leaves))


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
