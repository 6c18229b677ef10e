"""Other people's forward models as operators: plain functions, objects with `A` and `A_adjoint`, and matrices."""

import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, cast

import torch
from torch import Tensor

from ctv_torch.inputs.caller import callers_level
from ctv_torch.inputs.modes import needs_plain_operations
from ctv_torch.operators.base import Operator
from ctv_torch.operators.forward import ForwardOperator, not_finite_model
from ctv_torch.operators.matrix import Linear, Map, is_matrix, matrix_maps
from ctv_torch.pixelwise.safe import inner, length, quotient, squared

ForwardModel = Any

_POWER_ITERATIONS, _LANCZOS_STEPS = 30, 10
# Power iteration approaches the norm from below.
_SAFETY = 1.03
#: The largest value in the first test of linearity.
_TRIED_SIZE = 5
#: An adjoint that is off by less than this share counts as exact.
_SAME = 0.02
#: The factors by which an approximate one may be off. Two interpolations differ most on a rough image.
_CLOSE = (1.7, 1.4)


class Foreign(ForwardOperator):
    """A linear map of images like `zeros`. Autograd gives the adjoint if none is known.

    A matrix's results take `data_shape`.
    """

    def __init__(self, model: ForwardModel, zeros: Tensor, data_shape: Sequence[int] | None = None) -> None:
        self._apply: Map
        self._adjoint: Map | None
        if is_matrix(model):
            self._apply, self._adjoint = matrix_maps(model, zeros, data_shape)
        else:
            self._apply, self._adjoint = model.A if hasattr(model, "A") else model, _own_adjoint(model)
        if not callable(self._apply):
            raise TypeError(
                "forward must be an operator, a linear function, an object with A and A_adjoint, a LinearOperator "
                f"or a sparse matrix, not {type(model).__name__}."
            )
        self._zeros, self._own_bound = zeros, None if not isinstance(model, Operator) else model.norm_bound
        self._bound = self._own_bound
        self._found: tuple[float | Tensor, Tensor | None] | None = None
        #: The data's shape, once `_check_fit` has seen the model give it.
        self._shape: torch.Size | None = None
        if _is_general_physics(model) and not (needs_plain_operations() or torch.compiler.is_compiling()):
            self._check_physics(type(model).__name__)

    def __call__(self, x: Tensor) -> Tensor:
        y = self._apply(x)
        if self._shape is not None and getattr(y, "shape", None) != self._shape:
            raise ValueError(
                f"forward changes the shape of its result: it was {tuple(self._shape)}, and now is "
                f"{tuple(getattr(y, 'shape', ()))}, for images of the same shape."
            )
        return Linear.apply(x, self._apply, self.adjoint) if self._adjoint and _is_cut_off(x, y) else y

    def adjoint(self, y: Tensor) -> Tensor:
        try:
            x = self._adjoint(y) if self._adjoint else _transposed(self._apply, self._zeros, y)
        except RuntimeError as error:
            # deepinv builds some adjoints with `torch.func`, which refuses to run inside a checkpoint.
            if "saved tensor hooks" not in str(error):
                raise
            x = _transposed(self._apply, self._zeros, y)
        if not isinstance(x, Tensor):
            raise TypeError(f"The adjoint of forward must return a tensor, not {type(x).__name__}.")
        if self._shape is not None and x.shape != self._zeros.shape:
            raise ValueError(
                f"The adjoint of forward is wrong: it returns shape {tuple(x.shape)}, "
                f"but the image has shape {tuple(self._zeros.shape)}."
            )
        if self._adjoint and _is_cut_off(y, x):
            return Linear.apply(y, self.adjoint, self._apply)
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

    def _sensitivity(self) -> tuple[float | Tensor, Tensor | None]:
        """Lanczos's method on `AᵀA`, which needs a third of the applications that power iteration does."""
        if self._found is None:
            with torch.no_grad():
                self._found = self._lanczos()
        return self._found

    def _lanczos(self) -> tuple[float | Tensor, Tensor | None]:
        axes, x = tuple(range(1, self._zeros.ndim)), self.probe() + 0.5
        x, before, unseen = x / length(x, axes), self._zeros, torch.ones_like(x, dtype=torch.bool)
        diagonal, beside = [], [torch.zeros_like(length(x, axes))]
        for _ in range(_LANCZOS_STEPS if self._own_bound is None else 2):
            product = self.adjoint(self(x))
            unseen &= product == 0
            diagonal.append(inner(x, product).sum(axes, keepdim=True))
            rest = product - diagonal[-1] * x - beside[-1] * before
            beside.append(length(rest, axes))
            x, before = quotient(rest, beside[-1]), x
        matrix = torch.cat(diagonal, 1).flatten(1).diag_embed() + torch.cat(beside[1:-1], 1).flatten(1).diag_embed(-1)
        if not matrix.isfinite().all():
            raise not_finite_model()
        largest = torch.linalg.eigvalsh(matrix.cpu())[:, -1].to(x.device).reshape(diagonal[0].shape)
        norm = _SAFETY * largest.sqrt() if self._own_bound is None else self._own_bound
        return norm, unseen if unseen.any() else None

    def _check_fit(self, zeros: Tensor, data: Tensor) -> None:
        """Refuse a model that doesn't give such data, isn't finite or linear, or whose adjoint is far off."""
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
            self._shape, result = data.shape, _finite("forward", result).clone()
            if not result.any():
                raise ValueError("forward must be linear and not zero, but it returned only zeros.")
            if not self._is_linear(first, result):
                raise ValueError("forward is not linear: forward(2x − 3y) differs from 2·forward(x) − 3·forward(y).")
            self._check_adjoint(first, result)

    def _check_guess(self, guess: Tensor) -> None:
        """A model that clips, as a detector does, is linear on the small values that `_check_fit` tries."""
        if not guess.isfinite().all():
            raise not_finite_model()
        if (size := 2 * float(guess.abs().max())) > _TRIED_SIZE:
            with torch.no_grad():
                small = _finite("forward", self(self.probe())).clone()
                if _norm(_finite("forward", self(size * self.probe())) / size - small) > 1e-2 * _norm(small):
                    raise ValueError(
                        f"forward is not linear: forward({size:.3g}·x) differs from {size:.3g}·forward(x)."
                    )

    def _check_adjoint(self, image: Tensor, result: Tensor) -> None:
        """Compare `⟨x, B y⟩` with `⟨A x, y⟩` for `y = A image`, at `x = image` and at the smoother `x = B y`."""
        back = _finite("The adjoint of forward", self.adjoint(result))
        rough = float(inner(image, back).sum() / squared(result).sum())
        if abs(rough - 1) < _SAME:
            return
        smooth = float(squared(back).sum() / inner(self(back), result).sum())
        if not all([1 / limit < ratio < limit for ratio, limit in zip((rough, smooth), _CLOSE, strict=True)]):
            raise ValueError(
                f"The adjoint of forward is wrong: ⟨x, adjoint(y)⟩ is {rough:.3g} and {smooth:.3g} times "
                "⟨forward(x), y⟩ in two trials. Check its scale and orientation, and that it is no filtered "
                "backprojection. Or pass a plain function that autograd can differentiate."
            )
        warnings.warn(
            f"The adjoint of forward is only approximate: ⟨x, adjoint(y)⟩ is {rough:.3g} times ⟨forward(x), y⟩. "
            "The result is the iteration's fixed point, which is near the minimiser but not the same.",
            RuntimeWarning,
            stacklevel=callers_level(),
        )

    def _is_linear(self, first: Tensor, result: Tensor) -> bool:
        second = pattern(self._zeros, 2)
        rest = _finite("forward", self(2 * first - 3 * second)) - 2 * result
        return bool(_norm(rest + 3 * _finite("forward", self(second))) <= 1e-2 * _norm(result))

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


