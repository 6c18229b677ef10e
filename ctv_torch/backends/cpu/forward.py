"""Iterate on a batch with the fused kernels. `steps` always has a row `(σ, β, α, γ)` for each iteration."""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.cpu.batch import Batch
from ctv_torch.backends.cpu.channel_levels import find_levels
from ctv_torch.backends.cpu.variant import jacobian_slots, unknown_slots
from ctv_torch.backends.cpu.workspace import NO_STAGES, Workspace
from ctv_torch.methods.base import Start


class Iteration:
    """An iteration from `start`, by default the data and zero. Its first call must cover every sample.

    In the "prox" form, `dual_steps` has a row `(B,)` for each penalty, and `primal_steps` one for each unknown.
    """

    def __init__(
        self,
        batch: Batch,
        peaks: np.ndarray | None = None,
        start: Start | None = None,
        weight_peaks: np.ndarray | None = None,
    ) -> None:
        self._batch, self._start = batch, start
        self._space = Workspace(batch.variant, batch.planes(peaks, weight_peaks), batch.grid)
        # Loading waits for the first sweep, which then finds the rows in cache.
        self._opening = batch.start(self._space, start)

    def advance(self, steps: np.ndarray, active: np.ndarray) -> np.ndarray:
        """Run the recurrence on the A samples where `active`, and return the sums of `rows.measure_gap`, `(A, 2)`."""
        planes = self._planes(active)
        sums = self._run(self._iterations(steps), [self._space.stages("measure_gap", reach=0)], planes)
        return self._per_sample(sums[:, -1, :2] / planes["scale"][:, None] / planes["scale"][:, None])

    def advance_prox(
        self, steps: np.ndarray, dual_steps: np.ndarray, primal_steps: np.ndarray, active: np.ndarray
    ) -> np.ndarray:
        """Run the "prox" form on the A samples where `active`, and return the last iteration's sums, `(3, A)`."""
        planes = self._planes(active, dual_steps, primal_steps)
        iterations = self._space.stages("iterate_prox", False, steps=steps)
        iterations[-1:] = self._space.stages("iterate_prox", True, steps=steps[-1:])
        return self._residuals(self._run(iterations, [], planes)[:, -1], planes)

    def regularize(
        self, ahead: Tensor, steps: np.ndarray, dual_steps: np.ndarray, primal_steps: np.ndarray, active: np.ndarray
    ) -> tuple[Tensor, np.ndarray]:
        """For a batch whose data is zero: one step of the dual variables and the fields, from the image `ahead`.

        Return the image's `Kᵀdual`, and the sums as `advance_prox` does. Only fields carry the error at a tile's cut
        edges inwards, so without any the halos need no exchange.
        """
        space, planes = self._space, self._planes(active, dual_steps, primal_steps)
        adjoint = torch.empty_like(ahead) if active.all() else torch.zeros_like(ahead)
        opening, self._opening = self._opening, []
        if space.variant.fields and not opening:
            space.exchange(planes)
        stages = [space.load(ahead, "ahead"), space.stages("iterate_prox", True, steps=steps, reach=2)]
        sums = space.run([*opening, *stages, space.store(adjoint, "image")], planes=planes)
        return adjoint, self._residuals(sums[:, -2], planes)

    def result(self, whole: bool, steps: np.ndarray | None = None) -> Start:
        """Where the iteration stands after any further `steps` of the recurrence. Unless `whole`, only the image.

        The image is laid out like the data.
        """
        data, space, variant = self._batch.data, self._space, self._batch.variant

        def jacobians(counts: Sequence[int]) -> tuple[Tensor, ...]:
            return tuple(data.new_empty(*data.shape[:2], count, *data.shape[2:]) for count in counts if whole)

        image, fields = torch.empty_like(data), jacobians(variant.fields)
        duals = jacobians([len(penalty.entries) for penalty in variant.penalties])
        stores = list(
            zip([image, *[x for field in fields for x in field.unbind(2)]], unknown_slots(variant), strict=False)
        )
        for number, dual in enumerate(duals):
            stores += zip(dual.unbind(2), jacobian_slots(variant, "dual", number), strict=True)
        self._run(self._iterations(steps), [space.store(*store) for store in stores], space.planes)
        return Start(image, duals, fields)

    def _iterations(self, steps: np.ndarray | None) -> np.ndarray:
        return NO_STAGES if steps is None or not len(steps) else self._space.stages("iterate", False, steps=steps)

    def _planes(self, active: np.ndarray, *steps: np.ndarray) -> np.ndarray:
        planes = self._space.planes[active[self._space.planes["sample"]]]
        for name, rows, power in zip(("dual_step", "step"), steps, (-1, 1), strict=False):
            for number, row in enumerate(rows):
                planes[f"{name}_{number}"] = row[planes["sample"]] * planes["dual_to_image"] ** power
        return planes

    def _residuals(self, sums: np.ndarray, planes: np.ndarray) -> np.ndarray:
        """The sums of `rows.iterate_prox`, without the workspace's scales."""
        second_scales = np.stack([planes["scale"], planes["weight_scale"], planes["weight_scale"]], 1)
        return self._per_sample(sums[:, :3] / planes["scale"][:, None] / second_scales).T

    def _per_sample(self, sums: np.ndarray) -> np.ndarray:
        return sums.reshape(-1, self._batch.groups, sums.shape[1]).sum(1)

    def _run(self, iterations: np.ndarray, closing: list[np.ndarray], planes: np.ndarray) -> np.ndarray:
        opening, self._opening = self._opening, []
        return self._space.run(opening, iterations, closing, planes=planes)


