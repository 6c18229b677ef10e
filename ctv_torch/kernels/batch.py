"""A denoising problem as the kernels see it."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.checks import extremes
from ctv_torch.kernels import records
from ctv_torch.kernels.variant import Variant
from ctv_torch.kernels.workspace import Grid, Workspace


class Batch(NamedTuple):
    """`data` is `(B, C, *space)` with two or three axes in `space`. Any strides will do.

    `weight` is `(B or 1, 1, *space)` or `(B or 1, 1, 1, ...)`.
    """

    data: Tensor
    weight: Tensor
    norm: str
    form: str
    spacing: tuple[float, ...]
    #: The rest has no backward pass. `trust` multiplies the fidelity of each value, and broadcasts to the data.
    fidelity: str = ""
    trust: Tensor | None = None
    bounds: tuple[float, float] | None = None
    color: tuple[tuple[float, ...], ...] = ()

    @property
    def variant(self) -> Variant:
        """The kernels that solve this batch."""
        weight_map = self.weight.shape[2:].numel() > 1
        coupled = bool(self.color) or self.fidelity == "l21"
        variant = Variant.choose(
            self.norm, self.form, self.data.element_size(), self.data.shape[1], weight_map, len(self.spacing), coupled
        )
        masked, bounded = self.trust is not None, self.bounds is not None
        return variant._replace(fidelity=self.fidelity, masked=masked, bounded=bounded, color=self.color)

    @property
    def grid(self) -> Grid:
        """The shape of a plane."""
        _, channels, *space = self.data.shape
        return Grid(self.variant.channels or channels, tuple(space), self.spacing, self.data.stride()[2:])

    @property
    def groups(self) -> int:
        """The number of planes in a sample."""
        return self.data.shape[1] if self.variant.channels == 1 else 1

    def planes(self, peaks: np.ndarray | None = None, weight_peaks: np.ndarray | None = None) -> np.ndarray:
        """The independent parts of the batch. `peaks` holds each sample's largest magnitude, if that is known.

        Each is scaled by a power of four that brings its peak near one, so that fourth powers stay in range. That
        is exact, and so are its roots. The weight takes the same scale, or with `weight_peaks` one of its own.
        """
        if peaks is None:
            low, high = extremes(self.data)
            peaks = np.maximum(-low.numpy(), high.numpy())
        limit = 120 if self.data.dtype == torch.float32 else 1000
        scales, weight_scales = (
            np.ldexp(1.0, np.clip(-np.frexp(sizes)[1], -limit, limit) // 2 * 2)
            for sizes in (peaks, peaks if weight_peaks is None else weight_peaks)
        )
        planes = np.zeros(len(self.data) * self.groups, records.PLANE)
        planes["slot"] = np.arange(len(planes))
        planes["sample"], planes["group"] = np.divmod(planes["slot"], self.groups)
        planes["scale"], planes["weight_scale"] = scales[planes["sample"]], weight_scales[planes["sample"]]
        if self.bounds:
            planes["low"], planes["high"] = np.outer(self.bounds, planes["scale"])
        if not self.variant.weight_map:
            with np.errstate(over="ignore"):
                weights = np.minimum(self.weight.detach().numpy().ravel() * weight_scales, records.LARGEST_WEIGHT)
            planes["weight"] = weights[planes["sample"]]
        return planes

    def opening(self, space: Workspace, tensor: Tensor, *fields: str) -> list[np.ndarray]:
        """The stages that fill a workspace: `fields` with `tensor`, the weight with its map, and the rest with zero."""
        stages = [space.load(tensor, *fields, clear=True)]
        return [*stages, space.load(self.weight, "weight")] if self.variant.weight_map else stages

    def start(self, space: Workspace, at: tuple[Tensor, Tensor | None] | None = None) -> list[np.ndarray]:
        """The stages that start the iteration at an image and a dual variable, by default the data and zero."""
        stages = self.opening(space, self.data, "data", "image", "ahead")
        if self.trust is not None:
            stages.append(space.load(self.trust, "trust"))
        if at:
            stages.append(space.load(at[0], "image", "ahead"))
        if at and at[1] is not None:
            names = ("dual", "previous") if self.form == "momentum" else ("dual",)
            stages += [space.load(part, *fields) for part, fields in space.components(at[1], *names)]
        return stages
