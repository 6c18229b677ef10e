"""The part of the fused back end that takes nonlocal and structure-tensor operators.

Nearly all of such an iteration is work on the dual variable, which is 8 to 18 times the size of the image. So the
method's own step runs, on an energy whose dual step, operator, projection and gap are the kernels of `neighbors`.
Without gradients, the dual step and its adjoint are one pass. With them, each piece has a backward pass of its own.
"""

import pkgutil
import weakref
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.base import Run
from ctv_torch.backends.cpu.backend import CpuKernels
from ctv_torch.backends.cpu.failures import build_failure
from ctv_torch.backends.tensors import TensorRun
from ctv_torch.inputs.modes import wants_gradients
from ctv_torch.methods.base import Method, Start, State
from ctv_torch.operators.base import Operator, Wrapper
from ctv_torch.operators.color import mix
from ctv_torch.operators.neighborhoods import Neighborhood
from ctv_torch.pixelwise.functions import WeightedNorm
from ctv_torch.pixelwise.transposes import TRANSPOSES
from ctv_torch.problem.energy import Energy
from ctv_torch.regularizers.penalty import Penalty

#: The code for the shorter side of a pixel's matrix is written out. For a Schatten norm it grows with that side's cube.
_MOST_COLUMNS = 8


class NeighborKernels(CpuKernels):
    """The other penalties of an energy get the kernels' projections."""

    def refusal(self, energy: Energy) -> str | None:
        if reason := self.norm_refusal([penalty.norm for penalty in energy.penalties], energy.data):
            return reason
        if energy.image.is_complex():
            return "has no kernel for a nonlocal or structure-tensor operator on a complex image"
        for penalty in energy.penalties:
            if (neighborhood := _neighborhood(penalty)) is None:
                continue
            if penalty.norm._formulas not in TRANSPOSES:
                return f"has no kernel for norm {penalty.norm.name!r} with a nonlocal or structure-tensor operator"
            rows, columns = neighborhood.matrix_shape(energy.image.shape[1])
            if min(rows if penalty.offset is None else rows + columns, columns) > _MOST_COLUMNS:
                return f"has no kernel for more than {_MOST_COLUMNS} neighbours of more than {_MOST_COLUMNS} channels"
        return None

    def shortfall(self, kind: type[Method], energy: Energy) -> str | None:
        if not has_neighborhood(energy):
            return super().shortfall(kind, energy)
        if energy.forward is not None:
            return "has no kernel for the forward model"
        if any(_neighborhood(penalty) is None for penalty in energy.penalties):
            return "has only projections for the terms beside a nonlocal or structure-tensor one"
        if any(operator._neighborhood is None for operator in energy.operators):
            return "has no kernel for gaps or beta with a nonlocal or structure-tensor operator"
        semi_implicit = kind.kernel_form(energy) == "semi-implicit"
        return f"has no kernel for a whole step of {kind.name} with this operator" if semi_implicit else None

    def failure(self, energy: Energy) -> str | None:
        return build_failure("chunks.walker")

    def assisted(self, energy: Energy) -> Energy:
        others = super().assisted(energy)
        if not has_neighborhood(energy) or self.refusal(energy):
            return others
        pairs = zip(energy.penalties, others.penalties, strict=True)
        penalties = tuple(other if _neighborhood(penalty) is None else _fused(penalty) for penalty, other in pairs)
        return _FusedEnergy(**vars(replace(energy, penalties=penalties)))

    def start(self, kind: type[Method], energy: Energy, at: Start | None, scale: np.ndarray, peaks: np.ndarray) -> Run:
        if not has_neighborhood(energy):  # Such as the coarse grids of inpainting.
            return super().start(kind, energy, at, scale, peaks)
        return TensorRun(kind, self.assisted(energy), at, scale)

    def iterate(self, method: Method, sizes: Tensor, *, whole_state: bool) -> State:
        if not has_neighborhood(method.energy):
            return super().iterate(method, sizes, whole_state=whole_state)
        return method.run(method.start(), sizes)


def has_neighborhood(energy: Energy) -> bool:
    """Whether any penalty is on such an operator."""
    return any(_neighborhood(penalty) is not None for penalty in energy.penalties)


def _neighborhood(penalty: Penalty) -> Neighborhood | None:
    """That of the penalty's one operator, or of one that it is built around, as it is with gaps or beta."""
    operator = penalty.blocks[0].operator
    while operator._neighborhood is None and isinstance(operator, Wrapper):
        operator = operator.operator
    return operator._neighborhood if len(penalty.blocks) == 1 and penalty.blocks[0].unknown == 0 else None


def _kernels() -> Any:
    """They are imported on first use, so that GPU users never load LLVM."""
    return pkgutil.resolve_name("ctv_torch.backends.cpu.neighbors")


