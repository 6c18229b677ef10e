"""What the back ends with kernels share: plain denoising as one recurrence, with backward passes of their own.

Each iteration has its own steps σ, β, α and γ, and a method's `recurrence` gives those:

    point    = dual + β (dual − previous) + σ K ahead       β only in the form "momentum"
    dual     = the prox of the conjugate at point           or Chambolle's form "semi-implicit" of it
    best     = data − Kᵀdual
    ahead    = image + γ (best − image)
    image    = image + α (best − image)

The kernels are PyTorch operators, which `torch.compile` can place in a graph. `torch.library.custom_op` would import
the compiler on its first call, which takes longer than importing PyTorch.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import torch
from torch import Tensor

from ctv_torch.backends.base import Backend
from ctv_torch.methods.base import Method, Start, State
from ctv_torch.operators.grid import is_gradient
from ctv_torch.pixelwise.projections import PIXEL_NORMS
from ctv_torch.problem.energy import Energy

_PROBLEM = (
    "Tensor data, Tensor weight, Tensor steps, str norm, str function, float parameter, str form, float[] spacing"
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


class Kernels(Protocol):
    """A module that runs the recurrence. The images that it returns are laid out like the data."""

    def iterate(self, problem: Denoising, with_dual: bool) -> tuple[Tensor, Tensor | None]:
        """The image and, if wanted, the dual variable, from a start at the data and zero."""

    def unrolled_backward(
        self, problem: Denoising, gradient: Tensor, step_gradients: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Pull `gradient` back through `iterate`: to the data, the weight and, if wanted, the steps."""

    def implicit_backward(
        self, problem: Denoising, image: Tensor, dual: Tensor, gradient: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Pull `gradient` back through a minimiser, by the recurrence that is linearised there."""


def define(library: torch.library.Library, schema: str, kernel: Callable, fake: Callable) -> None:
    """Add an operator for any device."""
    name = library.define(schema, tags=(torch.Tag.pt2_compliant_tag,))
    library.impl(name, kernel, "CompositeExplicitAutograd")
    torch.library.register_fake(f"{library.ns}::{name}", fake, lib=library)


def define_recurrence(namespace: str, kernels: Callable[[], Kernels]) -> torch.library.Library:
    """The four operators, which last as long as the result does. `kernels` imports them on first use."""

    def taking_problem(call: Callable[..., Any]) -> Callable[..., Any]:
        count = len(Denoising._fields)
        return lambda *arguments: call(_checked(Denoising(*arguments[:count])), *arguments[count:])

    def like_inputs(data: Tensor, weight: Tensor, steps: Tensor, *_: object) -> tuple[Tensor, Tensor, Tensor]:
        return torch.empty_like(data), weight.new_empty(weight.shape), steps.new_empty(steps.shape)

    def like_solution(data: Tensor, *_: object) -> tuple[Tensor, Tensor]:
        return torch.empty_like(data), data.new_empty(*data.shape[:2], data.ndim - 2, *data.shape[2:])

    library = torch.library.Library(namespace, "FRAGMENT")
    operators: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
        "iterate({}) -> Tensor": (lambda x: kernels().iterate(x, False)[0], lambda *xs: like_solution(*xs)[0]),
        "iterate_with_dual({}) -> (Tensor, Tensor)": (lambda x: kernels().iterate(x, True), like_solution),
        "unrolled_backward({}, Tensor gradient, bool step_gradients) -> (Tensor, Tensor, Tensor)": (
            lambda *xs: kernels().unrolled_backward(*xs),
            like_inputs,
        ),
        "implicit_backward({}, Tensor image, Tensor dual, Tensor gradient) -> (Tensor, Tensor)": (
            lambda *xs: kernels().implicit_backward(*xs),
            lambda *xs: like_inputs(*xs)[:2],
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
    if not (fits and data.numel() and data.dtype == weight.dtype and data.dtype in (torch.float32, torch.float64)):
        raise ValueError(f"The kernels can't take data {data.shape} with a weight {weight.shape}, or their dtypes.")
    return Denoising(data.detach(), weight.detach(), problem.steps.detach(), *problem[3:7], tuple(problem.spacing))


class KernelBackend(Backend):
    """A back end that has the operators of `define_recurrence`."""

    namespace: ClassVar[str]

    @abstractmethod
    def reservation(self, kind: type[Method], energy: Energy, with_gradients: bool) -> str | None:
        """Why tensor operations should run even if it was asked for by name, if so."""

    def iterate(self, method: Method, sizes: Tensor, *, whole_state: bool) -> State:
        operators = getattr(torch.ops, self.namespace)
        if not whole_state:
            image = operators.iterate(*denoising(method, sizes))
            return State(image, image, ())
        image, dual = operators.iterate_with_dual(*denoising(method, sizes))
        return State(image, image, (dual,))

    def differentiates(self, kind: type[Method], energy: Energy) -> bool:
        plain = len(energy.operators) == 1 and is_gradient(energy.operators[0]._stencil)
        return (
            plain
            and not energy.image.is_complex()
            and energy.bounds is None
            and energy.is_plain_denoising
            and not kind.period
        )

    def unrolled_gradients(
        self, method: Method, sizes: Tensor, gradient: Tensor, by_steps: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        return getattr(torch.ops, self.namespace).unrolled_backward(*denoising(method, sizes), gradient, by_steps)

    def implicit_gradients(self, method: Method, sizes: Tensor, at: Start, gradient: Tensor) -> tuple[Tensor, Tensor]:
        operators = getattr(torch.ops, self.namespace)
        return operators.implicit_backward(*denoising(method, sizes), at.image, at.duals[0], gradient)


def denoising(method: Method, sizes: Tensor) -> Denoising:
    """The operators' arguments, for a problem that a `KernelBackend` differentiates."""
    energy, penalty = method.energy, method.energy.penalties[0]
    formulas, stencil, form = penalty.norm._formulas, energy.operators[0]._stencil, method.kernel_form(energy)
    assert formulas is not None
    assert stencil is not None
    assert form is not None
    function, steps = penalty.function.__name__, method.recurrence(sizes)
    return Denoising(
        energy.data, penalty.weight, steps, formulas.name, function, penalty.parameter, form, stencil.spacing
    )
