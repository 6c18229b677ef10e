"""Any stencil as tensor operations."""

import torch
from torch import Tensor
from torch.nn import functional

from ctv_torch.operators.base import Entry, Operator, Stencil


class StencilOperator(Operator):
    """A stencil on a field with N components: `(B, C, N, *space) -> (B, C, entries, *space)`.

    Each difference must lie within its entry's margins. `bound` is a bound on the norm.
    """

    _built_in = True

    def __init__(self, stencil: Stencil, components: int, bound: float) -> None:
        self._description, self._components, self._bound = stencil, components, bound

    def __call__(self, x: Tensor) -> Tensor:
        parts, entries = x.unbind(2), []
        for entry in self._description.entries:
            terms = [
                _scaled(_difference(parts[tap.component], tap.axis), self._factor(tap.coefficient, tap.axis))
                for tap in entry.taps
            ]
            entries.append(without_margins(sum(terms[1:], terms[0]), entry))
        return torch.stack(entries, 2)

    def adjoint(self, y: Tensor) -> Tensor:
        terms: list[list[Tensor]] = [[] for _ in range(self._components)]
        for entry, part in zip(self._description.entries, y.unbind(2), strict=True):
            part = without_margins(part, entry)
            for tap in entry.taps:
                # The margin is zero, so what the roll brings round is zero too.
                term = part if tap.axis is None else part.roll(1, 2 + tap.axis) - part
                terms[tap.component].append(_scaled(term, self._factor(tap.coefficient, tap.axis)))
        return torch.stack([sum(parts[1:], parts[0]) for parts in terms], 2)

    @property
    def norm_bound(self) -> float:
        return self._bound

    @property
    def _stencil(self) -> Stencil:
        return self._description

    def _factor(self, coefficient: float, axis: int | None) -> float:
        return coefficient if axis is None else coefficient / self._description.spacing[axis]


def _difference(x: Tensor, axis: int | None) -> Tensor:
    return x if axis is None else x.roll(-1, 2 + axis) - x


def _scaled(x: Tensor, factor: float) -> Tensor:
    return x if factor == 1 else x * factor


def without_margins(x: Tensor, entry: Entry) -> Tensor:
    """`(B, C, *space)` with zeros in the margins of `entry`."""
    cuts = [min(margin, size) for margin, size in zip(entry.margins, x.shape[2:], strict=True)]
    inner = x[(slice(None), slice(None), *[slice(size - cut) for cut, size in zip(cuts, x.shape[2:], strict=True)])]
    return functional.pad(inner, [amount for cut in cuts[::-1] for amount in (0, cut)])
