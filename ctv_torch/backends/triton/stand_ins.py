"""The kernels of `pieces`, in the form of the tensor computations that they replace."""

from dataclasses import replace
from typing import Any

from torch import Tensor

from ctv_torch.backends.triton.pieces import with_gradients
from ctv_torch.norms.base import Norm
from ctv_torch.regularizers.penalty import Penalty


def project(norm: Norm, a: Tensor, radius: Tensor) -> Tensor:
    """`Norm.project`."""
    assert norm._formulas is not None
    return with_gradients("project", lambda *xs: (norm.project(*xs),), (a, radius), norm._formulas.name)[0]


def measure(penalty: Penalty, image: Tensor) -> Tensor:
    """For a penalty on the plain gradient: its terms at a weight of one, `(B, 1, *space)`."""

    def plain(x: Tensor) -> tuple[Tensor]:
        return (plain_measure(penalty, x),)

    return with_gradients("measure", plain, (image,), *description(penalty))[0]


def plain_measure(penalty: Penalty, image: Tensor) -> Tensor:
    """The same with tensor operations."""
    unweighted = replace(penalty, weight=image.new_ones([1] * image.ndim), projection=None)
    return unweighted.value(penalty.argument([image])).squeeze(1)


def ascend(penalty: Penalty, dual: Tensor, ahead: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """For a penalty on the plain gradient: the next dual variable, and `Kᵀ` of it. `step` is `(B, 1, ...)`."""

    def plain(dual: Tensor, ahead: Tensor, step: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        return plain_ascend(replace(penalty, weight=weight), dual, ahead, step)

    return with_gradients("ascend", plain, (dual, ahead, step, penalty.weight), *description(penalty))


def plain_ascend(penalty: Penalty, dual: Tensor, ahead: Tensor, step: Tensor) -> tuple[Tensor, Tensor]:
    """The same with tensor operations."""
    step = step.unsqueeze(1)
    dual = replace(penalty, projection=None).conjugate_prox(dual + step * penalty.argument([ahead]), step)
    return dual, penalty.blocks[0].operator.adjoint(dual)


def description(penalty: Penalty) -> tuple[Any, ...]:
    """The norm, the function, its parameter and the spacing, as the operators take them."""
    formulas, stencil = penalty.norm._formulas, penalty.blocks[0].operator._stencil
    assert formulas is not None
    assert stencil is not None
    return formulas.name, penalty.function.__name__, penalty.parameter, stencil.spacing
