"""The one place that picks a method, a back end and a way to differentiate, from what the parts declare."""

import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ctv_torch.backends.base import Backend
from ctv_torch.backends.cpu.backend import CpuKernels
from ctv_torch.backends.cpu.neighbor_backend import NeighborKernels, has_neighborhood
from ctv_torch.backends.cpu.signals import ExactKernels, TautString
from ctv_torch.backends.kernels import KernelBackend
from ctv_torch.backends.tensors import TensorOperations
from ctv_torch.backends.triton.backend import TritonKernels
from ctv_torch.gradients import symmetric
from ctv_torch.inputs.checks import check_choice, check_count, check_number
from ctv_torch.inputs.modes import needs_plain_operations, wants_gradients
from ctv_torch.methods.base import Method
from ctv_torch.methods.table import METHODS, SOLVERS
from ctv_torch.norms.base import Norm
from ctv_torch.problem.energy import Energy

TENSOR_OPERATIONS = TensorOperations()
#: Fastest first. The last one takes every problem.
BACKENDS: tuple[Backend, ...] = (CpuKernels(), TritonKernels(), TENSOR_OPERATIONS)
#: The parts of the fused back end for scalar signals, and for nonlocal and structure-tensor operators.
EXACT_KERNELS, NEIGHBOR_KERNELS = ExactKernels(), NeighborKernels()
BACKEND_NAMES = ("auto", *[backend.name for backend in BACKENDS])
BACKWARDS = ("implicit", "unrolled")
MAX_ITER = 20_000

_reported_failures: set[str] = set()


@dataclass(frozen=True)
class Options:
    """The arguments of `denoise` with these names."""

    solver: str = "auto"
    tol: float = 1e-3
    max_iter: int = MAX_ITER
    data_range: float | None = None
    backward: str = "implicit"
    backend: str = "auto"

    def __post_init__(self) -> None:
        check_choice("solver", self.solver, SOLVERS)
        check_number("tol", self.tol)
        check_count("max_iter", self.max_iter)
        check_choice("backward", self.backward, BACKWARDS)
        check_choice("backend", self.backend, BACKEND_NAMES)
        if self.data_range is not None:
            check_number("data_range", self.data_range, positive=True)


@dataclass(frozen=True)
class Plan:
    """How a problem was solved. Print it to see why a call was slow.

    Attributes:
        method: The method's name, as in the manual's table of solvers.
        backend: "fused" (CPU) or "triton" (GPU) if kernels ran all or part of each iteration, and else "torch".
        reasons: A sentence for each faster way that was passed over. It is empty on the fastest path.
    """

    method: str
    backend: str
    reasons: tuple[str, ...] = ()

    def __str__(self) -> str:
        return "\n".join([f"{self.method} on the {self.backend} back end", *[f"- {x}" for x in self.reasons]])


class Choice(NamedTuple):
    """A `Plan` with the parts themselves."""

    method: type[Method]
    backend: Backend
    #: The back end again, if its own backward passes apply.
    differentiator: Backend | None = None
    reasons: tuple[str, ...] = ()


def choose(energy: Energy, solver: str, backend: str, *, iterates: bool = False) -> Choice:
    """The fastest way to solve to a tolerance. `iterates` says that a number of iterations was asked for instead."""
    method, reasons = choose_method(energy, solver)
    if _wants_taut_string(energy, solver, iterates):
        if not (obstacle := _without_taut_string(energy, backend)):
            return Choice(TautString, EXACT_KERNELS)
        reasons = [f"The method {TautString.name} {obstacle}.", *reasons]
    return _with_backend(energy, method, reasons, backend, in_layer=False)


def choose_direct(energy: Energy, options: Options) -> TautString | None:
    """The method that `choose` takes, if that gives the minimiser and its gradients with no need of a driver."""
    wanted = _wants_taut_string(energy, options.solver, iterates=options.tol == 0)
    return TautString(energy) if wanted and not _without_taut_string(energy, options.backend) else None


def choose_for_layer(energy: Energy, solver: str, backend: str, *, tries_kernels: bool = True) -> Choice:
    """The same for a layer, which can't wait for the host inside a step, and so runs all of it on one back end."""
    method, reasons = choose_method(energy, solver)
    return _with_backend(energy, method, reasons, backend, in_layer=True, tries_kernels=tries_kernels)


def choose_method(energy: Energy, solver: str) -> tuple[type[Method], list[str]]:
    """The first method that answers to `solver` and takes the energy, and why earlier ones for such problems don't."""
    reasons: list[str] = []
    failed = None
    for method in [method for method in METHODS if solver in method.solvers]:
        unmet = [need for need in method.needs if not need.holds(energy)]
        if not unmet:
            return method, reasons
        failed = unmet[0]
        if failed is not method.needs[0]:
            reasons.append(f"The method {method.name} {failed.text}.")
    possible = [method for method in METHODS if all([need.holds(energy) for need in method.needs])]
    names = [repr(name) for name in SOLVERS if any([name in method.solvers for method in possible])]
    raise ValueError(f"solver={solver!r} {failed and failed.text}. Pass one of {', '.join(names)}.")


