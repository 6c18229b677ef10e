"""Pixels without data: where they are, and a regulariser that doesn't reach across them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.checks import check_choice, check_finite
from ctv_torch.inputs.images import ImageView
from ctv_torch.noise.excerpt import excerpt_of
from ctv_torch.operators.base import Operator, Stencil, Wrapper
from ctv_torch.operators.grid import Gradient
from ctv_torch.operators.mask import boolean_mask
from ctv_torch.parts import Selection
from ctv_torch.problem.energy import Energy
from ctv_torch.regularizers.penalty import Penalty

Missing = Tensor | np.ndarray | str | None


class Gaps(NamedTuple):
    """What marks the gaps of a batch: a `mask` that broadcasts to it, NaN, or a value that stands for no data."""

    mask: Tensor | None = None
    nan: bool = False
    marker: Tensor | None = None

    @classmethod
    def of(cls, view: ImageView, missing: Missing) -> "Gaps":
        """Those of a user's argument."""
        if isinstance(missing, str):
            return cls(nan=bool(check_choice("missing", missing, ["nan"])))
        return cls(None if missing is None else view.mask(boolean_mask(missing)))

    @property
    def are_possible(self) -> bool:
        """Whether anything marks gaps."""
        return self.mask is not None or self.nan or self.marker is not None

    def restricted(self, select: Selection) -> "Gaps":
        """Those of some samples, or of a tile."""
        return self if self.mask is None else self._replace(mask=select(self.mask))

    def find(self, batch: Tensor) -> Tensor | None:
        """Booleans shaped like `batch`, or None if it has no gap."""
        found = self.mask
        if self.nan:
            found = batch.isnan() if found is None else found | batch.isnan()
        if self.marker is not None:
            found = batch == self.marker if found is None else found | (batch == self.marker)
        return found.expand(batch.shape) if found is not None and found.any() else None


def marked(batch: Tensor, gaps: Tensor | None) -> Tensor:
    """`batch` with NaN in its gaps, and nowhere else."""
    batch = batch.detach()
    check_finite("image", batch if gaps is None else batch.masked_fill(gaps, 0))
    if gaps is None:
        return batch
    return batch.masked_fill(gaps, complex(torch.nan, torch.nan) if batch.is_complex() else torch.nan)


def marked_excerpt(batch: Tensor, gaps: Tensor | None) -> Tensor:
    """The part of `marked` on which the noise is measured."""
    return excerpt_of(marked(batch, gaps))


def filled(batch: Tensor, gaps: Tensor) -> Tensor:
    """`batch` with each channel's mean in its gaps, which leaves its range as it is."""
    space, known = tuple(range(2, batch.ndim)), batch.masked_fill(gaps, 0)
    totals, counts = known.detach().sum(space, keepdim=True), (~gaps).sum(space, keepdim=True)
    overall = totals.sum(1, keepdim=True) / counts.sum(1, keepdim=True).clamp_min(1)
    return torch.where(gaps, torch.where(counts > 0, totals / counts.clamp_min(1), overall), known)


def nearest_filled(batch: Tensor, gaps: Tensor) -> Tensor:
    """`batch` with the nearest known value of the same channel in its gaps, for a filter that knows no gaps."""
    from scipy import ndimage

    planes = []
    for values, unknown in zip(batch.masked_fill(gaps, 0).flatten(0, 1), gaps.flatten(0, 1).cpu().numpy(), strict=True):
        if unknown.any() and not unknown.all():
            values = values[tuple(ndimage.distance_transform_edt(unknown, return_distances=False, return_indices=True))]
        planes.append(values)
    return torch.stack(planes).reshape(batch.shape)


def across_no_gap(energy: Energy, gaps: Tensor | None) -> Energy:
    """The energy without those entries of its operators that read a gap.

    Nothing then links a gap to any other value, so its data term changes nothing either. The entries are found by
    letting NaN spread through the operators. An auxiliary field has gaps where the gradient has.
    """
    if gaps is None:
        return energy
    with torch.no_grad():
        image = torch.zeros_like(energy.image).masked_fill(gaps, torch.nan)
        unknowns = [image, *[Gradient(spatial_dims=image.ndim - 2)(image) for _ in energy.fields]]
        unread = [penalty.argument(unknowns).isnan() for penalty in energy.penalties]
    blind = unread[0].flatten(1).all(1) & ~gaps.flatten(1).all(1)
    if blind.any() and not energy.operators[0]._built_in:
        raise ValueError("missing doesn't go with this operator, because every one of its values reads a gap.")

    def without(penalty: Penalty, entries: Tensor) -> Penalty:
        kept = (~entries).to(energy.image.real.dtype)
        return penalty.mapped(lambda weight: weight, lambda operator: _Masked(operator, kept))

    return replace(energy, penalties=tuple(map(without, energy.penalties, unread)))


class _Masked(Wrapper):
    """`operator`, with each entry of its Jacobians multiplied by the one or zero of `kept`."""

    def __init__(self, operator: Operator, kept: Tensor) -> None:
        super().__init__(operator)
        self._kept, self._orthonormal = kept, operator._orthonormal

    def __call__(self, x: Tensor) -> Tensor:
        return self.operator(x) * self._kept

    def adjoint(self, y: Tensor) -> Tensor:
        return self.operator.adjoint(y * self._kept)

    def around(self, operator: Operator) -> Operator:
        return _Masked(operator, self._kept)

    @property
    def _stencil(self) -> Stencil | None:
        stencil = self.operator._stencil
        return None if stencil is None else stencil._replace(kept=self._kept)

    def _restricted(self, select: Selection) -> Operator:
        return _Masked(self.operator._restricted(select), select(self._kept))
