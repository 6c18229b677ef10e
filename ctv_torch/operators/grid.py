"""The gradient on a regular grid: forward differences, zero across the far border."""

import torch
from torch import Tensor

from ctv_torch.inputs.checks import Spacing, check_batch, check_spacing, check_spatial_dims
from ctv_torch.operators.base import Entry, Operator, Stencil, Tap

_ENTRIES = {
    dims: tuple(Entry((Tap(1.0, 0, axis),), tuple(int(other == axis) for other in range(dims))) for axis in range(dims))
    for dims in range(1, 5)
}


class Gradient(Operator):
    """The gradient as an operator, `(B, C, *space) -> (B, C, D, *space)`, with D in the order of the axes."""

    _built_in = True

    def __init__(self, *, spatial_dims: int = 2, spacing: Spacing = None) -> None:
        self.spatial_dims = check_spatial_dims(spatial_dims)
        self.spacing = check_spacing(spacing, self.spatial_dims)

    def __repr__(self) -> str:
        return f"Gradient(spatial_dims={self.spatial_dims}, spacing={self.spacing})"

    def __call__(self, x: Tensor) -> Tensor:
        """Differentiate: `(B, C, *space) -> (B, C, D, *space)`."""
        check_batch("x", x, self.spatial_dims)
        differences = []
        for axis, distance in enumerate(self.spacing, start=2):
            difference = x.diff(dim=axis, append=x.narrow(axis, x.shape[axis] - 1, 1))
            differences.append(difference if distance == 1 else difference / distance)
        return torch.stack(differences, 2)

    def adjoint(self, y: Tensor) -> Tensor:
        """Minus the divergence: `(B, C, D, *space) -> (B, C, *space)`."""
        self._check_field("y", y)
        terms = []
        for axis, (flux, distance) in enumerate(zip(y.unbind(2), self.spacing, strict=True), start=2):
            size, later_axes = flux.shape[axis], [0, 0] * (flux.ndim - 1 - axis)
            walled = torch.nn.functional.pad(flux.narrow(axis, 0, size - 1), [*later_axes, 1, 1])
            term = walled.narrow(axis, 0, size) - walled.narrow(axis, 1, size)
            terms.append(term if distance == 1 else term / distance)
        return sum(terms[1:], terms[0])

    @property
    def norm_bound(self) -> float:
        """`2 √(Σ 1/spacing²)`."""
        return gradient_norm(self.spacing)

    @property
    def _stencil(self) -> Stencil:
        return Stencil(_ENTRIES[self.spatial_dims], self.spacing)

    @property
    def _gradient_bound(self) -> tuple[float, ...]:
        return self.spacing

    @property
    def _factors(self) -> tuple[Operator, None]:
        return self, None

    @property
    def _reach(self) -> int:
        return 0

    def _check_image(self, image: Tensor) -> None:
        if image.ndim != 2 + self.spatial_dims:
            raise ValueError(f"operator has {self.spatial_dims} spatial axes, but the image has {image.ndim - 2}.")

    def _check_field(self, name: str, field: Tensor) -> None:
        if check_batch(name, field, self.spatial_dims, ("B", "C", "D")).shape[2] != self.spatial_dims:
            raise ValueError(
                f"{name} has shape {tuple(field.shape)}, but its axis 2 must hold {self.spatial_dims} derivatives, "
                "one for each spatial axis."
            )


def is_gradient(stencil: Stencil | None, *, mixed: bool = False) -> bool:
    """Whether a stencil is the plain gradient or, with `mixed`, that of an image whose channels may be mixed."""
    if stencil is None or stencil.matrices is not None or stencil.kept is not None:
        return False
    return (mixed or stencil.color is None) and stencil.entries == _ENTRIES[len(stencil.spacing)]


def gradient_norm(spacing: tuple[float, ...]) -> float:
    """A bound on the norm of the gradient with this spacing."""
    return 2 * sum([distance**-2 for distance in spacing]) ** 0.5


def gradient(u: Tensor, *, spatial_dims: int = 2, spacing: Spacing = None) -> Tensor:
    """Forward differences divided by `spacing`, zero across the far border.

    `(B, C, *space) -> (B, C, D, *space)`, with the D derivatives in the order of the axes.
    """
    operator = Gradient(spatial_dims=spatial_dims, spacing=spacing)
    return operator(check_batch("u", u, operator.spatial_dims))


def divergence(p: Tensor, *, spatial_dims: int = 2, spacing: Spacing = None) -> Tensor:
    """Minus the adjoint of `gradient`: `(B, C, D, *space) -> (B, C, *space)`."""
    operator = Gradient(spatial_dims=spatial_dims, spacing=spacing)
    operator._check_field("p", p)
    return -operator.adjoint(p)
