"""Collaborative total variation: `weight · norm(K u)`."""

from torch import Tensor

from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.regularizers.base import Expansion, Regularizer
from ctv_torch.regularizers.penalty import Block, Penalty


class TotalVariation(Regularizer):
    """`regularizer="tv"`."""

    def _expand(self, weight: Tensor, norm: Norm, operator: Operator, first_field: int) -> Expansion:
        return Expansion((Penalty(weight, norm, (Block(0, operator),)),))
