"""What norms, operators and fidelities share: how they declare what they can do."""

from abc import ABC
from collections.abc import Callable
from typing import Any, ClassVar

from torch import Tensor

#: Takes some samples, or a tile, from a tensor that has the axes of a batch.
Selection = Callable[[Tensor], Tensor]


class Part(ABC):  # noqa: B024  Each kind of part has its own abstract methods.
    """A part of a problem.

    Its *definition* is the methods that say what it computes. Its *claims* are private members that promise more, such
    as a stencil or a per-pixel formula, so that a faster method can take its place. A claim holds only for the
    definition that it was written for, so a subclass that changes the definition falls back to the claims of the kind's
    base class, which promise nothing.
    """

    _definition: ClassVar[tuple[str, ...]] = ()
    _claims: ClassVar[tuple[str, ...]] = ()

    #: Whether this is one of the package's own parts. Those take any precision, and list their tensors.
    _built_in = False

    def _check_values(self, data: Tensor, name: str) -> None:  # noqa: B027
        """Refuse data whose values the part has no meaning for. `name` is what errors call the data."""

    def _prepared(self, like: Tensor) -> Any:
        """The part for one solve on tensors like this one, with all that can be computed in advance.

        It may check shapes, but reads no value.
        """
        return self

    def _restricted(self, select: Selection) -> Any:
        """The part on some samples of a batch, or on a tile."""
        return self

    def _tensors(self) -> tuple[Tensor, ...]:
        """The part's own tensors, which gradients should reach."""
        return ()

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)

        def owners(name: str) -> list[int]:
            return [depth for depth, base in enumerate(cls.__mro__) if name in vars(base)]

        defined_at = min([owners(name)[0] for name in cls._definition], default=0)
        for name in ("_built_in", "_tensors", *cls._claims):
            nearest, *_, original = owners(name) * 2
            if defined_at < nearest < original:
                setattr(cls, name, vars(cls.__mro__[original])[name])
