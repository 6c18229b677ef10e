"""What every operator offers."""

from abc import ABC, abstractmethod

from torch import Tensor


class Operator(ABC):
    """A linear map `op(x)` on batches `(B, C, *space)`, with `op.adjoint(y)` and `op.norm_bound`."""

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

    def tensors(self) -> tuple[Tensor, ...]:
        """The operator's own tensors, which gradients should reach."""
        return ()

    def with_tensors(self, *tensors: Tensor) -> "Operator":
        """The same operator with these in place of its `tensors()`."""
        return self
