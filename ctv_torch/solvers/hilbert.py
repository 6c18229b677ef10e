"""The TV-Hilbert model of Duval et al., whose fidelity is `½⟨r, H r⟩`. Its solvers need only the inverse of H."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ctv_torch.inputs.checks import check_number
from ctv_torch.norms.safe import inner
from ctv_torch.operators.foreign import Foreign
from ctv_torch.operators.grid import Gradient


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

    @property
    def _ours(self) -> bool:
        """Whether `inverse` is the package's own, which needs no check and takes any precision."""
        return getattr(self.inverse, "func", None) is _minus_laplacian

    def _checked(self, image: Tensor) -> "Hilbert":
        """The same with a bound, if `inverse` is symmetric and positive on images like this one."""
        if self._ours:
            return self
        zeros = torch.zeros_like(image[:1])
        with torch.no_grad():
            try:
                operator = Foreign(self.inverse, zeros)
                operator.check(zeros)
            except ValueError as error:
                raise ValueError(str(error).replace("forward", "inverse")) from error
            x, bound = operator.probe(), self.norm_bound or float(operator.estimate_norm())
            y = operator(x)
            if not ((y - operator.adjoint(x)).abs().max() <= 1e-3 * y.abs().max() and inner(x, y).sum() > 0):
                raise ValueError("inverse must be symmetric and positive.")
        return Hilbert(self.inverse, bound)


def osv(gradient: Gradient) -> Hilbert:
    """The H⁻¹ norm of Osher, Solé and Vese, whose inverse is minus the Laplacian."""
    return Hilbert(functools.partial(_minus_laplacian, spacing=gradient.spacing), gradient.norm_bound**2)


def _minus_laplacian(x: Tensor, spacing: tuple[float, ...]) -> Tensor:
    """`∇ᵀ∇x`, in a third of the passes over memory."""
    result = torch.zeros_like(x)
    for axis, distance in enumerate(spacing, start=2):
        flux = x.diff(dim=axis)
        result.narrow(axis, 0, flux.shape[axis]).sub_(flux, alpha=distance**-2)
        result.narrow(axis, 1, flux.shape[axis]).add_(flux, alpha=distance**-2)
    return result
