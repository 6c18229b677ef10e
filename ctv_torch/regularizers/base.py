"""What every regulariser offers."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.regularizers.penalty import Field, Penalty


class Expansion(NamedTuple):
    """A regulariser written out. The first penalty is the one on the operator, and it has the call's norm."""

    penalties: tuple[Penalty, ...]
    fields: tuple[Field, ...] = ()


class Regularizer(ABC):
    """A convex function of the image, which is the least sum of some penalties over any auxiliary fields."""

    #: How many times more memory a solve takes, and how many times further tiles must overlap, than with plain TV.
    _memory_factor = _overlap_factor = 1.0
    #: Whether the operator must have `_factors`.
    _needs_gradient = False
    #: Any norms of its own.
    _norms: tuple[Norm, ...] = ()

    @property
    def _smooth_slope(self) -> float:
        """The slope below which it is quadratic. It then needs a larger weight."""
        return 0.0

    @abstractmethod
    def _expand(self, weight: Tensor, norm: Norm, operator: Operator, first_field: int) -> Expansion:
        """The image is the unknown number 0, and this regulariser's fields are numbered from `first_field`."""
