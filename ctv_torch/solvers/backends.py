"""The choice between the `torch` and the `fused` back end."""

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import torch

from ctv_torch.inputs.checks import check_choice
from ctv_torch.kernels.names import FUSED_NORMS
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.operators.grid import Gradient
from ctv_torch.solvers.problem import Energy

BACKENDS = ("auto", "torch", "fused")
P = ParamSpec("P")
T = TypeVar("T")


def check_backend(backend: str, norm: Norm, operator: Operator) -> bool:
    """Whether `backend` allows the fused kernels and there are some for this norm and operator."""
    if check_choice("backend", backend, BACKENDS) == "torch":
        return False
    if norm.name not in FUSED_NORMS:
        return _unless_required(backend, f"has no kernel for norm {norm.name!r}, only for {', '.join(FUSED_NORMS)}")
    if not isinstance(operator, Gradient):
        return _unless_required(backend, "has no kernel for a colour transform")
    if operator.spatial_dims != 2:
        return _unless_required(backend, f"needs spatial_dims=2, not {operator.spatial_dims}")
    return True


def use_fused(backend: str, energy: Energy) -> bool:
    """Whether to run the fused kernels on this problem now."""
    if not check_backend(backend, energy.norm, energy.operator):
        return False
    if energy.data.device.type != "cpu":
        return _unless_required(backend, f"runs on the CPU, but the data is on {energy.data.device}")
    return not needs_plain_operations()


def needs_plain_operations() -> bool:
    """Whether a `torch.func` transform, forward-mode differentiation or an export is under way.

    The first two can't see into kernels or checkpoints. An exported program should run without this package.
    """
    return (
        torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
        or torch.compiler.is_exporting()
        or (not torch.compiler.is_compiling() and torch.jit.is_tracing())
    )


def runs_eagerly(function: Callable[P, T]) -> Callable[P, T]:
    """Keep `torch.compile` out of a function that stops on tensors' values, without importing the compiler for it."""

    @functools.wraps(function)
    def eager(*arguments: P.args, **options: P.kwargs) -> T:
        return (torch.compiler.disable(function) if torch.compiler.is_compiling() else function)(*arguments, **options)

    return eager


def kernel_arguments(energy: Energy, form: str) -> tuple[str, str, tuple[float, ...]]:
    """The norm, form and spacing, as the kernels take them."""
    assert isinstance(energy.operator, Gradient)
    return energy.norm.name, form, energy.operator.spacing


def _unless_required(backend: str, reason: str) -> bool:
    if backend == "fused":
        raise ValueError(f"backend='fused' {reason}. Pass backend='auto' or backend='torch'.")
    return False
