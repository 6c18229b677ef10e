"""The one problem: minimise `fidelity(A u, data) + Σ penalties` over the image u within bounds, and any fields."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ctv_torch.fidelities.base import Fidelity
from ctv_torch.operators.base import Operator
from ctv_torch.operators.forward import ForwardOperator
from ctv_torch.pixelwise.safe import squared
from ctv_torch.regularizers.penalty import Field, Penalty

#: The data weight that holds a value exactly.
EXACT = 1e20


@dataclass(frozen=True, eq=False)
class Energy:
    """A problem's parts, checked and ready to compute with. The unknowns are the image, and then the fields."""

    data: Tensor
    fidelity: Fidelity
    penalties: tuple[Penalty, ...]
    fields: tuple[Field, ...] = ()
    bounds: tuple[float, float] | None = None
    #: A factor on each value's fidelity, in place of a mask as `A`. The data is zero where this is.
    data_weight: Tensor | None = None
    #: `A`, unless it is the identity or a mask.
    forward: ForwardOperator | None = None
    #: The image to start from, unless that is the data.
    guess: Tensor | None = None

    @property
    def image(self) -> Tensor:
        """The image to start from, which has the minimiser's shape and dtype."""
        return self.data if self.guess is None else self.guess

    @property
    def operators(self) -> list[Operator]:
        """Those of all the penalties."""
        return [block.operator for penalty in self.penalties for block in penalty.blocks]

    @property
    def is_strongly_convex(self) -> bool:
        """Whether each dual variable has one best image, so that the duality gap bounds the error."""
        return (
            self.fidelity._least_squares and self.forward is None and self.data_weight is None and len(self.fields) == 0
        )

    @property
    def is_plain_denoising(self) -> bool:
        """Whether it is strongly convex in the Euclidean metric: the data term is `½‖u − data‖²`."""
        return self.is_strongly_convex and self.fidelity._inverse_metric is None

    @property
    def is_built_in(self) -> bool:
        """Whether every part is the package's own. Only then can samples be taken apart, or the precision changed."""
        parts = [self.fidelity, *self.operators, *[penalty.norm for penalty in self.penalties]]
        return all([part._built_in for part in parts]) and (self.forward is None or self.forward._built_in)

    def tensors(self) -> list[Tensor]:
        """All that gradients should reach, except the tensors of a user's own parts."""
        parts = [self.fidelity, *self.operators, *([] if self.forward is None else [self.forward])]
        own = [x for x in (self.data, self.data_weight, self.guess) if x is not None]
        return [*own, *[x.weight for x in self.penalties], *[x for part in parts for x in part._tensors()]]

    def ascend(
        self, duals: Sequence[Tensor], unknowns: Sequence[Tensor], steps: Sequence[Tensor]
    ) -> tuple[Tensor, ...]:
        """One proximal step of each penalty's dual variable."""
        parts = zip(self.penalties, duals, steps, strict=True)
        return tuple([x.conjugate_prox(dual.addcmul(step, x.argument(unknowns)), step) for x, dual, step in parts])

    def adjoint(self, duals: Sequence[Tensor]) -> list[Tensor]:
        """`Kᵀ` of the dual variables, for each unknown."""
        terms: list[list[Tensor]] = [[] for _ in range(1 + len(self.fields))]
        for penalty, dual in zip(self.penalties, duals, strict=True):
            for block in penalty.blocks:
                terms[block.unknown].append(block.operator.adjoint(dual))
        return [sum(parts[1:], parts[0]) for parts in terms]

    def clip(self, image: Tensor) -> Tensor:
        """The nearest image within the bounds."""
        return image if self.bounds is None else image.clamp(*self.bounds)

    def best_image(self, adjoint: Tensor) -> Tensor:
        """With least squares and no forward model: the best image for these `Kᵀdual`, before it is clipped."""
        inverse_metric = self.fidelity._inverse_metric
        return self.data - (adjoint if inverse_metric is None else inverse_metric(adjoint))

    def fidelity_value(self, image: Tensor) -> Tensor:
        """The data term of each sample, `(B,)`."""
        prediction, weight = image if self.forward is None else self.forward(image), self.data_weight
        if weight is None:
            terms = self.fidelity.value(prediction, self.data)
        else:
            terms = self.fidelity.value(torch.where(weight > 0, prediction, self.data), self.data)
            terms = terms * (weight if terms.shape[1] > 1 else weight.amax(1, keepdim=True))
        return terms.reshape(len(terms), -1).sum(1)

    def regularizer_value(self, unknowns: Sequence[Tensor]) -> Tensor:
        """The sum of the penalties, `(B,)`."""
        terms = [penalty.value(penalty.argument(unknowns)).flatten(1).sum(1) for penalty in self.penalties]
        return sum(terms[1:], terms[0])

    def gaps(self, image: Tensor, duals: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """If it is strongly convex, the duality gap is the first of these plus half of the second, `‖best − image‖²`.

        Both are `(B,)`. Neither is a difference of large sums, so they stay accurate in float32. In another
        metric, the image must be the best one, and the gap is scaled to bound the Euclidean error.
        """
        unclipped = self.best_image(self.adjoint(duals)[0])
        best = self.clip(unclipped)
        gap = sum([x.gap(x.argument([image]), dual) for x, dual in zip(self.penalties, duals, strict=True)])
        if self.bounds:
            gap = gap + ((image - best) * (best - unclipped)).flatten(1).sum(1)
        return self.fidelity._inverse_metric_bound * torch.as_tensor(gap), squared(image - best).flatten(1).sum(1)

    def samples(self, index: np.ndarray) -> "Energy":
        """The problems of some samples, whose numbers are in ascending order. There must be no forward model."""
        if len(index) == len(self.data):
            return self

        def select(x: Tensor) -> Tensor:
            return x[index] if len(x) > 1 else x

        part = self._mapped(select, lambda operator: operator._restricted(select))
        return replace(part, fidelity=self.fidelity._restricted(select))

    def double(self) -> "Energy":
        """The same problem in double precision."""
        return self._mapped(lambda x: x.to(torch.complex128 if x.is_complex() else torch.float64), lambda same: same)

    def detach(self) -> "Energy":
        """The same problem, with constants for its data, its weights and the tensors of its operators."""

        def constant(operator: Operator) -> Operator:
            return operator._with_tensors(*[x.detach() for x in operator._tensors()])

        return self._mapped(Tensor.detach, constant)

    def _mapped(self, tensor: Callable[[Tensor], Tensor], operator: Callable[[Operator], Operator]) -> "Energy":
        penalties = tuple([penalty.mapped(tensor, operator) for penalty in self.penalties])
        weight, guess = [None if x is None else tensor(x) for x in (self.data_weight, self.guess)]
        return replace(self, data=tensor(self.data), penalties=penalties, data_weight=weight, guess=guess)
