"""The one problem: minimise `fidelity(A u − data) + weight · norm(K u)` over images u within bounds."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.norms.base import Norm
from ctv_torch.norms.safe import inner, squared
from ctv_torch.operators.base import Operator
from ctv_torch.solvers.hilbert import Hilbert


class Energy(NamedTuple):
    """A problem's parts, checked and ready to compute with. The weight is shaped by `batch_weight`."""

    data: Tensor
    weight: Tensor
    norm: Norm
    operator: Operator
    fidelity: str = "l2"
    bounds: tuple[float, float] | None = None
    #: A factor on each value's fidelity, in place of a mask as `A`. The data is zero where this is.
    trust: Tensor | None = None
    #: `A`, unless it is the identity or a mask.
    forward: Operator | None = None
    #: The image to start from, unless that is the data.
    guess: Tensor | None = None
    #: A constant that is added to `K u`.
    offset: Tensor | None = None
    #: The scalar product of the "l2" fidelity, unless it is the plain one.
    hilbert: Hilbert | None = None

    @property
    def image(self) -> Tensor:
        """The image to start from, which has the minimiser's shape and dtype."""
        return self.data if self.guess is None else self.guess

    @property
    def is_denoising(self) -> bool:
        """Whether the data term is `½‖u − data‖²`. It is then strongly convex, and the duality gap bounds the error."""
        return self.fidelity == "l2" and self.trust is None and self.forward is None and self.hilbert is None

    @property
    def compliance(self) -> float:
        """The most that a unit pull moves the image in denoising."""
        return (self.hilbert.norm_bound or 1.0) if self.hilbert else 1.0

    def slope(self, image: Tensor) -> Tensor:
        """What the norm measures."""
        return self.operator(image) if self.offset is None else self.operator(image) + self.offset

    def project(self, dual: Tensor) -> Tensor:
        """The nearest feasible dual variable."""
        return self.norm._project(dual, self.weight.unsqueeze(1))

    def clip(self, image: Tensor) -> Tensor:
        """The nearest image within the bounds."""
        return image if self.bounds is None else image.clamp(*self.bounds)

    def target(self, dual: Tensor) -> Tensor:
        """In denoising, the image that is best for this dual variable, before it is clipped."""
        return self.pulled(self.operator.adjoint(dual))

    def pulled(self, pull: Tensor) -> Tensor:
        """The same, from `Kᵀ` of the dual variable."""
        return self.data - (self.hilbert.inverse(pull) if self.hilbert else pull)

    def gaps(self, image: Tensor, dual: Tensor) -> tuple[Tensor, Tensor]:
        """In denoising, the duality gap is the first of these plus half of the second, which is `‖best − image‖²`.

        Both are `(B,)`. Neither is a difference of large sums, so they stay accurate in float32. With
        another scalar product, the image must be the best one, and the gap is scaled to bound the Euclidean error.
        """
        slope, target = self.slope(image), self.target(dual)
        terms, best = self.weight * self.norm._terms(slope), self.clip(target)
        slack = (terms - inner(dual, slope).sum_to_size(terms.unsqueeze(1).shape).squeeze(1)).flatten(1).sum(1)
        if self.bounds:
            slack = slack + ((image - best) * (best - target)).flatten(1).sum(1)
        return self.compliance * slack, squared(image - best).flatten(1).sum(1)

    def samples(self, index: np.ndarray) -> "Energy":
        """The denoising problems of some samples, whose numbers are in ascending order."""
        if len(index) == len(self.data):
            return self
        weight = self.weight[index] if len(self.weight) > 1 else self.weight
        return self._replace(
            data=self.data[index], weight=weight, operator=self.operator._for_samples(index, len(self.data))
        )

    def double(self) -> "Energy":
        """The same problem in double precision."""

        def promoted(x: Tensor) -> Tensor:
            return x.to(torch.complex128 if x.is_complex() else torch.float64)

        tensors: dict[str, Any] = {name: promoted(x) for name, x in self._asdict().items() if isinstance(x, Tensor)}
        return self._replace(**tensors)

    def detach(self) -> "Energy":
        """The same problem, with constants for the tensors that it knows of."""
        operator = self.operator._with_tensors(*[tensor.detach() for tensor in self.operator._tensors()])
        guess = None if self.guess is None else self.guess.detach()
        data, weight = self.data.detach(), self.weight.detach()
        trust = None if self.trust is None else self.trust.detach()
        return Energy(
            data,
            weight,
            self.norm,
            operator,
            self.fidelity,
            self.bounds,
            trust,
            self.forward,
            guess,
            self.offset,
            self.hilbert,
        )
