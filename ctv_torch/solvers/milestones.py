"""The balance of PDHG and its distance from the minimiser, from how far its variables travel between milestones.

One iteration's residuals mislead on an ill-conditioned problem: they are mostly the fast oscillations, while the error
is a slow drift. Over a fifth of the run so far, the oscillations cancel and the drift adds up.
"""

import itertools
import math
from typing import cast

import numpy as np
import torch

from ctv_torch.backends.base import Measures, Run, Segment, per_sample
from ctv_torch.inputs.checks import extremes, on_host
from ctv_torch.methods.base import State
from ctv_torch.methods.primal_dual import PrimalDual
from ctv_torch.operators.forward import not_finite_model
from ctv_torch.pixelwise.safe import squared_lengths

#: As multiples of the first. Each is about a quarter later than the one before.
_MILESTONES = list(itertools.accumulate(range(80), lambda last, _: max(last + 1, round(1.22 * last)), initial=1))
#: The error is taken to fall as a power of the iteration count, whose measured exponent is kept within these.
_SLOWEST, _FASTEST = 0.15, 1.5
#: A small weight moves the image slowly however far it has to go. So the image counts as this share of its range away
#: while it moves at the regulariser's full speed, and in proportion when slower, but at most so many times its pace.
_FORCE_SHARE, _MOST_CAUTION = 0.3, 50
#: A run that needs more iterations than this is ill-conditioned, and may hide drifts that are slower still.
_LONG_RUN = 400


class Milestones:
    """Advances a run of a method that has `by_milestones`, and estimates each sample's distance from its minimiser.

    At each milestone the balance moves towards the one at which the primal and the dual variables have travelled
    equally far, each measured in its own steps. If `follows_range`, the distance shrinks by as much as the image's
    range has grown, since a backprojection has far less contrast than the result.
    """

    def __init__(self, run: Run, peaks: np.ndarray, follows_range: bool) -> None:
        self._run, self._method, self._follows_range = run, cast(PrimalDual, run.method), follows_range
        self.balance, self._peaks = np.full(len(peaks), self._method.first_balance), peaks
        self._last: State | None = None
        #: The length of the image's path for each unit of log(iterations), between the last two milestones.
        self._pace = np.zeros_like(self.balance)
        self._exponent, self._distance = np.full_like(self.balance, np.inf), np.full_like(self.balance, np.inf)
        self._fall = np.zeros_like(self.balance)
        self._rounding = torch.finfo(self._method.scale.dtype).eps * self._method.energy.image.shape[1:].numel() ** 0.5

    def advance(self, first: int, stop: int, active: np.ndarray, history: list[Segment]) -> tuple[Measures, np.ndarray]:
        """Iterate from `first` up to `stop`, and add to `history`. Return the last measures and the distances."""
        unit = self._method.first_milestone
        while True:
            number = next(n for n, milestone in enumerate(_MILESTONES) if milestone * unit > first)
            end = min(stop, _MILESTONES[number] * unit)
            history.append(Segment(self._method.sizes(end, first), active.copy(), self.balance.copy()))
            measures, first = self._run.advance(history[-1]), end
            if end == _MILESTONES[number] * unit:
                self._pass(number, active)
            if end == stop:
                # Between milestones, a distance that has been falling steadily is taken to go on falling.
                passed = _MILESTONES[max(number - (end < _MILESTONES[number] * unit), 0)] * unit
                return measures, (self._distance * min(passed / max(end, 1), 1) ** self._fall)[active]

    def _pass(self, number: int, active: np.ndarray) -> None:
        """Compare the run with where it stood at the milestone before this one."""
        method = self._method.with_balance(per_sample(self.balance, self._method.scale))
        before, rebalances = self._last, [x * method.first_milestone >= method.first_rebalancing for x in _MILESTONES]
        if before and before.duals:
            now = self._run.state()
            self._last = now.where(active, before)
        else:  # The dual variables are costly to fetch, so they are left until the balance needs them.
            self._last = now = self._run.state() if rebalances[number + 1] else State(x := self._run.image(), x, ())
        if before is None:
            return
        assert method.energy.forward is not None
        change = np.sqrt(on_host(squared_lengths(method.energy.forward._cropped(now.image - before.image)).flatten()))
        if not np.isfinite(change[active]).all():
            raise not_finite_model()
        low, high = (on_host(x) for x in extremes(now.image.abs() if now.image.is_complex() else now.image))
        rounding = self._rounding * np.maximum(self._peaks, np.maximum(-low, high))
        distance = self._estimate(method, number, np.maximum(change - 4 * rounding, 0), active)
        growth = np.maximum((high - low) / on_host(method.scale.flatten()), 1) if self._follows_range else 1
        self._distance[active] = (distance / growth)[active]
        if before.duals and rebalances[number]:
            primal, dual = on_host(torch.stack(method.travel(before, now)).flatten(1))
            if np.isnan(dual[active]).any():  # Bounds can keep it out of the image.
                raise not_finite_model()
            with np.errstate(all="ignore"):
                wanted = np.nan_to_num(np.sqrt(dual / primal), nan=1)
            moving = active & (change > 30 * rounding)
            self.balance = np.where(moving, method.rebalancing(wanted) * self.balance, self.balance)

    def _estimate(self, method: PrimalDual, number: int, change: np.ndarray, active: np.ndarray) -> np.ndarray:
        """The distance that is left, from the image's `change` since the last milestone."""
        iteration = _MILESTONES[number] * method.first_milestone
        logs = [math.log(_MILESTONES[max(number - back, 0)]) for back in range(3)]
        pace = change / (logs[0] - logs[1])
        with np.errstate(all="ignore"):
            exponent = np.nan_to_num(np.log(self._pace / pace) / ((logs[0] - logs[2]) / 2))
        # An oscillation that dies away can hide a drift for one interval, so the lesser of two exponents counts.
        steady = np.clip(np.minimum(exponent, self._exponent), _SLOWEST, _FASTEST)
        factor = method.straightness / steady
        caution = np.full_like(pace, (iteration / _LONG_RUN) ** 2)
        if (free_speed := method.free_speed()) is not None:
            caution = np.maximum(caution, _FORCE_SHARE / (iteration * on_host(free_speed.flatten())))
        self._pace[active], self._exponent[active] = pace[active], exponent[active] if number > 1 else np.inf
        self._fall[active] = np.where(factor > caution, steady, 0)[active]
        return pace * np.maximum(factor, np.minimum(caution, _MOST_CAUTION))
