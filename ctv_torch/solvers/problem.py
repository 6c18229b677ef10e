"""The public form of a problem."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ctv_torch.fidelities.base import Fidelity
from ctv_torch.fidelities.hilbert import Hilbert
from ctv_torch.inputs.checks import Bounds, Spacing, check_batch, check_finite, check_float_tensor
from ctv_torch.inputs.weights import Weight
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.operators.foreign import ForwardModel
from ctv_torch.problem.formulation import Formulation
from ctv_torch.problem.terms import Term
from ctv_torch.regularizers.base import Regularizer
from ctv_torch.solvers.assemble import assemble
from ctv_torch.solvers.value import regularizer_value


class Problem:
    """Minimise `fidelity(forward(u), data) + weight · norm(operator(u))` and any `terms`. Pass it to `solve`.

    Args:
        data: Floats of shape `(B, C, *space)`, or `(B, ...)` as `forward` returns them.
        weight: A number, one value per sample `(B,)`, or a map of shape `space` or `(B, 1, *space)`.
        forward: A linear model of the data, as in `reconstruct`. By default, the identity.
        shape: The image's shape `(B, C, *space)`, if it isn't the data's.
        dtype: The image's dtype, if it is real and the data complex.

    The other arguments are those of `denoise`.
    """

    def __init__(
        self,
        data: Tensor,
        weight: Weight,
        *,
        norm: str | Norm = "s1",
        regularizer: str | Regularizer = "tv",
        terms: Sequence[Term] = (),
        fidelity: str | Fidelity | Hilbert = "l2",
        forward: ForwardModel = None,
        shape: Sequence[int] | None = None,
        dtype: torch.dtype | None = None,
        operator: str | Operator = "gradient",
        beta: float = 0.0,
        bounds: Bounds = None,
        spatial_dims: int = 2,
        spacing: Spacing = None,
    ) -> None:
        formulation = Formulation(
            norm, fidelity, operator, "rgb", bounds, spatial_dims, spacing, beta, regularizer, terms
        )
        if not (check_batch("data", data, spatial_dims) if shape is None else check_float_tensor("data", data)).numel():
            raise ValueError(f"data is empty: it has shape {tuple(data.shape)}.")
        self._energy, self._dtype = assemble(data, weight, formulation, forward, shape, dtype), dtype or data.dtype
        check_finite("data", self._energy.data)

    def energy(self, image: Tensor) -> Tensor:
        """The value that is minimised, whether or not `image` is within the bounds: `(B, C, *space) -> (B,)`."""
        energy = self._energy
        if check_float_tensor("image", image).shape != energy.image.shape:
            raise ValueError(f"image has shape {tuple(image.shape)}, but the problem's is {tuple(energy.image.shape)}.")
        image = image.to(energy.image.dtype)
        return energy.fidelity_value(image) + regularizer_value(energy, image)
