"""Any linear inverse problem."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ctv_torch.fidelities.base import Fidelity
from ctv_torch.inputs.checks import Bounds, Spacing, check_float_tensor
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.inputs.weights import Weight
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.operators.foreign import ForwardModel
from ctv_torch.problem.formulation import Formulation
from ctv_torch.problem.terms import Term
from ctv_torch.regularizers.base import Regularizer
from ctv_torch.solvers.assemble import assemble
from ctv_torch.solvers.driver import minimiser
from ctv_torch.solvers.plan import MAX_ITER, Options


@runs_eagerly
def reconstruct(
    data: Tensor | np.ndarray,
    forward: ForwardModel,
    weight: Weight,
    *,
    shape: Sequence[int],
    dtype: torch.dtype | None = None,
    norm: str | Norm = "s1",
    regularizer: str | Regularizer = "tv",
    terms: Sequence[Term] = (),
    fidelity: str | Fidelity = "l2",
    operator: str | Operator = "gradient",
    beta: float = 0.0,
    color_space: str = "rgb",
    bounds: Bounds = None,
    spatial_dims: int = 2,
    spacing: Spacing = None,
    data_range: float | None = None,
    solver: str = "auto",
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    backward: str = "implicit",
    backend: str = "auto",
) -> Any:
    """Return the image of `shape` that minimises `fidelity(forward(u), data) + weight · norm(operator(u))`.

    Args:
        data: The measurements `(B, ...)`, real or complex. A NumPy array gives a NumPy result.
        forward: A linear map from tensors of `shape` to tensors like `data`, which treats each sample alone: an
            operator, an object with `A` and `A_adjoint`, a function that autograd can differentiate, a sparse matrix,
            or a `LinearOperator` of SciPy or PyLops. Gradients reach the tensors that it uses.
        weight: A number, one value per sample `(B,)`, or a map of shape `space` or `(B, 1, *space)`.
        shape: The image's shape, `(B, C, *space)`.
        dtype: The image's dtype, by default the data's. Pass a real one for a real image of complex data.

    The other arguments are those of `denoise`. `color_space` can't be "lab" or "cb", in which `forward` isn't linear.
    """
    formulation = Formulation(
        norm, fidelity, operator, color_space, bounds, spatial_dims, spacing, beta, regularizer, terms
    ).linear()
    options = Options(solver, tol, max_iter, data_range, backward, backend)
    measured = check_float_tensor("data", torch.from_numpy(np.array(data)) if isinstance(data, np.ndarray) else data)
    if not measured.numel():
        raise ValueError(f"data is empty: it has shape {tuple(measured.shape)}.")
    with torch.set_grad_enabled(torch.is_grad_enabled() and isinstance(data, Tensor)):
        image = minimiser(assemble(measured, weight, formulation, forward, shape, dtype), options).to(
            dtype or measured.dtype
        )
    return image if isinstance(data, Tensor) else image.numpy()
