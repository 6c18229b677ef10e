"""Check the values of a problem's arguments, and build its `Energy`."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ctv_torch.inputs.checks import check_finite, computing_dtype
from ctv_torch.inputs.weights import Weight, check_weight_values
from ctv_torch.operators.base import Operator
from ctv_torch.operators.foreign import ForwardModel, as_forward
from ctv_torch.operators.mask import Mask
from ctv_torch.problem.energy import Energy
from ctv_torch.problem.formulation import Formulation
from ctv_torch.problem.inverse import image_zeros, masked
from ctv_torch.problem.own_parts import check_operator_values
from ctv_torch.solvers.driver import minimiser
from ctv_torch.solvers.plan import Options


def assemble(
    data: Tensor,
    weight: Weight,
    formulation: Formulation,
    forward: ForwardModel = None,
    shape: Sequence[int] | None = None,
    dtype: torch.dtype | None = None,
    name: str = "data",
    data_weight: Tensor | float = 1.0,
) -> Energy:
    """The image has `shape` and `dtype`, by default the data's. `name` is what errors call the data.

    With a mask as `forward`, `data_weight` multiplies the fidelity of the known values.
    """
    data, model, guess, weights = data.to(computing_dtype(data.dtype)), None, None, None
    if forward is None or (isinstance(forward, Operator) and forward._missing is not None):
        if (shape is not None and tuple(shape) != data.shape) or (dtype and dtype.is_complex != data.is_complex()):
            raise ValueError(
                "Without a forward model that changes them, shape and dtype must be the data's, "
                f"{tuple(data.shape)} and {data.dtype}."
            )
        if (area := formulation.area(data)) is not None:
            forward, data_weight = forward or Mask(torch.tensor(False)), data_weight * area
        if forward is not None:
            data, guess, known = masked(data, forward, name)
            weights = known * data_weight
    else:
        check_finite(name, data)
        zeros = image_zeros(data, shape, dtype, formulation.gradient.spatial_dims)
        model = as_forward(forward, zeros, data.shape)
        model._check_fit(zeros, data)
        guess = model._first_guess(data, zeros)
        model._check_guess(guess.detach())

    def checked(energy: Energy) -> Energy:
        for number, penalty in enumerate(energy.penalties):
            check_weight_values(penalty.weight, "The weight of a term" if number else "weight")
        energy.fidelity._check_values(data, name)
        return energy

    def estimate(energy: Energy) -> Tensor:
        with torch.no_grad():
            return minimiser(checked(energy).detach(), Options(tol=3e-3), name)

    energy = checked(
        formulation.energy(data, weight, forward=model, guess=guess, data_weight=weights, estimate=estimate)
    )
    for summand in formulation.summands:
        if not summand.operator._built_in:
            check_operator_values(summand.operator, energy.image)
    return energy
