"""A further regulariser, as a user writes it."""

from dataclasses import KW_ONLY, dataclass

from ctv_torch.inputs.weights import Weight
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.regularizers.base import Regularizer


@dataclass(frozen=True, eq=False)
class Term:
    """`weight · norm(operator(u))`, to be added to a problem's own regulariser. Pass a list of them as `terms`.

    Args:
        weight: A number, one value per sample `(B,)`, or a map, as the call's own weight may be. Gradients reach it.
        norm: A name from `NORMS`, an alias, or a `Norm`.
        operator: As in `denoise`. A named one is on the call's grid, and any is in the call's colour space.
        regularizer: As in `denoise`.
    """

    weight: Weight
    _: KW_ONLY
    norm: str | Norm = "s1"
    operator: str | Operator = "gradient"
    regularizer: str | Regularizer = "tv"
