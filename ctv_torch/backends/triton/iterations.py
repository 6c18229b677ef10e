"""The recurrence and its backward passes, as sequences of launches."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ctv_torch.backends.recurrence import Denoising
from ctv_torch.backends.triton.planes import Planes

#: The backward pass keeps the state of every iteration while they fit in this. Beyond it, it also keeps checkpoints.
_TAPE_BYTES = 1 << 30


class Buffers(NamedTuple):
    """The state, in the kernels' units. Only the form with momentum has a `previous` dual variable of its own."""

    image: Tensor
    ahead: Tensor
    dual: Tensor
    previous: Tensor


def planes_of(problem: Denoising) -> Planes:
    """The problem as the kernels see it."""
    data, weight, _, norm, function, parameter, form, spacing, _ = problem
    return Planes(data, data.shape[2:], weight, norm, spacing, function, parameter, form)


def at_rest(planes: Planes, image: Tensor, dual: Tensor | None = None) -> Buffers:
    """A new state, by default with a dual variable of zero."""
    dual = image.new_zeros(*image.shape[:2], len(planes.space), *planes.space) if dual is None else dual.clone()
    return Buffers(image.clone(), image.clone(), dual, dual.clone() if planes.variant.form == "momentum" else dual)


def advance(planes: Planes, data: Tensor, state: Buffers, steps: Tensor, **solution: Tensor) -> Buffers:
    """Iterate in place. Given a `solution` and a `solution_dual`, the prox is linearised there."""
    for row in steps.unbind():
        state = _step(planes, data, state, row, state._replace(dual=state.previous), **solution)
    return state


def iterate(problem: Denoising, with_dual: bool) -> tuple[Tensor, Tensor | None]:
    """See `recurrence.Kernels`."""
    planes = planes_of(problem)
    data = planes.scaled(problem.data)
    state = advance(planes, data, at_rest(planes, data), planes.steps(problem.steps[:, None]))
    return _like(problem.data, planes.scaled(state.image, -1)), planes.scaled(state.dual, -1) if with_dual else None


def unrolled_backward(problem: Denoising, gradient: Tensor, step_gradients: bool) -> tuple[Tensor, Tensor, Tensor]:
    """See `recurrence.Kernels`."""
    planes, count = planes_of(problem), len(problem.steps)
    data, steps = planes.scaled(problem.data), planes.steps(problem.steps[:, None])
    checkpoints = [at_rest(planes, data)]
    length = max(_TAPE_BYTES // ((2 + len(planes.space)) * data.numel() * data.element_size()), math.isqrt(count), 1)
    for first in range(0, count - length, length):
        state = checkpoints[-1]
        for row in steps[first : first + length].unbind():
            state = _recorded_step(planes, data, state, row)
        checkpoints.append(state)
    by = gradient_buffers(planes, gradient, checkpoints[0].dual) | {"by_data": torch.zeros_like(data)}
    dual_sums, image_sums = planes.sums_buffer(count), planes.sums_buffer(count)
    for first in reversed(range(0, count, length)):
        tape = [checkpoints.pop()]
        for row in steps[first : first + length].unbind():
            tape.append(_recorded_step(planes, data, tape[-1], row))
        for k in reversed(range(first, first + len(tape) - 1)):
            new_dual, old = tape.pop().dual, tape[-1]._asdict()
            planes.launch("reverse_ascend", steps=steps[k], sums=dual_sums[k], **old, **by)
            planes.launch(
                "reverse_descend", steps=steps[k], sums=image_sums[k], data=data, new_dual=new_dual, **old, **by
            )
    by_steps = (torch.cat([dual_sums.sum(2), image_sums.sum(2)], 2) / planes.scale[:, None]).sum(1)
    # The iteration starts with the image and its extrapolation equal to the data.
    by_data = _like(problem.data, by["by_data"] + by["by_image"] + by["by_ahead"])
    return by_data, planes.weight_gradient(by["by_weight"]), by_steps


def implicit_backward(problem: Denoising, image: Tensor, dual: Tensor, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """See `recurrence.Kernels`."""
    planes, data = planes_of(problem), gradient.contiguous()
    steps, image, dual = planes.steps(problem.steps[:, None]), planes.scaled(image), planes.scaled(dual)
    state = advance(planes, data, at_rest(planes, data), steps, solution=image, solution_dual=dual)
    # The gradient by the weight is that of one step from the solution, for the multiplier `dual / σ + K image`.
    by = gradient_buffers(planes, state.image, dual) | {"by_dual": -state.dual / problem.steps[0, 0]}
    plain_step = planes.steps(plain_steps(problem.steps[0, :1]))[0]
    planes.launch(
        "reverse_ascend", steps=plain_step, sums=planes.sums_buffer(), dual=dual, previous=dual, ahead=image, **by
    )
    return _like(problem.data, state.image), planes.weight_gradient(by["by_weight"])


def plain_steps(dual_steps: Tensor) -> Tensor:
    """One iteration with these dual steps `(B or 1,)`, whose image is the best one: σ, and (β, α, γ) = (0, 1, 0)."""
    zeros = torch.zeros_like(dual_steps)
    return torch.stack([dual_steps, zeros, zeros + 1, zeros], 1)[None]


def gradient_buffers(planes: Planes, by_image: Tensor, like_dual: Tensor) -> dict[str, Tensor]:
    """What `reverse_ascend` works on, for a gradient by the image alone."""
    by_image = by_image.clone(memory_format=torch.contiguous_format)
    duals = ["by_dual", "flux", *["by_previous"] * (planes.variant.form == "momentum")]
    images = {"by_image": by_image, "by_ahead": torch.zeros_like(by_image), "by_weight": planes.pixel_buffer()}
    return images | {name: torch.zeros_like(like_dual) for name in duals}


def _recorded_step(planes: Planes, data: Tensor, state: Buffers, steps: Tensor) -> Buffers:
    """An iteration that leaves `state` as it is."""
    image, ahead, dual = map(torch.empty_like, state[:3])
    return _step(planes, data, state, steps, Buffers(image, ahead, dual, dual))


def _step(planes: Planes, data: Tensor, state: Buffers, steps: Tensor, new: Buffers, **solution: Tensor) -> Buffers:
    old = {"steps": steps, "new_dual": new.dual, **state._asdict()}
    planes.launch("ascend_linearised" if solution else "ascend", **old, **solution)
    planes.launch("descend", data=data, new_image=new.image, new_ahead=new.ahead, **old)
    return new._replace(previous=state.dual if planes.variant.form == "momentum" else new.dual)


def _like(layout: Tensor, x: Tensor) -> Tensor:
    return x if layout.is_contiguous() and layout.stride() == x.stride() else torch.empty_like(layout).copy_(x)
