"""What every operator offers."""

from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import Tensor


class Operator(ABC):
    """A linear map `op(x)` on batches `(B, C, *space)`, with `op.adjoint(y)` and `op.norm_bound`.

    Subclass it for a map of your own. As the `operator` of a problem, it returns Jacobians `(B, C', D, *space)`.
    """

    #: Whether this is one of the package's: those take any precision, and list their tensors in `_tensors`.
    _ours = False
    #: Whether the rows are orthonormal or zero, so that denoising has a closed form.
    _orthonormal = False
    #: Each pixel's area, `(*space)`, if the image lies on a surface.
    _area: Tensor | None = None

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """Apply the map to `(B, C, *space)`."""

    @abstractmethod
    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the adjoint, which returns `(B, C, *space)`."""

    @property
    @abstractmethod
    def norm_bound(self) -> float | Tensor:
        """An upper bound on `‖op(x)‖ / ‖x‖`."""

    def _tensors(self) -> tuple[Tensor, ...]:
        """The operator's own tensors, which gradients should reach."""
        return ()

    def _with_tensors(self, *tensors: Tensor) -> "Operator":
        """The same operator with these in place of its `_tensors()`."""
        return self

    def _bounding_spacing(self) -> tuple[float, ...] | None:
        """The spacing of a gradient that has this map's derivatives, and is at least as long for every image."""
        return None

    def _kernel_color(self) -> tuple[tuple[float, ...], ...] | None:
        """If this is the gradient after a constant channel transform: that matrix, which is empty for none."""
        return None

    def _for_samples(self, index: np.ndarray, batch: int) -> "Operator":
        """The map on some samples of a batch."""
        return self if self._bounding_spacing() else _Selection(self, index, batch)


class _Selection(Operator):
    """An operator may hold something for each sample, so the others are given to it too, as zeros."""

    def __init__(self, operator: Operator, index: np.ndarray, batch: int) -> None:
        self._operator, self._index, self._batch, self._ours = operator, index, batch, operator._ours

    def __call__(self, x: Tensor) -> Tensor:
        return self._operator(self._among_zeros(x))[self._index]

    def adjoint(self, y: Tensor) -> Tensor:
        return self._operator.adjoint(self._among_zeros(y))[self._index]

    @property
    def norm_bound(self) -> float | Tensor:
        return self._operator.norm_bound

    def _among_zeros(self, x: Tensor) -> Tensor:
        return x.new_zeros(self._batch, *x.shape[1:]).index_copy(0, torch.as_tensor(self._index, device=x.device), x)