class TotalsIteration(Iteration):
    """The recurrence for a `_dpc` norm. Each iteration is a channelwise one, whose weights `find_levels` gives."""

    def __init__(self, batch: Batch, peaks: np.ndarray | None = None, start: Start | None = None) -> None:
        super().__init__(batch, peaks, start)
        self._radii = self._space.planes["weight_0"][:: batch.groups].copy()
        self._shares = np.full((len(self._radii), batch.groups), batch.groups**-0.5)

    def advance(self, steps: np.ndarray, active: np.ndarray) -> np.ndarray:
        space, planes, radii = self._space, self._planes(active), self._radii[active]
        iterations, measures = self._iterations(steps), space.stages("measure_excess", steps=steps, reach=0)
        # Each sweep ends with the first measurement for the next iteration, at the weights that the last one had.
        pending = NO_STAGES

        def closing_sums(*stages: np.ndarray) -> np.ndarray:
            nonlocal pending
            sums, pending = self._run(pending, list(stages), planes), NO_STAGES
            return sums[:, -len(stages) :].reshape(len(radii), -1, len(stages), sums.shape[2])

        def excess(levels: np.ndarray, stage: np.ndarray) -> np.ndarray:
            if not len(pending):
                planes["weight_0"] = levels.ravel()
            return closing_sums(stage)[:, :, 0, :2]

        for k in range(len(steps)):
            measured = functools.partial(excess, stage=measures[k : k + 1])
            found = find_levels(measured, radii, self._shares[active], space.variant.itemsize)
            self._shares[active], planes["weight_0"], pending = (
                found.shares,
                found.levels.ravel(),
                iterations[k : k + 1],
            )
        # The channels' own gaps count `levels · totals`, where the norm has `radius · ‖totals‖`.
        levels = (self._shares[active] * radii[:, None]).astype(f"f{space.variant.itemsize}")
        planes["weight_0"] = levels.ravel()
        sums = closing_sums(space.stages("measure_variation", reach=0), space.stages("measure_gap", reach=0))
        totals, gaps, scales = sums[:, :, 0, 0], sums[:, :, 1, :2].sum(1), planes["scale"][:: self._batch.groups, None]
        gaps[:, 0] += radii * np.linalg.norm(totals, axis=1) - (levels * totals).sum(1)
        return gaps / scales / scales
