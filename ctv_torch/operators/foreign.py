"""Other people's forward models as operators: plain functions, and objects with `A` and `A_adjoint`."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from ctv_torch.inputs.modes import needs_plain_operations
from ctv_torch.operators.base import Operator
from ctv_torch.operators.forward import ForwardOperator
from ctv_torch.pixelwise.safe import length, quotient, squared

ForwardModel = Any

_POWER_ITERATIONS = 30
# Power iteration approaches the norm from below.
_SAFETY = 1.03


class Foreign(ForwardOperator):
    """A linear function on images like `zeros`. Autograd gives the adjoint if none is known."""

    def __init__(self, model: ForwardModel, zeros: Tensor) -> None:
        self._apply: Callable[[Tensor], Tensor] = model.A if hasattr(model, "A") else model
        self._adjoint = _own_adjoint(model)
        if not callable(self._apply) or isinstance(model, Tensor):
            raise TypeError(
                "forward must be an operator, a linear function, or an object with A and A_adjoint, "
                f"not {type(model).__name__}."
            )
        self._zeros, self._bound = zeros, None if not isinstance(model, Operator) else model.norm_bound
        if _is_general_physics(model) and not (needs_plain_operations() or torch.compiler.is_compiling()):
            self._check_physics(type(model).__name__)

    def __call__(self, x: Tensor) -> Tensor:
        return self._apply(x)

    def adjoint(self, y: Tensor) -> Tensor:
        try:
            x = self._adjoint(y) if self._adjoint else _transposed(self._apply, self._zeros, y)
        except RuntimeError as error:
            # deepinv builds some adjoints with `torch.func`, which refuses to run inside a checkpoint.
            if "saved tensor hooks" not in str(error):
                raise
            x = _transposed(self._apply, self._zeros, y)
        return (x if self._zeros.is_complex() else x.real).to(self._zeros.dtype)

    @property
    def norm_bound(self) -> float | Tensor:
        """The model's own, or for each sample an estimate by power iteration."""
        if self._bound is None:
            self._bound = self.estimate_norm()
        return self._bound

    def probe(self) -> Tensor:
        """An image with no visible order."""
        return pattern(self._zeros, 1)

    def estimate_norm(self) -> Tensor:
        """Each sample's norm, `(B, 1, 1, ...)`, from a start that is the same for all and draws no random numbers."""
        x, axes = self.probe() + 0.5, tuple(range(1, self._zeros.ndim))
        for _ in range(_POWER_ITERATIONS):
            x = self.adjoint(self(quotient(x, length(x, axes))))
        return _SAFETY * length(x, axes).sqrt()

    def _check_fit(self, zeros: Tensor, data: Tensor) -> None:
        """Refuse a model that doesn't give such data, isn't linear, or has a wrong adjoint."""
        first = self.probe()
        with torch.no_grad():
            result = self(first)
            if not isinstance(result, Tensor):
                raise TypeError(f"forward must return a tensor, not {type(result).__name__}.")
            if result.shape != data.shape or (result.is_complex() and not data.is_complex()):
                raise ValueError(
                    f"forward maps shape {tuple(first.shape)} to {result.dtype} of shape {tuple(result.shape)}, "
                    f"but data is {data.dtype} of shape {tuple(data.shape)}."
                )
            if not (result.isfinite().all() and result.any()):
                raise ValueError("forward must be linear and not zero, but it returned only zeros, or NaN or infinity.")
            if not self._is_linear(first, result):
                raise ValueError("forward is not linear: forward(2x − 3y) differs from 2·forward(x) − 3·forward(y).")
            back = self.adjoint(result)
            if back.shape != first.shape or not abs((first.conj() * back).real.sum() / _norm(result) ** 2 - 1) < 0.02:
                raise ValueError(
                    "The adjoint of forward is wrong. Pass a plain function that autograd can differentiate."
                )

    def _is_linear(self, first: Tensor, result: Tensor) -> bool:
        second = pattern(self._zeros, 2)
        return bool(_norm(self(2 * first - 3 * second) - 2 * result + 3 * self(second)) <= 1e-2 * _norm(result))

    def _check_physics(self, name: str) -> None:
        """Refuse a nonlinear physics, even in a layer. Many of them can't take a plain image at all."""
        message = (
            f"forward is not linear: {name} is no deepinv LinearPhysics, and failed a test of linearity on images of "
            f"shape {tuple(self._zeros.shape)}. Use deepinv's solvers with ctv_torch.integrations.deepinv.CTVPrior."
        )
        try:
            with torch.no_grad():
                linear = not len(self._zeros) or self._is_linear(self.probe(), self(self.probe()))
        except Exception as error:
            raise ValueError(message) from error
        if not linear:
            raise ValueError(message)


def as_forward(model: ForwardModel, zeros: Tensor) -> ForwardOperator:
    """Any forward model as an operator on images like `zeros`, for one solve."""
    if isinstance(model, Operator) and model._models_data:
        return cast(ForwardOperator, model._prepared(zeros))
    return Foreign(model, zeros)


def _is_general_physics(model: ForwardModel) -> bool:
    """Whether this is a deepinv physics that doesn't claim to be linear. Whoever has one has imported deepinv."""
    physics = sys.modules.get("deepinv.physics")
    return physics is not None and isinstance(model, physics.Physics) and not isinstance(model, physics.LinearPhysics)


def _own_adjoint(model: ForwardModel) -> Callable[[Tensor], Tensor] | None:
    """The model's adjoint, if it has one. A deepinv `LinearPhysics` has the method even if it was given none."""
    physics = sys.modules.get("deepinv.physics")
    if not hasattr(model, "A_adjoint"):
        return getattr(model, "adjoint", None)
    inherited = physics is not None and getattr(model.A_adjoint, "__func__", None) is physics.LinearPhysics.A_adjoint
    if model.A_adjoint is None or (inherited and model.A_adjoint.__self__.A_adj is None):
        return None
    return lambda y: model.A_adjoint(y.contiguous())  # Some physics call `view`.


def _transposed(apply: Callable[[Tensor], Tensor], zeros: Tensor, y: Tensor) -> Tensor:
    """The adjoint by autograd. `torch.func` can't run inside a checkpoint, so it is only for where nothing else can."""

    def like(result: Tensor) -> Tensor:
        return (y if result.is_complex() else y.real).to(result.dtype)

    if needs_plain_operations() or torch.compiler.is_compiling() or torch.is_inference_mode_enabled():
        result, pull = torch.func.vjp(apply, zeros)[:2]
        return pull(like(result))[0]
    x = zeros.detach().requires_grad_()
    differentiable = torch.is_grad_enabled() and (y.requires_grad or apply(zeros).requires_grad)
    # Hooks of its own keep a checkpoint from running again for this inner backward pass.
    with torch.enable_grad(), torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved):
        result = apply(x)
    if not result.requires_grad:
        return zeros
    return torch.autograd.grad(result, x, like(result), create_graph=differentiable, materialize_grads=True)[0]


def _norm(x: Tensor) -> Tensor:
    return squared(x).sum().sqrt()


def pattern(like: Tensor, seed: int) -> Tensor:
    """Values in [−1, 1] with no visible order, the same for every sample."""
    shape: Sequence[int] = like.shape[1:]
    index = torch.arange(like.shape[1:].numel(), device=like.device) % 1_000_003
    mixed = (index * index % 1_000_003 * (7919 * seed) + 104_729 * index + 300_007 * seed) % 1_000_003
    return like + (mixed.to(like.real.dtype) / 500_001 - 1).reshape(shape)
