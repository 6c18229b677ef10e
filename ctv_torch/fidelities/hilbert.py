"""The TV-Hilbert model of Duval et al., whose fidelity is `½⟨r, H r⟩`. Its solvers need only the inverse of H."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ctv_torch.fidelities.base import Fidelity
from ctv_torch.inputs.checks import check_number
from ctv_torch.operators.foreign import Foreign
from ctv_torch.operators.grid import gradient_norm
from ctv_torch.pixelwise.safe import inner


@dataclass(frozen=True)
class Hilbert:
    """The fidelity `½⟨r, H r⟩` for a symmetric positive operator H. Pass it as `fidelity` when you denoise.

    Args:
        inverse: The inverse of H, as a function `(B, C, *space) -> (B, C, *space)` that is the same for each sample.
            It may be singular: what it sends to zero is kept as it is in the image.
        norm_bound: An upper bound on the norm of `inverse`. By default, power iteration estimates it.
    """

    inverse: Callable[[Tensor], Tensor]
    norm_bound: float | None = None

    def __post_init__(self) -> None:
        if not callable(self.inverse):
            raise TypeError(f"inverse must be a linear function, not {type(self.inverse).__name__}.")
        if self.norm_bound is not None:
            check_number("norm_bound", self.norm_bound, positive=True)


class HilbertFidelity(Fidelity):
    """A `Hilbert` as a fidelity. It has neither a value nor a prox, so only methods that use the metric take it."""

    _least_squares, _noise = True, "gaussian"

    def __init__(self, inverse: Callable[[Tensor], Tensor], bound: float | Tensor | None) -> None:
        self._inverse_metric, self._inverse, self._given_bound = inverse, inverse, bound
        self._inverse_metric_bound = 1.0 if bound is None else bound

    def value(self, prediction: Tensor, data: Tensor) -> Tensor:
        raise NotImplementedError("The energy needs the Hilbert fidelity's operator, but only its inverse is known.")

    def prox(self, prediction: Tensor, data: Tensor, step: Tensor) -> Tensor:
        return self.value(prediction, data)

    def _prepared(self, data: Tensor) -> Fidelity:
        if self._given_bound is not None:
            return self
        with torch.no_grad():
            bound = Foreign(self._inverse, data.new_zeros(1, *data.shape[1:])).estimate_norm()
        return HilbertFidelity(self._inverse, bound.reshape(()))

    def _check_values(self, data: Tensor, name: str) -> None:
        zeros = torch.zeros_like(data[:1])
        with torch.no_grad():
            try:
                operator = Foreign(self._inverse, zeros)
                operator._check_fit(zeros, zeros)
            except ValueError as error:
                raise ValueError(str(error).replace("forward", "inverse")) from error
            x = operator.probe()
            y = operator(x)
            if not ((y - operator.adjoint(x)).abs().max() <= 1e-3 * y.abs().max() and inner(x, y).sum() > 0):
                raise ValueError("inverse must be symmetric and positive.")


class OsherSoleVese(HilbertFidelity):
    """`fidelity="osv"`: the H⁻¹ norm, whose inverse metric is minus the Laplacian."""

    _built_in = _takes_spacing = True

    def __init__(self, spacing: tuple[float, ...] = (1.0, 1.0)) -> None:
        super().__init__(lambda x: _minus_laplacian(x, spacing), gradient_norm(spacing) ** 2)
        self._spacing = spacing

    def __reduce__(self) -> tuple[type, tuple]:
        return OsherSoleVese, (self._spacing,)

    def _weight_factor(self, channels: int) -> float:
        return 0.75

    def _texture_factor(self, strength: np.ndarray) -> np.ndarray:
        """It gives up fine texture first."""
        return (strength / 1.8).clip(0.3, 1.2)

    def _check_values(self, data: Tensor, name: str) -> None:
        """The Laplacian is known to be symmetric and positive."""


def _minus_laplacian(x: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """`∇ᵀ∇x`, in a third of the passes over memory."""
    result = torch.zeros_like(x)
    for axis, distance in enumerate(spacing, start=2):
        flux = x.diff(dim=axis)
        result.narrow(axis, 0, flux.shape[axis]).sub_(flux, alpha=distance**-2)
        result.narrow(axis, 1, flux.shape[axis]).add_(flux, alpha=distance**-2)
    return result
