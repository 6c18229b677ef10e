"""What the back ends with kernels share: plain denoising as one recurrence, with backward passes of their own.

Each iteration has its own steps σ, β, α and γ, and a method's `recurrence` gives those:

    point    = dual + β (dual − previous) + σ K ahead       β only in the form "momentum"
    dual     = the prox of the conjugate at point           or Chambolle's form "semi-implicit" of it
    best     = data − Kᵀdual
    ahead    = image + γ (best − image)
    image    = image + α (best − image)

The kernels are PyTorch operators, which `torch.compile` can place in a graph.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ctv_torch.backends.pieces import define, description
from ctv_torch.methods.base import Method
from ctv_torch.pixelwise.projections import PIXEL_NORMS

_PROBLEM = (
    "Tensor data, Tensor weight, Tensor steps, str norm, str function, float parameter, str form, float[] spacing, "
    "Tensor? color"
)


class Denoising(NamedTuple):
    """What each operator starts with. `steps` has a row `(σ, β, α, γ)` for each iteration."""

    data: Tensor
    weight: Tensor
    steps: Tensor
    norm: str
    function: str
    parameter: float
    form: str
    spacing: Sequence[float]
    #: The matrix that mixes the channels inside the norm, if any.
    color: Tensor | None


class Kernels(Protocol):
    """A module that runs the recurrence. The images that it returns are laid out like the data."""

    def iterate(self, problem: Denoising, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        """The image and, if wanted, the dual variable, from a start at the data and zero."""

    def unrolled_backward(self, problem: Denoising, gradient: Tensor, step_gradients: bool) -> Sequence[Tensor]:
        """Pull `gradient` back through `iterate`: to the data, the weight and, if wanted, the steps and any colour."""

    def implicit_backward(self, problem: Denoising, image: Tensor, dual: Tensor, gradient: Tensor) -> Sequence[Tensor]:
        """Pull `gradient` back through a minimiser, to all but the steps, by the recurrence linearised there."""


def define_recurrence(namespace: str, kernels: Callable[[], Kernels]) -> torch.library.Library:
    """The four operators, which last as long as the result does. `kernels` imports them on first use."""

    def taking_problem(call: Callable[..., Any]) -> Callable[..., Any]:
        count = len(Denoising._fields)
        return lambda *arguments: call(_checked(Denoising(*arguments[:count])), *arguments[count:])

    def like_inputs(*arguments: Any, with_steps: bool = True) -> list[Tensor]:
        problem = Denoising(*arguments[: len(Denoising._fields)])
        others = problem.weight, problem.steps if with_steps else None, problem.color
        return [torch.empty_like(problem.data), *[x.new_empty(x.shape) for x in others if x is not None]]

    def like_solution(data: Tensor, *_: object) -> tuple[Tensor, Tensor]:
        return torch.empty_like(data), data.new_empty(*data.shape[:2], data.ndim - 2, *data.shape[2:])

    library = torch.library.Library(namespace, "FRAGMENT")
    operators: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
        "iterate({}) -> Tensor": (lambda x: kernels().iterate(x, False)[0], lambda *xs: like_solution(*xs)[0]),
        "iterate_with_dual({}) -> (Tensor, Tensor)": (lambda x: kernels().iterate(x, True), like_solution),
        "unrolled_backward({}, Tensor gradient, bool step_gradients) -> Tensor[]": (
            lambda *xs: list(kernels().unrolled_backward(*xs)),
            like_inputs,
        ),
        "implicit_backward({}, Tensor image, Tensor dual, Tensor gradient) -> Tensor[]": (
            lambda *xs: list(kernels().implicit_backward(*xs)),
            lambda *xs: like_inputs(*xs, with_steps=False),
        ),
    }
    for schema, (kernel, fake) in operators.items():
        define(library, schema.format(_PROBLEM), taking_problem(kernel), fake)
    return library


def _checked(problem: Denoising) -> Denoising:
    """The kernels work on raw memory, so all that they assume is checked here."""
    data, weight, space = problem.data, problem.weight, problem.data.shape[2:]
    norm = PIXEL_NORMS.get(problem.norm)
    if not (norm and norm.takes(data.shape[1], len(space)) and len(problem.spacing) == len(space)):
        raise ValueError(f"The kernels can't take data {data.shape} with norm {problem.norm!r} and that spacing.")
    fits = weight.shape[:2] in ((1, 1), (len(data), 1)) and weight.shape[2:] in ((1,) * len(space), space)
    if not (
        fits
        and data.numel()
        and data.dtype.to_real() == weight.dtype
        and weight.dtype in (torch.float32, torch.float64)
    ):
        raise ValueError(f"The kernels can't take data {data.shape} with a weight {weight.shape}, or their dtypes.")
    if problem.color is not None and problem.color.shape != (data.shape[1],) * 2:
        raise ValueError(f"The kernels can't take data {data.shape} with a colour matrix {problem.color.shape}.")
    return Denoising(
        data.detach(), weight.detach(), problem.steps.detach(), *problem[3:7], tuple(problem.spacing), problem.color
    )


def denoising(method: Method, sizes: Tensor) -> Denoising:
    """The operators' arguments, for a problem that a `KernelBackend` differentiates."""
    energy, penalty = method.energy, method.energy.penalties[0]
    norm, function, parameter, spacing = description(penalty)
    stencil, form, steps = energy.operators[0]._stencil, method.kernel_form(energy), method.recurrence(sizes)
    assert stencil is not None
    assert form is not None
    return Denoising(energy.data, penalty.weight, steps, norm, function, parameter, form, spacing, stencil.color)
