"""The value of a regulariser at an image. With auxiliary fields, that is a least value, which takes a solve."""

import numpy as np
import torch
from torch import Tensor

from ctv_torch.pixelwise.safe import inner, variation
from ctv_torch.problem.energy import EXACT, Energy
from ctv_torch.problem.tables import FIDELITIES
from ctv_torch.solvers import fixed
from ctv_torch.solvers.driver import Extent, Group, warn_unconverged
from ctv_torch.solvers.plan import MAX_ITER, Options, choose, choose_for_layer, choose_for_norms

_FIRST_ITERATIONS = 60
#: The solve ends when doubling its iterations changes the value by less than this share.
_OPTIONS = Options("adaptive-pdhg", tol=1e-4)


def regularizer_value(energy: Energy, image: Tensor) -> Tensor:
    """Each sample's value `(B,)`. Its gradients follow from the dual variables, by the envelope theorem."""
    if not energy.fields:
        return energy.regularizer_value([image])
    with torch.no_grad():
        fields, duals = _best_fields(_holding(energy, image).detach())
    total = image.real.new_zeros(len(image))
    for penalty, dual in zip(energy.penalties, duals, strict=True):
        argument = penalty.argument((image, *fields))
        terms = penalty.value(argument.detach()), inner(dual, variation(argument))
        total = total + sum(term.flatten(1).sum(1) for term in terms)
    return total


def unrolled_value(energy: Energy, image: Tensor, iterations: int, backend: str) -> Tensor:
    """An upper bound on `regularizer_value` after a fixed number of iterations, with its exact derivative."""
    kernels = choose_for_norms([penalty.norm for penalty in energy.penalties], image, backend)
    if len(energy.fields) == 0 or len(image) == 0:
        fields = tuple([field.start(image) for field in energy.fields])
    else:
        held = _holding(energy, image)
        fields = fixed.state_after(held, choose_for_layer(held, "pdhg", backend), iterations).fields
    terms = [kernels.penalty_values(penalty, [image, *fields]) for penalty in energy.penalties]
    return sum(terms[1:], terms[0])


def _holding(energy: Energy, image: Tensor) -> Energy:
    """The problem in which only the fields can move."""
    weight = image.real.new_full([1] * image.ndim, EXACT)
    return Energy(image, FIDELITIES["l2"], energy.penalties, energy.fields, data_weight=weight)


def _best_fields(energy: Energy) -> tuple[tuple[Tensor, ...], tuple[Tensor, ...]]:
    image, everyone = energy.data, np.ones(len(energy.data), bool)
    group = Group(
        np.flatnonzero(everyone), energy, choose(energy, "pdhg", "auto"), Options("pdhg"), None, Extent.of(image)
    )
    # An affine image has the value zero, so changes are measured against the value without any fields too.
    least = 1e-2 * energy.regularizer_value([image, *[torch.zeros_like(x.start(image)) for x in energy.fields]])
    done, value, best = 0, torch.full_like(least, torch.inf), group.run.state()
    while everyone.any():
        stop = min(max(2 * done, _FIRST_ITERATIONS), MAX_ITER)
        group.advance(done, stop, everyone)
        best, earlier, done = group.run.state(), value, stop
        value = energy.regularizer_value([image, *best.fields])
        change = ((value - earlier).abs() / value.maximum(least)).nan_to_num(0, torch.inf)
        everyone = everyone & (change > _OPTIONS.tol).cpu().numpy()
        if done == MAX_ITER and everyone.any():
            warn_unconverged(_OPTIONS, float(change.max()), "The regulariser's value")
            break
    return best.fields, best.duals
