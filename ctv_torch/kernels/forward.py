"""Iterate on a batch with the fused kernels. `steps` always has a row `(σ, β, α, γ)` for each iteration."""

import numpy as np
import torch
from torch import Tensor

from ctv_torch.kernels.batch import Batch
from ctv_torch.kernels.workspace import Workspace


class Iteration:
    """An iteration from `start`, by default the data and zero. Its first call must cover every sample."""

    def __init__(
        self, batch: Batch, peaks: np.ndarray | None = None, start: tuple[Tensor, Tensor] | None = None
    ) -> None:
        self._batch, self._start = batch, start
        self._space = Workspace(batch.variant, batch.planes(peaks), batch.plane_shape, batch.spacing)
        # Loading waits for the first sweep, which then finds the rows in cache.
        self._opening = batch.start(self._space, start)

    def advance(self, steps: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Iterate on the A samples where `active`, and return the two sums of `rows.measure_gap` as `(A, 2)`."""
        planes = self._space.planes[active[self._space.planes["sample"]]]
        sums = self._run(steps, [self._space.stages("measure_gap", reach=0)], planes)[:, -1, :2]
        scale = planes["scale"][:, None]
        return (sums / scale / scale).reshape(-1, self._batch.groups, 2).sum(1)

    def result(self, with_dual: bool, steps: np.ndarray | None = None) -> tuple[Tensor, Tensor | None]:
        """The image, laid out like the data, and the dual variable `(B, C, 2, H, W)`, after any further `steps`."""
        data = self._batch.data
        image, dual = torch.empty_like(data), None
        stores = [self._space.store(image, "image")]
        if with_dual:
            dual = data.new_empty(*data.shape[:2], 2, *data.shape[2:])
            stores += [self._space.store(dual[:, :, k], f"dual_{axis}") for k, axis in enumerate("yx")]
        self._run(np.zeros((0, 4)) if steps is None else steps, stores, self._space.planes)
        return image, dual

    def _run(self, steps: np.ndarray, closing: list[np.ndarray], planes: np.ndarray) -> np.ndarray:
        opening, self._opening = self._opening, []
        return self._space.run(opening, self._space.stages("iterate", False, steps=steps), closing, planes=planes)
