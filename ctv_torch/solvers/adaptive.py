"""A run of PDHG that balances its residuals, after Goldstein et al., on either back end."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.solvers.backends import kernel_batch, with_fused_projection
from ctv_torch.solvers.runs import bound_from_gaps, on_host
from ctv_torch.solvers.schemes import EXTRAPOLATION, Iterate, Pointwise, Scheme, total, where_samples

#: In periods. Each is a quarter later than the last, so an error that falls as 1/k is four times their difference.
_MILESTONES, _REACH = frozenset(round(8 * 1.25**k) for k in range(60)), 4


class Segment(NamedTuple):
    """Some iterations with one balance `(B,)`, on the samples where `active`."""

    iterations: int
    balance: np.ndarray
    active: np.ndarray


class AdaptiveRun:
    """After each period, a sample's balance moves towards the one at which its two scaled residuals are equal.

    Those moves shrink geometrically, so the steps settle. A long run also measures how far it gets between milestones,
    which are ever further apart. That tells a slow drift from an oscillation, as the residuals can't.
    `history` can replay the run.
    """

    def __init__(self, scheme: Scheme, start: tuple[Tensor, Tensor | None], fused: bool, adapts: bool) -> None:
        self.scheme, self._adapts = scheme, adapts
        self.balance, self.history = np.full(len(scheme.scale), scheme.balance, float), list[Segment]()
        sweeps = fused and scheme.energy.operator._kernel_color() is not None
        self._engine = (_Sweeps if sweeps and isinstance(scheme, Pointwise) else _Steps)(scheme, start, fused)
        self._aim, self._milestone, image = self.balance.copy(), list[Tensor](), start[0]
        self._left = np.full_like(self.balance, np.inf)
        peaks = on_host(image.abs().flatten(1).amax(1))
        self._rounding = torch.finfo(image.dtype).eps * peaks * image.shape[1:].numel() ** 0.5

    def advance(self, first: int, stop: int, active: np.ndarray) -> np.ndarray:
        period, distance = self.scheme.period, np.full(active.sum(), np.inf)
        while first < stop:
            count = min(stop, (first // period + 1) * period) - first
            self.history.append(Segment(count, self.balance.copy(), active.copy()))
            balance, first = self.column(self.balance), first + count
            speed, primal, dual = self._engine.advance(count, balance, active)
            # What is left of a path whose steps shrink like a power of k is a multiple of k times the last step.
            distance = (first / 2 + period) * np.maximum(np.sqrt(speed) - self._rounding[active], 0)
            turn = first // period if first % period == 0 else 0
            if self._adapts and turn:
                self._rebalance(active, primal, dual, turn)
            if turn in _MILESTONES:
                self._left[active] = self._pass_milestone(active, turn == min(_MILESTONES))
        if self.scheme.energy.is_denoising:
            return bound_from_gaps(self._engine.gaps(active))
        return np.stack([np.full_like(distance, np.nan), np.minimum(distance, self._left[active])], 1)

    def result(self, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        return self._engine.result(with_dual)

    def state(self) -> Iterate:
        """All that the next step needs."""
        return self._engine.state()

    def column(self, values: np.ndarray) -> Tensor:
        """`(B,)` values as a tensor `(B, 1, ...)`."""
        return self.scheme.scale.new_tensor(values).reshape(self.scheme.scale.shape)

    def _rebalance(self, active: np.ndarray, primal: np.ndarray, dual: np.ndarray, turn: int) -> None:
        with np.errstate(all="ignore"):
            wanted = self._aim[active] * np.sqrt(dual / primal) / self.balance[active]
        self.balance[active] *= np.clip(np.nan_to_num(wanted, nan=1), 0.1, 10) ** (0.5 * 0.95**turn)

    def _pass_milestone(self, active: np.ndarray, is_first: bool) -> np.ndarray:
        """Give the longer step to the variable that has come further, and estimate the distance that is left."""
        state, earlier, scheme = self.state(), self._milestone, self.scheme
        now = [state.image, state.dual]
        self._milestone = [where_samples(active, new, old) for new, old in zip(now, earlier or now, strict=True)]
        if is_first:
            return np.full(active.sum(), np.inf)
        primal, dual = (total(new - old).sqrt().view_as(scheme.scale) for new, old in zip(now, earlier, strict=True))
        if self._adapts:
            wanted = on_host((2 * dual / (primal * scheme.unit * scheme.energy.operator.norm_bound)).flatten())
            factor = np.clip(np.nan_to_num(wanted / self.balance, nan=1), 0.25, 1.5)[active] ** 0.5
            self.balance[active] *= factor
            self._aim[active] *= factor
        return _REACH * on_host(primal.flatten())[active]


class _Sweeps:
    """Whole iterations in the fused kernels."""

    def __init__(self, scheme: Scheme, start: tuple[Tensor, Tensor | None], fused: bool) -> None:
        from ctv_torch.kernels.forward import Iteration

        self._scheme, energy = scheme, scheme.energy
        batch = kernel_batch(energy, "projected")._replace(fidelity=energy.fidelity, trust=energy.trust)
        peaks = on_host(scheme.scale.flatten())
        self._iteration = Iteration(batch, peaks, start, None if energy.fidelity == "l2" else np.ones_like(peaks))

    def advance(self, count: int, balance: Tensor, active: np.ndarray) -> tuple[np.ndarray, ...]:
        """For the last iteration: `Scheme.speed`, and the squared primal and dual residuals."""
        steps = on_host(
            torch.stack([balance * self._scheme.unit, self._scheme.primal_step(balance)], -1).reshape(-1, 2)
        )
        moved, dual_moved = self._iteration.advance_prox(count, steps, EXTRAPOLATION, active).T
        dual_step, step = steps[active].T
        return moved + step / dual_step * dual_moved, moved / step, dual_moved / dual_step

    def gaps(self, active: np.ndarray) -> np.ndarray:
        return self._iteration.advance(np.zeros((0, 4)), active)

    def result(self, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        return self._iteration.result(with_dual)

    def state(self) -> Iterate:
        image, dual = self.result(with_dual=True)
        assert dual is not None
        return self._scheme.start(image, dual)


class _Steps:
    """The scheme's own steps. If the fused kernels apply, the dual variable lives in their workspace."""

    def __init__(self, scheme: Scheme, start: tuple[Tensor, Tensor | None], fused: bool) -> None:
        self._scheme, self._iteration, (image, dual), energy = scheme, None, start, scheme.energy
        image = image.contiguous()
        if fused and energy.operator._kernel_color() is not None:
            from ctv_torch.kernels.forward import Iteration

            batch = kernel_batch(energy._replace(data=torch.zeros_like(image), bounds=None), "projected")
            weights = on_host((scheme.unit * scheme.scale).flatten())
            self._iteration = Iteration(batch, on_host(scheme.scale.flatten()), (image, dual), weights)
            dual = image.new_zeros(len(image), *[1] * image.ndim)
        elif fused:
            scheme.energy = with_fused_projection(energy)
        self._state = scheme.start(image, torch.zeros_like(energy.operator(image)) if dual is None else dual)

    def advance(self, count: int, balance: Tensor, active: np.ndarray) -> tuple[np.ndarray, ...]:
        """See `_Sweeps.advance`."""
        scheme, old, new, dual_moves = self._scheme, self._state, self._state, []

        def ascend(dual: Tensor, ahead: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
            assert self._iteration
            pull, dual_moved = self._iteration.ascend(ahead, on_host(step.flatten()), active)
            dual_moves.append(np.zeros(len(active)))
            dual_moves[-1][active] = dual_moved
            return dual, pull

        for _ in range(count):
            old, new = new, scheme.step(new, balance, ascend if self._iteration else None)
        self._state = keep_active(new, self._state, active)
        primal, others = scheme.residuals(old, new, balance)
        dual_moved = balance.new_tensor(dual_moves[-1]) if dual_moves else total(new.dual - old.dual)
        dual = dual_moved.reshape(balance.shape) / (balance * scheme.unit) + others
        return tuple(on_host(x.flatten())[active] for x in (scheme.speed(old, new, dual, balance), primal, dual))

    def gaps(self, active: np.ndarray) -> np.ndarray:
        state = self.state()
        return on_host(torch.stack(self._scheme.energy.gaps(state.image, state.dual), 1))[active]

    def result(self, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        return self._scheme.result(self._state).clone(), self.state().dual.clone() if with_dual else None

    def state(self) -> Iterate:
        dual = self._iteration.result(with_dual=True)[1] if self._iteration else None
        return self._state if dual is None else self._state._replace(dual=dual)


def keep_active(new: Iterate, old: Iterate, active: np.ndarray) -> Iterate:
    """`new` for the samples where `active`, and `old` for the others."""
    if active.all():
        return new
    return Iterate.of(*[where_samples(active, x, y) for x, y in zip(new.flat(), old.flat(), strict=True)])
