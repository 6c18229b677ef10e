"""Total generalised variation of second order, after Bredies, Kunisch and Pock:

    weight · min_v [ norm(∇u − v) + ratio · norm₂(𝓔v) ]

The component of v along an axis lives between neighbouring pixels, as the forward difference does, so it has no value
in the last slice. `𝓔v`, the symmetrised derivative, is taken only between values that exist. So an affine image costs
nothing, at the borders too.
"""

from dataclasses import dataclass

from torch import Tensor

from ctv_torch.inputs.checks import check_number
from ctv_torch.norms.base import Norm
from ctv_torch.norms.table import get_norm
from ctv_torch.operators.base import Entry, Operator, Stencil, Tap
from ctv_torch.operators.composed import Composed
from ctv_torch.operators.grid import gradient_norm
from ctv_torch.operators.stencil import StencilOperator
from ctv_torch.regularizers.base import Expansion, Regularizer
from ctv_torch.regularizers.penalty import Block, Field, Penalty

#: The field's share of the room for steps in `∇u − v`, and a factor on the dual step of `𝓔v`. The field moves much
#: less than the image, so it takes short steps. Both were tuned on photographs and on ramps.
_FIELD_SHARE, _SECOND_STEP = 0.15, 3.0
#: That dual step grows with the ratio, up to this one in pixels. Beyond it the field would hardly move at all.
_LARGEST_STEP_RATIO = 16


@dataclass(frozen=True)
class TGV(Regularizer):
    """Total generalised variation, which leaves ramps smooth where TV turns them into steps. Pass it as `regularizer`.

    It is `weight · min_v [norm(∇u − v) + ratio · norm₂(𝓔v)]`, where `norm` is the call's. The field v is
    `(B, C, D, *space)`, and `𝓔v` holds the `D (D + 1) / 2` distinct entries of its symmetrised derivative, with those
    off the diagonal times √2. An operator that is built on the gradient acts on `∇u − v`.

    Args:
        ratio: The cost of a bend against that of a jump, as a length in the units of `spacing`.
            The larger it is, the more the result looks like TV's.
        norm: `norm₂`.
    """

    ratio: float = 2.0
    norm: str | Norm = "l221"

    _needs_gradient, _memory_factor, _overlap_factor = True, 3.0, 1.5

    def __post_init__(self) -> None:
        check_number("ratio", self.ratio)
        get_norm(self.norm)

    @property
    def _norms(self) -> tuple[Norm, ...]:  # type: ignore[override]
        return (get_norm(self.norm),)

    def _expand(self, weight: Tensor, norm: Norm, operator: Operator, first_field: int) -> Expansion:
        assert operator._factors is not None
        gradient, outer = operator._factors
        spacing = gradient._gradient_bound
        assert spacing is not None
        minus_field = _minus_identity(spacing)

        def mean_gradient(image: Tensor) -> Tensor:
            """Starting there, an affine image is a fixed point at once."""
            slopes, space = gradient(image), image.shape[2:]
            counts = [max(space.numel() // size * (size - 1), 1) for size in space]
            totals = slopes.sum(tuple(range(3, slopes.ndim)), keepdim=True)
            return -minus_field(
                (totals / totals.real.new_tensor(counts).reshape(-1, *[1] * len(space))).expand_as(slopes)
            )

        subtracted = minus_field if outer is None else Composed(outer, minus_field)
        blocks = Block(0, operator, 1 - _FIELD_SHARE), Block(first_field, subtracted, _FIELD_SHARE)
        second = Penalty(
            self.ratio * weight,
            get_norm(self.norm),
            (Block(first_field, _symmetrised_derivative(spacing)),),
            step_factor=_SECOND_STEP * min(spacing) / max(self.ratio / min(spacing) / _LARGEST_STEP_RATIO, 1),
        )
        return Expansion((Penalty(weight, norm, blocks), second), (Field(len(spacing), mean_gradient),))


def _minus_identity(spacing: tuple[float, ...]) -> Operator:
    entries = [Entry((Tap(-1.0, axis, None),), _margins(spacing, axis)) for axis in range(len(spacing))]
    return StencilOperator(Stencil(tuple(entries), spacing), len(spacing), 1.0)


def _symmetrised_derivative(spacing: tuple[float, ...]) -> Operator:
    """𝓔. It is no longer than the gradient of v."""
    entries = [
        Entry((Tap(1.0, i, i),) if i == j else (Tap(0.5**0.5, i, j), Tap(0.5**0.5, j, i)), _margins(spacing, i, j))
        for i in range(len(spacing))
        for j in range(i, len(spacing))
    ]
    return StencilOperator(Stencil(tuple(entries), spacing), len(spacing), gradient_norm(spacing))


def _margins(spacing: tuple[float, ...], *axes: int) -> tuple[int, ...]:
    """Each derivative along an axis loses one slice there."""
    return tuple([axes.count(axis) for axis in range(len(spacing))])
