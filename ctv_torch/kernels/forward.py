"""Iterate on a batch with the fused kernels. `steps` always has a row `(σ, β, α, γ)` for each iteration."""

import numpy as np
import torch
from torch import Tensor

from ctv_torch.kernels.batch import Batch
from ctv_torch.kernels.workspace import Workspace


def iterate(batch: Batch, steps: np.ndarray, dual: Tensor | None = None) -> Tensor:
    """The image after `steps`, laid out like the data. The dual variable goes to `dual`, if that is given."""
    space = Workspace(batch.variant, batch.planes(), batch.plane_shape, batch.spacing)
    image = torch.empty_like(batch.data)
    space.run(batch.start(space), space.stages("iterate", False, steps=steps), _stores(space, image, dual))
    return image


class Iteration:
    """An iteration that can be watched and continued."""

    def __init__(self, batch: Batch, peaks: Tensor, start: tuple[Tensor, Tensor] | None) -> None:
        """`gaps` then holds the start's two sums of `rows.measure_gap` for each sample, as `(B, 2)`."""
        self._batch = batch
        self._space = space = Workspace(batch.variant, batch.planes(peaks), batch.plane_shape, batch.spacing)
        self._measure = [space.stages("measure_gap", reach=0)]
        self.gaps = np.zeros((len(batch.data), 2))
        self._note(space.planes, space.run(batch.start(space, start), closing=self._measure))

    def advance(self, steps: np.ndarray, active: np.ndarray) -> None:
        """Iterate on the samples where `active`, and update their `gaps`."""
        space = self._space
        planes = space.planes[active[space.planes["sample"]]]
        self._note(planes, space.run((), space.stages("iterate", False, steps=steps), self._measure, planes=planes))

    def result(self, dual: Tensor | None = None) -> Tensor:
        """The image, laid out like the data. The dual variable goes to `dual`, if that is given."""
        image = torch.empty_like(self._batch.data)
        self._space.run(closing=_stores(self._space, image, dual))
        return image

    def _note(self, planes: np.ndarray, sums: np.ndarray) -> None:
        groups, scale = self._batch.groups, planes["scale"][:, None]
        self.gaps[planes["sample"][::groups]] = (sums[:, -1, :2] / scale / scale).reshape(-1, groups, 2).sum(1)


def _stores(space: Workspace, image: Tensor, dual: Tensor | None) -> list[np.ndarray]:
    components = [] if dual is None else [(dual[:, :, 0], "dual_y"), (dual[:, :, 1], "dual_x")]
    return [space.store(tensor, field) for tensor, field in [(image, "image"), *components]]
