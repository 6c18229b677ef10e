"""Operators that take differences beyond the next pixel, in the forms that kernels are made from."""

from typing import NamedTuple

from torch import Tensor


class Graph(NamedTuple):
    """Weighted differences to k other pixels: `(B, C, H, W) -> (B, C, k, H, W)`."""

    #: Their flat positions and their weights, `(B or 1, k, H, W)` each.
    neighbors: Tensor
    weights: Tensor
    #: No neighbour lies further away along either axis.
    radius: int
    #: A matrix `(C, C)` that mixes the channels first.
    color: Tensor | None = None

    def matrix_shape(self, channels: int) -> tuple[int, int]:
        """The channels and derivatives of the result."""
        return channels, self.weights.shape[1]


class Window(NamedTuple):
    """The gradient at N offsets, scaled and stacked: `(B, C, *space) -> (B, N·C, D, *space)`. It is zero outside."""

    offsets: tuple[tuple[int, ...], ...]
    scales: tuple[float, ...]
    spacing: tuple[float, ...]
    color: Tensor | None = None

    def matrix_shape(self, channels: int) -> tuple[int, int]:
        """The channels and derivatives of the result."""
        return len(self.offsets) * channels, len(self.spacing)


Neighborhood = Graph | Window
