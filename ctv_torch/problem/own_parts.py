"""Checks of a user's own parts. A wrong shape would broadcast, and a wrong adjoint would solve another problem."""

from collections.abc import Callable

import torch
from torch import Tensor

from ctv_torch.fidelities.base import Fidelity
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.operators.foreign import pattern
from ctv_torch.pixelwise.safe import inner, squared


def check_operator_shapes(operator: Operator, image: Tensor) -> Tensor:
    """Return `operator(image)` if that is a Jacobian, which the adjoint maps back to the image. No value is read."""
    name = f"operator {type(operator).__name__}"
    jacobian = _called(name, operator, image)
    if jacobian.ndim != image.ndim + 1 or jacobian.shape[0] != image.shape[0]:
        raise ValueError(
            f"{name} maps shape {tuple(image.shape)} to {tuple(jacobian.shape)}, but must return Jacobians "
            "(B, C, D, *space). For one derivative, add its axis with unsqueeze(2)."
        )
    if (shape := _called(f"The adjoint of {name}", operator.adjoint, jacobian).shape) != image.shape:
        raise ValueError(f"The adjoint of {name} returns {tuple(shape)}, but the image has shape {tuple(image.shape)}.")
    return jacobian


def check_operator_values(operator: Operator, image: Tensor) -> None:
    """Refuse an operator whose adjoint is wrong, or whose bound is seen to be too small."""
    name, probe = f"operator {type(operator).__name__}", pattern(torch.zeros_like(image), 1)
    with torch.no_grad():
        jacobian = operator(probe)
        back, size = operator.adjoint(jacobian), squared(jacobian).sum()
        bound = float(torch.as_tensor(operator.norm_bound).amax())
        if not abs(inner(probe, back).sum() - size) <= 0.02 * size:
            raise ValueError(f"The adjoint of {name} is wrong: ⟨op(x), op(x)⟩ differs from ⟨x, adjoint(op(x))⟩.")
        if not (bound > 0 and squared(back).sum() <= 1.02 * bound**2 * size):
            raise ValueError(f"The norm_bound of {name} is {bound:.3g}, but the map stretches an image by more.")


def check_norm_shapes(norm: Norm, jacobian: Tensor) -> None:
    """Refuse a norm whose results don't fit such Jacobians. No value is read."""
    shape = _called(f"The value of norm {norm.name}", norm.value, jacobian).shape
    if shape != (len(jacobian), 1, *jacobian.shape[3:]):
        raise ValueError(
            f"The value of norm {norm.name} must return (B, 1, *space), "
            f"but maps {tuple(jacobian.shape)} to {tuple(shape)}."
        )
    radius = jacobian.real.new_ones([1] * jacobian.ndim)
    _check_kept(f"The projection of norm {norm.name}", lambda a: norm.project(a, radius), jacobian)


def check_fidelity_shapes(fidelity: Fidelity, data: Tensor) -> None:
    """Refuse a fidelity whose prox doesn't fit such data. No value is read."""
    step = data.real.new_ones([1] * data.ndim)
    _check_kept(f"The prox of fidelity {type(fidelity).__name__}", lambda x: fidelity.prox(x, data, step), data)


def _check_kept(name: str, function: Callable[[Tensor], Tensor], x: Tensor) -> None:
    if (shape := _called(name, function, x).shape) != x.shape:
        raise ValueError(f"{name} must keep the shape {tuple(x.shape)}, but returns {tuple(shape)}.")


def _called(name: str, function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    try:
        with torch.no_grad():
            result = function(x)
    except RuntimeError as error:
        raise ValueError(f"{name} fails on a tensor of shape {tuple(x.shape)}: {error}") from error
    if not isinstance(result, Tensor):
        raise TypeError(f"{name} must return a tensor, not {type(result).__name__}.")
    return result
