"""The data terms, as functions of the residual `(B, C, ...)`."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ctv_torch.norms.balls import shrinkage
from ctv_torch.norms.safe import length, modulus, squared


class Fidelity(NamedTuple):
    """A data term F, in which `trust` multiplies each value's share. Zero trust marks a missing value."""

    #: Terms that sum to F.
    terms: Callable[[Tensor], Tensor]
    #: `conjugate_prox(z, step, trust)` is the prox of `step` times the convex conjugate of `trust · F`.
    conjugate_prox: Callable[[Tensor, Tensor | float, Tensor], Tensor]

    def prox(self, residual: Tensor, step: Tensor) -> Tensor:
        """The prox of `step · F`, by Moreau's identity."""
        return residual - self.conjugate_prox(residual, 1.0, step)


def _conjugate_prox_l21(z: Tensor, step: Tensor | float, trust: Tensor) -> Tensor:
    known = z * (trust > 0)
    return known * shrinkage(length(known, 1), trust.amax(1, keepdim=True))


FIDELITIES = {
    "l2": Fidelity(lambda r: squared(r) / 2, lambda z, step, trust: z * (trust / (trust + step))),
    "l1": Fidelity(modulus, lambda z, step, trust: z * shrinkage(modulus(z), trust)),
    "l21": Fidelity(lambda r: length(r, 1), _conjugate_prox_l21),
}
