"""Iterate on a batch with the fused kernels. `steps` always has a row `(σ, β, α, γ)` for each iteration."""

import numpy as np
import torch
from torch import Tensor

from ctv_torch.kernels.batch import Batch
from ctv_torch.kernels.workspace import NO_STAGES, Workspace


class Iteration:
    """An iteration from `start`, by default the data and zero. Its first call must cover every sample."""

    def __init__(
        self,
        batch: Batch,
        peaks: np.ndarray | None = None,
        start: tuple[Tensor, Tensor | None] | None = None,
        weight_peaks: np.ndarray | None = None,
    ) -> None:
        self._batch, self._start = batch, start
        self._space = Workspace(batch.variant, batch.planes(peaks, weight_peaks), batch.grid)
        # Loading waits for the first sweep, which then finds the rows in cache.
        self._opening = batch.start(self._space, start)

    def advance(self, steps: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Iterate on the A samples where `active`, and return the two sums of `rows.measure_gap` as `(A, 2)`."""
        planes = self._planes(active)
        iterations = self._space.stages("iterate", False, steps=steps)
        sums = self._run(iterations, [self._space.stages("measure_gap", reach=0)], planes)
        return self._per_sample(sums, planes["scale"], planes["scale"])

    def advance_prox(self, count: int, steps: np.ndarray, extrapolation: float, active: np.ndarray) -> np.ndarray:
        """Do `count` iterations of `rows.iterate_prox` on the A samples where `active`, and return its sums `(A, 2)`.

        `steps` is `(B, 2)`: each sample's dual and primal step.
        """
        planes, iterations = self._planes(active, steps), self._space.stages("iterate_prox", False).repeat(count)
        iterations[-1] = self._space.stages("iterate_prox", True)[0]
        iterations["overshoot"] = extrapolation
        return self._per_sample(self._run(iterations, [], planes), planes["scale"], planes["weight_scale"])

    def ascend(self, ahead: Tensor, dual_steps: np.ndarray, active: np.ndarray) -> tuple[Tensor, np.ndarray]:
        """For a batch whose data is zero, move only the dual variable, by the gradient of `ahead` `(B, C, *space)`.

        Return `Kᵀ` of it, and the squared length of its change for the A samples where `active`. Errors don't
        spread from a tile's cut edges, since nothing here flows back into `ahead`, so the halos need no exchange.
        """
        space, planes = self._space, self._planes(active, np.stack([dual_steps, dual_steps], 1))
        pull = torch.empty_like(ahead) if active.all() else torch.zeros_like(ahead)
        stages = [space.load(ahead, "ahead"), space.stages("iterate_prox", True, reach=2)]
        opening, self._opening = self._opening, []
        sums = space.run([*opening, *stages, space.store(pull, "image")], planes=planes)[:, :-1]
        return pull, self._per_sample(sums, planes["scale"], planes["weight_scale"])[:, 1]

    def result(self, with_dual: bool, steps: np.ndarray | None = None) -> tuple[Tensor, Tensor | None]:
        """The image, laid out like the data, and the dual variable `(B, C, D, *space)`, after any further `steps`."""
        data = self._batch.data
        image, dual = torch.empty_like(data), None
        stores = [self._space.store(image, "image")]
        if with_dual:
            dual = data.new_empty(*data.shape[:2], data.ndim - 2, *data.shape[2:])
            stores += [self._space.store(part, *fields) for part, fields in self._space.components(dual, "dual")]
        iterations = NO_STAGES if steps is None else self._space.stages("iterate", False, steps=steps)
        self._run(iterations, stores, self._space.planes)
        return image, dual

    def _planes(self, active: np.ndarray, steps: np.ndarray | None = None) -> np.ndarray:
        planes = self._space.planes[active[self._space.planes["sample"]]]
        if steps is not None:
            ratio = planes["weight_scale"] / planes["scale"]
            planes["dual_step"], planes["step"] = steps[planes["sample"], 0] * ratio, steps[planes["sample"], 1] / ratio
        return planes

    def _per_sample(self, sums: np.ndarray, *scales: np.ndarray) -> np.ndarray:
        """The last stage's first two sums, which are of squares, without their scales."""
        scale = np.stack(scales, 1)
        return (sums[:, -1, :2] / scale / scale).reshape(-1, self._batch.groups, 2).sum(1)

    def _run(self, iterations: np.ndarray, closing: list[np.ndarray], planes: np.ndarray) -> np.ndarray:
        opening, self._opening = self._opening, []
        return self._space.run(opening, iterations, closing, planes=planes)


def project(point: Tensor, weight: Tensor, norm: str) -> Tensor:
    """Project `(B, C, D, *space)` onto the norm's dual ball. This is an iteration whose steps are zero."""
    batch = Batch(point[:, :, 0], weight, norm, "projected", (1.0,) * point.shape[2])
    peaks = np.broadcast_to(weight.flatten(1).amax(1).numpy(), len(point))
    dual = Iteration(batch, peaks, (batch.data, point)).result(True, np.zeros((1, 4)))[1]
    assert dual is not None
    return dual
