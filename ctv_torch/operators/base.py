"""What every operator offers, and what it may declare."""

from abc import abstractmethod
from typing import Any, NamedTuple

from torch import Tensor

from ctv_torch.operators.neighborhoods import Neighborhood
from ctv_torch.parts import Part, Selection


class Tap(NamedTuple):
    """`coefficient` times one `component` of a channel's input, or times its forward difference along `axis`."""

    coefficient: float
    component: int
    axis: int | None


class Entry(NamedTuple):
    """One component of a channel's output: the sum of `taps`. It is zero in the last `margins` pixels of each axis."""

    taps: tuple[Tap, ...]
    margins: tuple[int, ...]


class Stencil(NamedTuple):
    """A map of each pixel's neighbours: `color`, `entries`, `matrices` and `kept`, in that order.

    Differences are divided by `spacing`.
    """

    entries: tuple[Entry, ...]
    spacing: tuple[float, ...]
    #: A matrix `(C, C)` that mixes the channels.
    color: Tensor | None = None
    #: A symmetric matrix for each pixel that mixes the entries, `(B or 1, entries, entries, *space)`.
    matrices: Tensor | None = None
    #: One or zero, as a factor on each value of the result.
    kept: Tensor | None = None


class Operator(Part):
    """A linear map `op(x)` on batches `(B, C, *space)`, with `op.adjoint(y)` and `op.norm_bound`.

    Subclass it for a map of your own. As the `operator` of a problem, it returns Jacobians `(B, C', D, *space)`.
    """

    _definition = ("__call__", "adjoint")
    _claims = (
        *("_stencil", "_gradient_bound", "_factors", "_orthonormal", "_missing", "_models_data", "_adapts", "_reach"),
        *("_pixel_matrices", "_neighborhood", "_prepared", "_restricted", "_with_tensors"),
    )

    #: Whether the rows are orthonormal or zero, so that denoising has a closed form.
    _orthonormal = False
    #: Whether it is a `forward.ForwardOperator`.
    _models_data = False
    #: Whether `_prepared` needs an estimate of the result, in place of any image of that shape.
    _adapts = False
    #: Each pixel's area, `(*space)`, if the image lies on a surface.
    _area: Tensor | None = None
    #: A factor on the automatic weight, and how many arrays of the image's size a solve holds if that is unusual.
    _weight_factor = 1.0
    _copies_held: float = 0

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

    @property
    def _stencil(self) -> Stencil | None:
        """The same map, in the form that kernels are made from."""
        return None

    @property
    def _neighborhood(self) -> Neighborhood | None:
        """The same, for a map that reaches beyond the next pixel."""
        return None

    @property
    def _pixel_matrices(self) -> Tensor | None:
        """If the map only multiplies each pixel's Jacobian by a symmetric matrix: a stencil's `matrices`."""
        return None

    @property
    def _gradient_bound(self) -> tuple[float, ...] | None:
        """A spacing, if the map has a grid's derivatives and is no longer than that gradient, scaled to its bound."""
        return None

    @property
    def _factors(self) -> "tuple[Operator, Operator | None] | None":
        """If the map is a function of the gradient: that gradient, and the map of Jacobians that follows it, if any."""
        return None

    @property
    def _missing(self) -> Tensor | None:
        """If the map only sets some values to zero: which ones."""
        return None

    @property
    def _reach(self) -> int | None:
        """How many more pixels tiles must overlap by than for the gradient, or None if it can't be tiled."""
        return None

    def _check_image(self, image: Tensor) -> None:
        """Refuse images of this shape, before any of them is cut into tiles."""

    def _with_tensors(self, *tensors: Tensor) -> "Operator":
        """The same operator with these in place of its `_tensors()`."""
        return self


class Wrapper(Operator):
    """An operator that is built around another one, and shares its tensors and its limits."""

    def __init__(self, operator: Operator) -> None:
        self.operator, self._built_in = operator, operator._built_in

    def __init_subclass__(cls, **options: Any) -> None:
        """The claims below hold for any wrapper, so none is withdrawn."""

    @abstractmethod
    def around(self, operator: Operator) -> Operator:
        """The same wrapper around another operator."""

    @property
    def norm_bound(self) -> float | Tensor:
        return self.operator.norm_bound

    @property
    def _gradient_bound(self) -> tuple[float, ...] | None:
        return self.operator._gradient_bound

    def _restricted(self, select: Selection) -> Operator:
        return self.around(self.operator._restricted(select))

    def _tensors(self) -> tuple[Tensor, ...]:
        return self.operator._tensors()

    def _with_tensors(self, *tensors: Tensor) -> Operator:
        return self.around(self.operator._with_tensors(*tensors))
