"""The domain of a field `(C, *nodes)`: a grid or any graph. Values on edges are a list of tensors."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor


class Domain(ABC):
    """Nodes, and edges that each have a tail and a head."""

    #: The most edges that meet at a node.
    degree: int

    @abstractmethod
    def ends(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """The values at the tails and at the heads."""

    @abstractmethod
    def collect(self, tails: Sequence[Tensor], heads: Sequence[Tensor], sign: int = 1) -> Tensor:
        """Add `sign · tails` to each edge's tail and `heads` to its head."""

    @property
    @abstractmethod
    def colors(self) -> list[Tensor]:
        """Masks that cover the nodes, such that no edge joins two of one mask."""

    def differences(self, x: Tensor) -> list[Tensor]:
        """Head minus tail."""
        return [head - tail for tail, head in self.ends(x)]

    def balance(self, flux: Sequence[Tensor]) -> Tensor:
        """The adjoint of `differences`."""
        return self.collect(flux, flux, -1)


class Grid(Domain):
    """Each pixel is joined to its neighbours along the axes."""

    def __init__(self, space: Sequence[int], device: torch.device) -> None:
        self._space, self._device, self.degree = tuple(space), device, 2 * len(space)

    def ends(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(x.narrow(k, 0, size - 1), x.narrow(k, 1, size - 1)) for k, size in enumerate(self._space, start=1)]

    def collect(self, tails: Sequence[Tensor], heads: Sequence[Tensor], sign: int = 1) -> Tensor:
        result = tails[0].new_zeros(len(tails[0]), *self._space)
        for axis, (tail, head) in enumerate(zip(tails, heads, strict=True), start=1):
            result.narrow(axis, 0, tail.shape[axis]).add_(tail, alpha=sign)
            result.narrow(axis, 1, head.shape[axis]).add_(head)
        return result

    @cached_property
    def colors(self) -> list[Tensor]:
        even = torch.as_tensor(np.indices(self._space).sum(0) % 2 == 0, device=self._device)
        return [even, ~even]


class Graph(Domain):
    """The edges `(2, E)` of the user, each listed once."""

    def __init__(self, edges: object, nodes: int, device: torch.device) -> None:
        index = np.asarray(edges.cpu() if isinstance(edges, Tensor) else edges)
        if index.ndim != 2 or len(index) != 2:
            raise ValueError(f"edges must have shape (2, E), not {index.shape}.")
        if index.size and index.dtype.kind not in "iu":
            raise TypeError(f"edges must hold integers, not {index.dtype}.")
        if len(outside := index[(index < 0) | (index >= nodes)]):
            raise ValueError(f"edges has the index {outside[0]}, which is out of range for {nodes} nodes.")
        index = index[:, index[0] != index[1]].astype(np.int64)  # A loop has no length.
        if len(np.unique(index.min(0) * nodes + index.max(0))) < index.shape[1]:
            raise ValueError("edges lists an edge twice. List each one once, in either direction.")
        self._edges, self._nodes = torch.as_tensor(index, device=device), nodes
        self.degree = max(int(np.bincount(index.ravel()).max(initial=0)), 1)

    def ends(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        return [(x[:, self._edges[0]], x[:, self._edges[1]])]

    def collect(self, tails: Sequence[Tensor], heads: Sequence[Tensor], sign: int = 1) -> Tensor:
        result = tails[0].new_zeros(len(tails[0]), self._nodes)
        return result.index_add(1, self._edges[0], tails[0], alpha=sign).index_add(1, self._edges[1], heads[0])

    @cached_property
    def colors(self) -> list[Tensor]:
        """Each colour takes nodes that outrank their free neighbours, in a fixed shuffled order, until none is free."""
        rank = torch.as_tensor(np.random.default_rng(0).permutation(self._nodes), device=self._edges.device)
        left, masks, both = (
            torch.ones_like(rank, dtype=torch.bool),
            [],
            torch.cat([self._edges, self._edges.flip(0)], 1),
        )
        while left.any():
            free, mask = left.clone(), torch.zeros_like(left)
            while free.any():
                chosen = free.index_fill(0, both[0, free[both[1]] & (rank[both[1]] > rank[both[0]])], False)
                mask, free = mask | chosen, (free & ~chosen).index_fill(0, both[0, chosen[both[1]]], False)
            masks.append(mask)
            left &= ~mask
        return masks
