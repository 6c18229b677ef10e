"""What the back ends with kernels share: how they call the operators of `recurrence` and of `pieces`."""

import functools
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import ClassVar

import torch
from torch import Tensor

from ctv_torch.backends import pieces
from ctv_torch.backends.base import Backend
from ctv_torch.backends.recurrence import denoising
from ctv_torch.inputs.modes import needs_plain_operations
from ctv_torch.methods.base import Method, Start, State
from ctv_torch.norms.base import Norm
from ctv_torch.norms.table import NORM_TABLE
from ctv_torch.operators.color import mix
from ctv_torch.operators.grid import Gradient, is_gradient
from ctv_torch.pixelwise.safe import length
from ctv_torch.problem.energy import Energy
from ctv_torch.regularizers.penalty import Penalty


class KernelBackend(Backend):
    """A back end that has those operators in its namespace."""

    namespace: ClassVar[str]
    assists_layers = True
    #: The most channels that its recurrence can mix by a colour matrix.
    mixed_channels = 0
    #: The numbers of spatial axes that its recurrence takes.
    recurrence_dims: tuple[int, ...] = (1, 2, 3, 4)

    @abstractmethod
    def reservation(self, kind: type[Method], energy: Energy, with_gradients: bool) -> str | None:
        """Why tensor operations should run even if it was asked for by name, if so."""

    @abstractmethod
    def declines(
        self, job: str, norm: Norm, like: Tensor, function: str, spacing: tuple[float, ...], with_gradients: bool
    ) -> bool:
        """Whether tensor operations should do the piece with the name `job` on `(B, C, ...)` after all."""

    def iterate(self, method: Method, sizes: Tensor, *, whole_state: bool) -> State:
        operators = getattr(torch.ops, self.namespace)
        if not self.differentiates(type(method), method.energy):
            return method.run(method.start(), sizes)
        if not whole_state:
            image = operators.iterate(*denoising(method, sizes))
            return State(image, image, ())
        image, dual = operators.iterate_with_dual(*denoising(method, sizes))
        return State(image, image, (dual,))

    def differentiates(self, kind: type[Method], energy: Energy) -> bool:
        mixed = energy.image.shape[1] <= self.mixed_channels
        plain = len(energy.operators) == 1 and is_gradient(energy.operators[0]._stencil, mixed=mixed)
        plain = plain and energy.penalties[0].norm._local and energy.image.ndim - 2 in self.recurrence_dims
        return plain and energy.bounds is None and energy.is_plain_denoising and not kind.period

    def unrolled_gradients(self, method: Method, sizes: Tensor, gradient: Tensor, by_steps: bool) -> Sequence[Tensor]:
        return getattr(torch.ops, self.namespace).unrolled_backward(*denoising(method, sizes), gradient, by_steps)

    def implicit_gradients(self, method: Method, sizes: Tensor, at: Start, gradient: Tensor) -> Sequence[Tensor]:
        operators = getattr(torch.ops, self.namespace)
        return operators.implicit_backward(*denoising(method, sizes), at.image, at.duals[0], gradient)

    def assisted(self, energy: Energy) -> Energy:
        penalties = [replace(x, projection=functools.partial(self.project, x.norm)) for x in energy.penalties]
        if len(energy.operators) == 1 and _is_on_gradient(penalties[0]):
            penalties = [replace(penalties[0], half_step=self._half_step)]
        return replace(energy, penalties=tuple(penalties))

    def project(self, norm: Norm, a: Tensor, radius: Tensor) -> Tensor:
        spacing, wanted = (1.0,) * a.shape[2], _wants_backward(a, radius)
        if needs_plain_operations() or self.declines("project", norm, a, "WeightedNorm", spacing, wanted):
            return norm.project(a, radius)
        return pieces.project(self.namespace, norm, a, radius)

    def penalty_values(self, penalty: Penalty, unknowns: list[Tensor]) -> Tensor:
        image, of_channel = unknowns[0], penalty.norm._channel_formulas
        if (
            of_channel is not None
            and penalty.function.is_norm
            and len(penalty.blocks) == 1
            and is_gradient(penalty.blocks[0].operator._stencil)
        ):
            alone = replace(penalty, norm=NORM_TABLE[of_channel.name], weight=image.real.new_ones([1] * image.ndim))
            totals = self.penalty_values(alone, [image.flatten(0, 1).unsqueeze(1)])
            return penalty.weight.flatten() * length(totals.reshape(image.shape[:2]), 1).flatten()
        if (
            len(penalty.blocks) == 1
            and _is_on_gradient(penalty)
            and not self._declines("measure", penalty, image, penalty.weight)
        ):
            unmixed, color = _without_color(penalty)
            return pieces.measure(self.namespace, unmixed, _mixed(color, image))
        return super().penalty_values(penalty, unknowns)

    def _half_step(self, penalty: Penalty, dual: Tensor, ahead: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
        if needs_plain_operations() or self._declines("ascend", penalty, ahead, dual, step, penalty.weight):
            return pieces.plain_ascend(penalty, dual, ahead, step)
        unmixed, color = _without_color(penalty)
        dual, adjoint = pieces.ascend(self.namespace, unmixed, dual, _mixed(color, ahead), step)
        return dual, _mixed(None if color is None else color.T, adjoint)

    def _declines(self, job: str, penalty: Penalty, image: Tensor, *others: Tensor) -> bool:
        _, function, _, spacing = pieces.description(penalty)
        wanted = _wants_backward(image, *others, *penalty.blocks[0].operator._tensors())
        return self.declines(job, penalty.norm, image, function, spacing, wanted)


def _is_on_gradient(penalty: Penalty) -> bool:
    """Whether a norm that is a sum over pixels measures the gradient, whose channels may be mixed."""
    return penalty.norm._local and is_gradient(penalty.blocks[0].operator._stencil, mixed=True)


def _without_color(penalty: Penalty) -> tuple[Penalty, Tensor | None]:
    stencil = penalty.blocks[0].operator._stencil
    if stencil is None or stencil.color is None:
        return penalty, None
    gradient = Gradient(spatial_dims=len(stencil.spacing), spacing=stencil.spacing)
    return penalty.mapped(lambda weight: weight, lambda _: gradient), stencil.color


def _mixed(color: Tensor | None, image: Tensor) -> Tensor:
    return image if color is None else mix(color.to(image.real), image)


def _wants_backward(*tensors: Tensor) -> bool:
    return torch.is_grad_enabled() and any([x.requires_grad for x in tensors])