def as_forward(model: ForwardModel, zeros: Tensor, data_shape: Sequence[int] | None = None) -> ForwardOperator:
    """Any forward model as an operator on images like `zeros`, for one solve. A matrix's results take `data_shape`."""
    if isinstance(model, Operator) and model._models_data:
        return cast(ForwardOperator, model._prepared(zeros))
    return Foreign(model, zeros, data_shape)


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


def _is_cut_off(argument: Tensor, result: Tensor) -> bool:
    """Whether a model went outside autograd, as a toolbox's does, so that its adjoint must be its derivative."""
    return torch.is_grad_enabled() and argument.requires_grad and not result.requires_grad


def _finite(name: str, result: Tensor) -> Tensor:
    if not result.isfinite().all():
        raise ValueError(
            f"{name} returned NaN or infinite values for finite ones. It must be linear, and take any sign."
        )
    return result


def _norm(x: Tensor) -> Tensor:
    return squared(x).sum().sqrt()


def pattern(like: Tensor, seed: int) -> Tensor:
    """Values in [−1, 1] with no visible order, the same for every sample."""
    shape: Sequence[int] = like.shape[1:]
    index = torch.arange(like.shape[1:].numel(), device=like.device) % 1_000_003
    mixed = (index * index % 1_000_003 * (7919 * seed) + 104_729 * index + 300_007 * seed) % 1_000_003
    return like + (mixed.to(like.real.dtype) / 500_001 - 1).reshape(shape)
