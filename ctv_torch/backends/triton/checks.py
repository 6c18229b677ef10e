"""Before its first use, each set of kernels runs on a small problem on the user's device, beside tensor operations."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ctv_torch.backends import pieces
from ctv_torch.backends.recurrence import denoising
from ctv_torch.methods.fista import FISTA
from ctv_torch.methods.table import METHODS
from ctv_torch.norms.table import get_norm
from ctv_torch.operators.grid import Gradient
from ctv_torch.pixelwise.functions import function_named
from ctv_torch.problem.energy import Energy
from ctv_torch.problem.tables import FIDELITIES
from ctv_torch.regularizers.penalty import Block, Penalty

#: More pixels than one program has, in sizes that nothing divides.
_SPACES = {1: (131,), 2: (11, 13), 3: (3, 7, 7), 4: (3, 3, 3, 5)}
_TOLERANCE, _ITERATIONS, _NAMESPACE = 2e-3, 2, "ctv_triton"
#: The results of the kernels, and those of tensor operations.
Pair = tuple[Sequence[Tensor], Sequence[Tensor]]


class Job(NamedTuple):
    """What selects a set of kernels. `name` is "project", "measure", "ascend", or that of a method."""

    name: str
    norm: str
    function: str
    channels: int
    spacing: tuple[float, ...]
    dtype: torch.dtype
    device: str
    with_gradients: bool


@functools.cache
def failure(job: Job) -> str | None:
    """Why the job's kernels can't be trusted, if so. The first such cause gives a warning."""
    # The caller may be in any of autograd's modes, or inside a checkpoint, which counts the tensors that are saved.
    hooks = torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)
    try:
        with torch.inference_mode(False), torch.enable_grad(), hooks:
            wrong = [x for found, expected in _pairs(job) for x in map(_error, found, expected) if not x <= _TOLERANCE]
        cause = f"disagree with tensor operations by {wrong[0]:.2g}" if wrong else None
    except Exception as error:  # Compilers and drivers fail in many ways, and none of them should stop a run.
        cause = f"can't be built ({type(error).__name__}: {' '.join(str(error).split())[:200]})"
    if cause is None:
        return None
    reason = f"has kernels for {job.name} with norm {job.norm!r} that {cause} on {job.device}"
    if not _warned:
        _warned.append(reason)
        message = f"The triton back end {reason}, so the slower torch back end runs. Please report this."
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    return reason


_warned: list[str] = []


def _error(found: Tensor, expected: Tensor) -> float:
    return float((found - expected).detach().norm() / expected.detach().norm().clamp_min(1e-3))


def _pairs(job: Job) -> Iterator[Pair]:
    generator, space = torch.Generator().manual_seed(0), _SPACES[2 if job.name == "project" else len(job.spacing)]

    def random(*shape: int) -> Tensor:
        return torch.rand(shape, generator=generator, device="cpu").to(job.device, job.dtype).requires_grad_()

    def with_gradients(function: Callable[..., Sequence[Tensor]], *inputs: Tensor) -> list[Tensor]:
        with torch.set_grad_enabled(job.with_gradients):
            results = list(function(*inputs))
        directions = [torch.arange(x.numel(), device=x.device).to(x).cos().reshape(x.shape) for x in results]
        return results + list(torch.autograd.grad(results, inputs, directions) if job.with_gradients else ())

    def pair(kernel: Callable[..., Sequence[Tensor]], plain: Callable[..., Sequence[Tensor]], *inputs: Tensor) -> Pair:
        return with_gradients(kernel, *inputs), with_gradients(plain, *inputs)

    norm, image, weight = get_norm(job.norm), random(1, job.channels, *space), random(1, 1, *space)
    if job.name == "project":
        a = random(1, job.channels, len(job.spacing), *space) - 0.5
        radius = weight.unsqueeze(1)
        yield pair(lambda *xs: [pieces.project(_NAMESPACE, norm, *xs)], lambda *xs: [norm.project(*xs)], a, radius)
        return
    gradient = Gradient(spatial_dims=len(space), spacing=job.spacing)
    weight, step = weight / (2 * gradient.norm_bound), image.new_full([1] * image.ndim, gradient.norm_bound**-2)
    penalty = Penalty(weight, norm, (Block(0, gradient),), function_named(job.function), gradient.norm_bound / 20)
    dual = step * gradient(random(*image.shape))
    if job.name == "measure":
        yield pair(
            lambda x: [pieces.measure(_NAMESPACE, penalty, x)], lambda x: [pieces.plain_measure(penalty, x)], image
        )
    elif job.name == "ascend":
        calls = [
            lambda w, *xs, f=f: f(replace(penalty, weight=w), *xs)
            for f in (functools.partial(pieces.ascend, _NAMESPACE), pieces.plain_ascend)
        ]
        yield pair(calls[0], calls[1], weight, dual, image, step.requires_grad_())
    else:
        yield from _recurrence_pairs(job, Energy(image, FIDELITIES["l2"], (penalty,)), dual.detach())


def _recurrence_pairs(job: Job, energy: Energy, dual: Tensor) -> Iterator[Pair]:
    method, operators = next(kind for kind in METHODS if kind.name == job.name)(energy), torch.ops.ctv_triton
    image, penalty, sizes = energy.data, energy.penalties[0], method.sizes(_ITERATIONS).requires_grad_()
    problem, expected = denoising(method, sizes), method.run(method.start(), sizes).image
    with torch.no_grad():
        yield [operators.iterate(*problem)], [expected]
    if not job.with_gradients:
        return
    direction, linearised = image.detach().flip(-1), FISTA(energy)
    with torch.no_grad():
        by_data, by_weight, by_steps = operators.unrolled_backward(*problem, direction, True)
        implicit = operators.implicit_backward(*denoising(linearised, linearised.sizes(1)), image, dual, direction)[0]
    (by_sizes,) = torch.autograd.grad(problem.steps, sizes, by_steps)
    yield [by_data, by_weight, by_sizes], torch.autograd.grad(expected, (image, penalty.weight, sizes), direction)
    # One linearised iteration applies the prox's Jacobian once.
    step = linearised.sizes(1)[0, 0]
    point = dual + step * penalty.argument([image])
    moved = torch.autograd.grad(penalty.conjugate_prox(point, step), point, step * penalty.argument([direction]))
    yield [implicit], [direction - energy.adjoint(moved)[0]]
