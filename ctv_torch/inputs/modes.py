"""What PyTorch is doing with the call: differentiating, transforming or compiling it."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import torch
from torch import Tensor

P = ParamSpec("P")
T = TypeVar("T")


def needs_plain_operations() -> bool:
    """Whether a `torch.func` transform, forward-mode differentiation, an export or a trace is under way.

    The first two can't see into kernels or checkpoints. An exported program should run without this package.
    PyTorch 2.9 reports every compilation as an export. That is as well, since its Inductor fails on the kernels'
    operators at dynamic sizes.
    """
    return (
        torch._C._are_functorch_transforms_active()
        or torch.autograd.forward_ad._current_level >= 0
        or torch.compiler.is_exporting()
        or (not torch.compiler.is_compiling() and torch.jit.is_tracing())
    )


def wants_gradients(*tensors: Tensor) -> bool:
    """Whether a derivative by any of these may be asked for."""
    return needs_plain_operations() or (torch.is_grad_enabled() and any([x.requires_grad for x in tensors]))


def constant_when_compiled(function: Callable[P, T]) -> Callable[P, T]:
    """`torch.compiler.assume_constant_result`, without the seconds that importing the compiler takes."""
    function._dynamo_marked_constant = True  # type: ignore[attr-defined]
    return function


def reads_values(function: Callable[P, T]) -> Callable[P, T]:
    """For a function that hands its positional tensors to NumPy, and whose result is a constant to autograd.

    It runs on plain tensors outside any `torch.func` transform, and in full precision.
    """

    @functools.wraps(function)
    def plain(*arguments: Any, **options: Any) -> T:
        with contextlib.ExitStack() as stack:
            if torch._C._are_functorch_transforms_active():
                values = [x.tolist() if isinstance(x, Tensor) else None for x in arguments]
                stack.enter_context(torch._C._DisableFuncTorch())
                pairs = zip(arguments, values, strict=True)
                arguments = tuple(x if y is None else torch.tensor(y, dtype=x.dtype, device=x.device) for x, y in pairs)
            stack.enter_context(torch.autocast("cpu", enabled=False))
            return function(*arguments, **options)

    return plain


def runs_eagerly(function: Callable[P, T]) -> Callable[P, T]:
    """Keep `torch.compile` out of a function that stops on tensors' values, without importing the compiler for it."""

    @functools.wraps(function)
    def eager(*arguments: P.args, **options: P.kwargs) -> T:
        return (torch.compiler.disable(function) if torch.compiler.is_compiling() else function)(*arguments, **options)

    return eager
