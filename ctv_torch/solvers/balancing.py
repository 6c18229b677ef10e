"""The step sizes of PDHG, found by balancing its residuals as it runs, after Goldstein et al."""

from typing import cast

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.base import Measures, Run, Segment
from ctv_torch.inputs.checks import on_host
from ctv_torch.methods.base import where_samples
from ctv_torch.methods.primal_dual import PrimalDual
from ctv_torch.operators.forward import not_finite_model
from ctv_torch.pixelwise.safe import squared_lengths

#: The periods after which the image is compared with its last snapshot. They are 25% apart, so if the error falls as
#: 1/k, what is left of it is four times the change between two snapshots.
_SNAPSHOTS, _ERROR_PER_CHANGE = frozenset(round(8 * 1.25**k) for k in range(60)), 4
#: A forward model that needs this many periods is ill-conditioned. Its image can swing back to where it was at the last
#: snapshot, so the larger of the last two changes counts.
_LONG_RUN = 200


class Balancing:
    """Advances a run of a `PrimalDual` method, and estimates each sample's distance from its minimiser.

    After each period, a sample's balance moves towards the one at which its two scaled residuals are equal. Those moves
    shrink geometrically, so the steps settle. A long run also measures how far it gets between snapshots, which are
    ever further apart. That tells a slow drift from an oscillation, as the residuals can't.
    """

    def __init__(self, run: Run, peaks: np.ndarray, adapts: bool) -> None:
        self._run, self._method, self._adapts = run, cast(PrimalDual, run.method), adapts
        self.balance = np.full(len(peaks), self._method.first_balance)
        #: The balance at which the residuals count as equal. The snapshots correct it.
        self._neutral = self.balance.copy()
        self._snapshot: list[Tensor] = []
        self._distance_by_snapshots = np.full_like(self.balance, np.inf)
        self._last_change = np.zeros_like(self.balance)
        image = self._method.energy.image
        self._rounding = torch.finfo(image.dtype).eps * peaks * image.shape[1:].numel() ** 0.5

    def advance(self, first: int, stop: int, active: np.ndarray, history: list[Segment]) -> tuple[Measures, np.ndarray]:
        """Iterate from `first` up to `stop`, and add to `history`. Return the last measures and the distances."""
        period, distance = self._method.period, np.full(active.sum(), np.inf)
        while True:
            end = min(stop, (first // period + 1) * period)
            history.append(Segment(self._method.sizes(end, first), active.copy(), self.balance.copy()))
            measures, first = self._run.advance(history[-1]), end
            if measures.residuals is not None:
                speed, primal, dual = measures.residuals
                if self._method.energy.forward is not None and np.isnan(speed).any():
                    raise not_finite_model()
                # What is left of a path whose steps shrink like a power of k is a multiple of k times the last step.
                distance = (end / 2 + period) * np.maximum(np.sqrt(speed) - self._rounding[active], 0)
                periods = end // period if end % period == 0 else 0
                if self._adapts and periods:
                    self._equalise_residuals(active, primal, dual, periods)
                if periods in _SNAPSHOTS:
                    self._take_snapshot(active, periods)
            if end == stop:
                return measures, np.minimum(distance, self._distance_by_snapshots[active])

    def _equalise_residuals(self, active: np.ndarray, primal: np.ndarray, dual: np.ndarray, periods: int) -> None:
        with np.errstate(all="ignore"):
            wanted = self._neutral[active] * np.sqrt(dual / primal) / self.balance[active]
        self.balance[active] *= np.clip(np.nan_to_num(wanted, nan=1), 0.1, 10) ** (0.5 * 0.95**periods)

    def _take_snapshot(self, active: np.ndarray, periods: int) -> None:
        """Give the longer step to the variable that has come further, and estimate the distance that is left."""
        state, earlier, method = self._run.state(), self._snapshot, self._method
        now = [state.image, *state.duals]
        self._snapshot = [where_samples(active, new, old) for new, old in zip(now, earlier or now, strict=True)]
        if periods == min(_SNAPSHOTS):
            return
        image, *duals = (
            squared_lengths(new - old).view_as(method.scale) for new, old in zip(now, earlier, strict=True)
        )
        change = np.sqrt(on_host(image.flatten()))
        long_inversion = method.energy.forward is not None and periods >= _LONG_RUN
        counted = np.maximum(change, self._last_change) if long_inversion else change
        self._distance_by_snapshots[active] = _ERROR_PER_CHANGE * counted[active]
        self._last_change[active] = change[active]
        if self._adapts:
            dual = sum([change / step for change, step in zip(duals, method.unit_steps, strict=True)])
            wanted = on_host((2 * (dual / method.stiffness[0]).sqrt() / image.sqrt()).flatten())
            factor = np.clip(np.nan_to_num(wanted / self.balance, nan=1), 0.25, 1.5)[active] ** 0.5
            self.balance[active] *= factor
            self._neutral[active] *= factor
