"""A problem as the kernels see it."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from torch import Tensor

from ctv_torch.backends.cpu import blocking, records
from ctv_torch.backends.cpu.variant import (
    DataTerm,
    KernelPenalty,
    cheapest,
    jacobian_slots,
    matrix_slot,
    reordered,
    unknown_slots,
)
from ctv_torch.backends.cpu.workspace import Grid, Workspace
from ctv_torch.inputs.checks import extremes
from ctv_torch.methods.base import Start


class Weighted(NamedTuple):
    """A penalty's code, and the values that it runs with. `weight` is shaped by `batch_weight`."""

    code: KernelPenalty
    weight: Tensor
    parameter: float = 0.0
    #: Those of its stencil.
    matrices: Tensor | None = None
    kept: Tensor | None = None


class Batch:
    """`data` is `(B, C, *space)` with one to three axes in `space`. Any strides will do.

    `color` is that of the penalties that are `mixed`. The keyword arguments have no backward pass. `data_weight`
    broadcasts to the data.
    """

    def __init__(
        self,
        data: Tensor,
        penalties: Sequence[Weighted],
        form: str,
        spacing: tuple[float, ...],
        color: Tensor | None = None,
        *,
        fields: tuple[int, ...] = (),
        data_term: DataTerm = DataTerm(),  # noqa: B008  It is immutable.
        data_parameter: float = 0.0,
        data_weight: Tensor | None = None,
        bounds: tuple[float, float] | None = None,
    ) -> None:
        self.data, self.penalties, self.bounds = data, penalties, bounds
        self._data_parameter, self._data_weight = data_parameter, data_weight
        channels, space = data.shape[1], tuple(data.shape[2:])
        data_term = data_term._replace(weighted=data_weight is not None, bounded=bounds is not None)
        codes = tuple(penalty.code for penalty in penalties)
        variant = cheapest(
            codes, fields, data_term, form, len(space), data.dtype.to_real().itemsize, channels, data.is_complex()
        )
        axes = blocking.axis_order(space, data.stride()[2:], variant.lanes)
        self.variant, coupled = reordered(variant, axes), variant.channels or channels
        entries = () if color is None else tuple(color.flatten().tolist())
        self.grid = Grid(coupled, space, spacing, axes, coupled * math.prod(space), entries)
        #: The number of planes in a sample.
        self.groups = channels // coupled

    def planes(self, peaks: np.ndarray | None = None, weight_peaks: np.ndarray | None = None) -> np.ndarray:
        """The independent parts of the batch. `peaks` holds each sample's largest magnitude, if that is known.

        Each is scaled by a power of four that brings its peak near one, so that fourth powers stay in range. That
        is exact, and so are its roots. The weights take the scale that the fidelity's degree gives them, or with
        `weight_peaks` one of their own.
        """
        if peaks is None:
            low, high = extremes(self.data)
            peaks = np.maximum(-low.numpy(), high.numpy())
        scales, degree = self._scales(peaks), self.variant.data_term.degree
        weight_scales = scales ** (degree - 1) if weight_peaks is None else self._scales(weight_peaks)
        planes = np.zeros(len(self.data) * self.groups, records.PLANE)
        planes["slot"] = np.arange(len(planes))
        samples, planes["group"] = np.divmod(planes["slot"], self.groups)
        scale, weight_scale = scales[samples], weight_scales[samples]
        planes["sample"], planes["scale"], planes["weight_scale"] = samples, scale, weight_scale
        planes["dual_to_image"], planes["prox_scale"] = scale / weight_scale, weight_scale / scale ** (degree - 1)
        planes["data_parameter"] = self._data_parameter * scale
        if self.bounds:
            planes["low"], planes["high"] = np.outer(self.bounds, scale)
        for number, (code, weight, parameter, *_) in enumerate(self.penalties):
            planes[f"parameter_{number}"] = np.minimum(parameter * scale, records.LARGEST_WEIGHT)
            if not code.weight_map:
                with np.errstate(over="ignore"):
                    weights = np.minimum(weight.detach().numpy().ravel() * weight_scales, records.LARGEST_WEIGHT)
                planes[f"weight_{number}"] = weights[samples]
        return planes

    def opening(self, space: Workspace, tensor: Tensor, *slots: str) -> list[np.ndarray]:
        """The stages that fill a workspace: `slots` with `tensor`, the penalties' maps, and the rest with zero."""
        stages = [space.load(tensor, *slots, clear=True)]
        for number, (code, weight, _, matrices, kept) in enumerate(self.penalties):
            if code.weight_map:
                stages.append(space.load(weight, f"weight_{number}"))
            if matrices is not None:
                places = itertools.combinations_with_replacement(range(len(code.entries)), 2)
                stages += [space.load(matrices[:, None, i, j], matrix_slot(number, i, j)) for i, j in places]
            if kept is not None:
                stages += map(space.load, kept.unbind(2), jacobian_slots(self.variant, "kept", number))
        return stages

    def start(self, space: Workspace, at: Start | None = None) -> list[np.ndarray]:
        """The stages that start the iteration. What `at` doesn't give is the data for the image, and else zero."""
        stages, variant = self.opening(space, self.data, "data", "image", "ahead"), self.variant
        if self._data_weight is not None:
            stages.append(space.load(self._data_weight.expand(-1, -1, *self.grid.space), "data_weight"))
        if at is None:
            return stages
        unknowns = [at.image, *[part for field in at.fields for part in field.unbind(2)]]
        loads = list(zip(unknowns, unknown_slots(variant), unknown_slots(variant, ahead=True), strict=True))
        names = ("dual", "previous") if variant.form == "momentum" else ("dual",)
        for number, dual in enumerate(at.duals):
            loads += zip(dual.unbind(2), *[jacobian_slots(variant, name, number) for name in names], strict=True)
        return stages + [space.load(*load) for load in loads]

    def _scales(self, peaks: np.ndarray) -> np.ndarray:
        limit = 120 if self.variant.itemsize == 4 else 1000
        return np.ldexp(1.0, np.clip(-np.frexp(peaks)[1], -limit, limit) // 2 * 2)
