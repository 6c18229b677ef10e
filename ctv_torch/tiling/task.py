"""What a restoration must say about itself to be done in pieces."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from ctv_torch.parts import Selection


class Survey(NamedTuple):
    """What a survey found in one sample."""

    #: The largest automatic weight, if one was asked for, and what `tol` is a fraction of.
    weight: float | None
    scale: float
    #: Whatever else the task's tiles must agree on.
    details: Any = None
    #: All that was chosen in place of a weight, which the task's `choice` may take.
    choice: Any = None


class Piece(NamedTuple):
    """The `values` `(1, C, ...)` of a `region` of a sample, whose spatial axes have the sizes `space`."""

    values: Tensor
    region: tuple[slice, ...]
    space: tuple[int, ...]


class Task(ABC):
    """A restoration of `(B, C, *space)`. Its weight is shaped by `batch_weight`, or None for an automatic one."""

    #: If set, what a survey chose for one sample serves all of them.
    choice: Any = None

    @property
    @abstractmethod
    def obstacle(self) -> str | None:
        """Why a sample can't be cut into tiles, if it can't."""

    @property
    @abstractmethod
    def splits_batches(self) -> bool:
        """Whether the samples can at least be taken apart."""

    @property
    @abstractmethod
    def tensors(self) -> tuple[Tensor, ...]:
        """The task's own tensors, which gradients may have to reach."""

    @property
    def alignment(self) -> int:
        """Tiles start at multiples of this, so that a strided filter meets each of them as it meets the whole image."""
        return 8

    def restricted(self, select: Selection) -> "Task":
        """The task for some samples or a tile, if it holds tensors that have the batch's axes."""
        return self

    @abstractmethod
    def __call__(self, batch: Tensor, weight: Tensor | None, survey: Survey | None = None) -> Tensor:
        """Restore whole samples or, given the survey of a sample, one tile of it."""

    @abstractmethod
    def value_bytes(self, outline: Tensor, weight: float, survey: Survey | None) -> float:
        """The most memory that a call takes for each value of a batch like `outline`, whose largest weight is given.

        Without the survey, that is for the worst values that the batch might have.
        """

    @abstractmethod
    def overlap(self, weight: float, scale: float) -> Sequence[int]:
        """How far along each axis the cut edge of a tile changes the result."""

    @abstractmethod
    def measure(self, piece: Piece, automatic: bool) -> Any:
        """What the survey needs of one piece of the one sample that this task is for."""

    @abstractmethod
    def conclude(self, measures: Sequence[Any], outline: Tensor) -> Survey:
        """The survey of a sample like `outline` `(1, C, *space)`, from all its pieces."""

    def known(self) -> Survey | None:
        """The survey, if with a given weight it needs nothing from the pixels."""
        return None