def choose_linearisation(energy: Energy, method: type[Method]) -> type[Method] | None:
    """The method whose fixed point gives the derivative of the minimiser, or None for `gradients.symmetric`."""
    if method.period:
        return method
    return None if symmetric.applies(energy) else choose_method(energy, "adaptive-pdhg")[0]


def choose_for_norms(norms: list[Norm], like: Tensor, name: str) -> Backend:
    """The back end for a layer that only measures or projects."""
    for backend in _candidates(like, name):
        refusal = backend.norm_refusal(norms, like)
        _refuse_if_named(backend, name, refusal)
        if not refusal and not needs_plain_operations():
            return backend
    return BACKENDS[-1]


def _wants_taut_string(energy: Energy, solver: str, iterates: bool) -> bool:
    """Whether the minimiser is asked for, of an energy with differences along one axis only."""
    stencil, space = energy.operators[0]._stencil, energy.image.shape[2:]
    if stencil is None or iterates or solver not in TautString.solvers:
        return False
    return sum([size > 1 and step < math.inf for size, step in zip(space, stencil.spacing, strict=True)]) == 1


def _without_taut_string(energy: Energy, backend: str) -> str | None:
    unwanted = None if backend in ("auto", EXACT_KERNELS.name) else f"runs only on the {EXACT_KERNELS.name} back end"
    return EXACT_KERNELS.refusal(energy) or unwanted or EXACT_KERNELS.failure(energy)


def _with_backend(
    energy: Energy, method: type[Method], reasons: list[str], name: str, in_layer: bool, tries_kernels: bool = True
) -> Choice:
    reasons = reasons if name != BACKENDS[-1].name else [*reasons, f"backend={name!r} was asked for."]
    if name == "auto" and not _candidates(energy.data, name):
        reasons.append(f"There are no kernels for the device {energy.data.device.type}.")
    for candidate in _candidates(energy.data, name):
        backend = _specialised(candidate, energy)
        refusal = backend.refusal(energy)
        shortfall = refusal or backend.shortfall(method, energy)
        refusal = shortfall if in_layer and not backend.assists_layers else refusal
        refusal = refusal or (_failure(backend, energy, name) if tries_kernels else None)
        _refuse_if_named(backend, name, refusal)
        if method.is_exact:
            continue
        with_gradients = torch.is_grad_enabled() and (in_layer or wants_gradients(*energy.tensors()))
        differentiates = (in_layer or with_gradients) and not shortfall and backend.differentiates(method, energy)
        # Only the kernels that have backward passes are operators that the compiler can place in a graph.
        compiles = differentiates or backend.assists_layers
        if not refusal and (needs_plain_operations() or (torch.compiler.is_compiling() and not compiles)):
            refusal = "can't run under a torch.func transform, an export or a trace"
        if not refusal and tries_kernels:
            refusal = backend.reservation(method, energy, with_gradients)
        if not refusal:
            partly = (
                [f"The {backend.name} back end {shortfall}, so it ran only a part of each step."] if shortfall else []
            )
            return Choice(method, backend, backend if differentiates else None, (*reasons, *partly))
        reasons.append(f"The {backend.name} back end {refusal}.")
    return Choice(method, BACKENDS[-1], None, tuple(reasons))


def _candidates(like: Tensor, name: str) -> list[KernelBackend]:
    wanted = [x for x in BACKENDS if name == x.name or (name == "auto" and like.device.type in x.devices)]
    return [x for x in wanted if isinstance(x, KernelBackend)]


def _specialised(backend: KernelBackend, energy: Energy) -> KernelBackend:
    """The fused back end has kernels of their own for operators that reach beyond the next pixel."""
    if backend.name != NEIGHBOR_KERNELS.name or all([x._stencil is not None for x in energy.operators]):
        return backend
    if torch.compiler.is_compiling() or not has_neighborhood(energy):
        return backend
    # Where those refuse, the others may still run the projections.
    return backend if NEIGHBOR_KERNELS.refusal(energy) and not backend.refusal(energy) else NEIGHBOR_KERNELS


def _refuse_if_named(backend: Backend, name: str, refusal: str | None) -> None:
    if refusal and name == backend.name:
        raise ValueError(f"backend={name!r} {refusal}. Pass backend='auto' or backend='torch'.")


def _failure(backend: Backend, energy: Energy, name: str) -> str | None:
    failure = None if needs_plain_operations() else backend.failure(energy)
    if failure and name == "auto" and not torch.compiler.is_compiling() and backend.name not in _reported_failures:
        _reported_failures.add(backend.name)
        message = f"The {backend.name} back end {failure}, so the much slower torch back end runs."
        warnings.warn(f"{message} Pass backend='torch' to silence this.", RuntimeWarning, stacklevel=2)
    return failure
