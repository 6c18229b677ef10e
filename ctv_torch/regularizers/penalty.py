"""One summand of a regulariser: `function(Σ_j K_j x_j + offset)`, where x is the image and any auxiliary fields."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.pixelwise.channels import Jacobian
from ctv_torch.pixelwise.functions import WeightedNorm
from ctv_torch.pixelwise.projections import PixelNorm
from ctv_torch.pixelwise.safe import inner
from ctv_torch.pixelwise.tensors import CHANNEL, DERIVATIVE, Tensors, tensor_of
from ctv_torch.pixelwise.values import Value

Projection = Callable[[Tensor, Tensor], Tensor]


class Field(NamedTuple):
    """An auxiliary unknown `(B, C, components, *space)`, and its start as a function of the image's."""

    components: int
    start: Callable[[Tensor], Tensor]


class Block(NamedTuple):
    """`K_j`, the operator on one unknown.

    The shares of a penalty's blocks sum to one. They divide the room for steps among the unknowns, by
    `‖Σ_j K_j x_j‖² ≤ Σ_j ‖K_j x_j‖² / share_j`.
    """

    unknown: int
    operator: Operator
    share: float = 1.0


@dataclass(frozen=True, eq=False)
class Penalty:
    """The weight is shaped by `batch_weight`. Its dual variable is a Jacobian `(B, C, D, *space)`."""

    weight: Tensor
    norm: Norm
    blocks: tuple[Block, ...]
    function: type[WeightedNorm] = WeightedNorm
    parameter: float = 0.0
    offset: Tensor | None = None
    #: A factor on the dual step, for a penalty whose argument is on another scale than the image's gradient.
    step_factor: float = 1.0
    #: What a back end puts in place of the norm's projection, and a linearisation in place of `conjugate_prox`.
    projection: Projection | None = None
    linearised: Callable[[Tensor, Tensor], Tensor] | None = None
    #: A back end's `(penalty, dual, ahead, step) -> (next dual, Kᵀ of it)`, if this is the only penalty and block.
    half_step: Callable[["Penalty", Tensor, Tensor, Tensor], tuple[Tensor, Tensor]] | None = None

    def argument(self, unknowns: Sequence[Tensor]) -> Tensor:
        """The Jacobians that the function measures."""
        terms = [block.operator(unknowns[block.unknown]) for block in self.blocks]
        return sum(terms[1:] if self.offset is None else [*terms[1:], self.offset], terms[0])

    def value(self, argument: Tensor) -> Tensor:
        """Terms that sum to the function, `(B, 1, 1, *space)`."""
        target = Tensors(argument)
        norm = self._pixel_norm(target)
        return self.function.value(norm, target.jacobian(argument), *self._weight_and_parameter(target)).raw

    def conjugate_prox(self, point: Tensor, step: Tensor) -> Tensor:
        """The prox of `step` times the function's conjugate."""
        if self.linearised is not None:
            return self.linearised(point, step)
        target = Tensors(point)
        norm, numbers = self._pixel_norm(target), self._weight_and_parameter(target)
        return tensor_of(self.function.conjugate_prox(norm, target.jacobian(point), target.value(step), *numbers))

    def gap(self, argument: Tensor, dual: Tensor) -> Tensor:
        """Each sample's Fenchel–Young gap, `(B,)`. It is summed from the pixels' own, so float32 keeps its digits."""
        target = Tensors(argument)
        conjugate = self.function.conjugate(target.jacobian(dual), *self._weight_and_parameter(target)).raw
        pairing = inner(dual, argument).sum((CHANNEL, DERIVATIVE), keepdim=True)
        return (self.value(argument) + conjugate - pairing).flatten(1).sum(1)

    def mapped(self, weight: Callable[[Tensor], Tensor], operator: Callable[[Operator], Operator]) -> "Penalty":
        """The same penalty with a function applied to its weight, and another to each operator."""
        blocks = tuple([Block(block.unknown, operator(block.operator), block.share) for block in self.blocks])
        return replace(self, weight=weight(self.weight), blocks=blocks)

    def _weight_and_parameter(self, target: Tensors) -> tuple[Value, Value]:
        return target.value(self.weight.unsqueeze(1)), target.constant(self.parameter)

    def _pixel_norm(self, target: Tensors) -> PixelNorm:
        """The norm's methods, in the form that the function's formulas call."""

        def value(a: Jacobian) -> Value:
            jacobian = tensor_of(a)
            values, space = self.norm.value(jacobian).unsqueeze(1), jacobian.shape[3:]
            # A norm of the whole image is shared out evenly among the pixels.
            return target.value(values if self.norm._local else (values / space.numel()).expand(-1, 1, 1, *space))

        def projected(a: Jacobian, radius: Value) -> Jacobian:
            jacobian, size = tensor_of(a), radius.raw
            size = size if isinstance(size, Tensor) else self.weight.new_full([1] * jacobian.ndim, size)
            return target.jacobian((self.norm.project if self.projection is None else self.projection)(jacobian, size))

        return PixelNorm(self.norm.name, value, projected)