def _fused(penalty: Penalty) -> Penalty:
    if isinstance(penalty, _FusedPenalty):
        return penalty
    ball, memory = replace(penalty, function=WeightedNorm, parameter=0.0), _kernels().Recycler()

    def projection(point: Tensor, radius: Tensor) -> Tensor:
        return _Project.apply(point, radius, ball, memory)

    def fused(operator: Operator) -> Operator:
        if operator._neighborhood is None and isinstance(operator, Wrapper):
            return operator.around(fused(operator.operator))
        return _FusedOperator(operator)

    return _FusedPenalty(**vars(replace(penalty.mapped(lambda weight: weight, fused), projection=projection)))


@dataclass(frozen=True, eq=False)
class _FusedEnergy(Energy):
    def ascend(
        self, duals: Sequence[Tensor], unknowns: Sequence[Tensor], steps: Sequence[Tensor]
    ) -> tuple[Tensor, ...]:
        results: list[Tensor] = []
        for penalty, dual, step in zip(self.penalties, duals, steps, strict=True):
            operator = penalty.blocks[0].operator
            plain = penalty.linearised or wants_gradients(dual, unknowns[0], step, penalty.weight, *operator._tensors())
            if isinstance(operator, _FusedOperator) and not plain:
                results.append(operator.ascend(penalty, dual, unknowns[0], step))
            else:
                results += Energy.ascend(replace(self, penalties=(penalty,)), [dual], unknowns, [step])
        return tuple(results)


@dataclass(frozen=True, eq=False)
class _FusedPenalty(Penalty):
    def gap(self, argument: Tensor, dual: Tensor) -> Tensor:
        return _kernels().gaps(self, argument, dual).flatten(1).sum(1)


class _FusedOperator(Wrapper):
    """The same map as an operator that has a `_neighborhood`. Tensor operations mix the image's channels."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator)
        self.memory = _kernels().Recycler()
        neighborhood = operator._neighborhood
        assert neighborhood is not None
        self._color, self._unmixed = neighborhood.color, neighborhood._replace(color=None)
        #: The last result of `ascend`, and its adjoint.
        self._ascended: tuple[weakref.ref[Tensor], Tensor] | None = None

    def __call__(self, x: Tensor) -> Tensor:
        return _Linear.apply(self._mixed(x), self, False)

    def adjoint(self, y: Tensor) -> Tensor:
        known, self._ascended = self._ascended, None
        image = known[1] if known and known[0]() is y else _Linear.apply(y, self, True)
        return image if self._color is None else mix(self._color.to(image).T, image)

    def around(self, operator: Operator) -> Operator:
        return _FusedOperator(operator)

    @property
    def _neighborhood(self) -> Neighborhood | None:
        return self.operator._neighborhood

    def ascend(self, penalty: Penalty, dual: Tensor, image: Tensor, step: Tensor) -> Tensor:
        """The next dual variable, without gradients. Its adjoint comes with it, and is kept for the next call."""
        dual, adjoint = _kernels().ascend(self._unmixed, penalty, dual, self._mixed(image), step, self.memory)
        self._ascended = weakref.ref(dual), adjoint
        return dual

    def _mixed(self, image: Tensor) -> Tensor:
        return image if self._color is None else mix(self._color.to(image), image)


# The implicit gradients take `torch.func.vjp` of these functions, which asks for a separate `setup_context`.
class _Linear(torch.autograd.Function):
    @staticmethod
    def forward(x: Tensor, operator: _FusedOperator, transposed: bool) -> Tensor:
        kernels = _kernels()
        return (
            kernels.adjoint(operator._unmixed, x)
            if transposed
            else kernels.apply(operator._unmixed, x, operator.memory)
        )

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        _, ctx.operator, ctx.transposed = inputs

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        return _Linear.apply(gradient, ctx.operator, not ctx.transposed), None, None


class _Project(torch.autograd.Function):
    @staticmethod
    def forward(point: Tensor, radius: Tensor, ball: Penalty, memory: Any) -> Tensor:
        return _kernels().project(replace(ball, weight=radius.squeeze(1)), point, memory)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        point, radius, ctx.ball, ctx.memory = inputs
        ctx.save_for_backward(point, radius)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():  # A second derivative is wanted, and the kernels have none.
            return *torch.func.vjp(ctx.ball.norm.project, *ctx.saved_tensors)[1](gradient), None, None
        return *_ReverseProject.apply(*ctx.saved_tensors, gradient, ctx.ball, ctx.memory), None, None


class _ReverseProject(torch.autograd.Function):
    """It has no backward pass. As a function, it gets plain tensors in place of those that a transform has wrapped."""

    @staticmethod
    def forward(point: Tensor, radius: Tensor, gradient: Tensor, ball: Penalty, memory: Any) -> tuple[Tensor, Tensor]:
        penalty = replace(ball, weight=radius.squeeze(1))
        by_point, by_radius = _kernels().reverse_project(penalty, point, gradient, memory)
        return by_point, by_radius.unsqueeze(1).sum_to_size(radius.shape)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass
