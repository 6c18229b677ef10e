"""From a user's arguments to an `Energy`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ctv_torch.inputs.checks import (
    Bounds,
    Spacing,
    check_bounds,
    check_choice,
    check_finite,
    check_number,
    computing_dtype,
)
from ctv_torch.inputs.weights import Weight, check_weight_values
from ctv_torch.norms.base import Norm
from ctv_torch.norms.table import get_norm
from ctv_torch.operators.base import Operator
from ctv_torch.operators.blur import Blur
from ctv_torch.operators.color import OPPONENT_GAIN, Opponent
from ctv_torch.operators.foreign import ForwardModel
from ctv_torch.operators.grid import Gradient
from ctv_torch.operators.mask import Mask
from ctv_torch.operators.nonlocal_gradient import NonlocalGradient
from ctv_torch.operators.structure import StructureTensor
from ctv_torch.operators.surface import Lifted
from ctv_torch.operators.wavelet import Wavelet
from ctv_torch.solvers.driver import minimiser
from ctv_torch.solvers.energy import Energy
from ctv_torch.solvers.fidelities import FIDELITIES
from ctv_torch.solvers.guess import first_guess, forward_operator, image_zeros
from ctv_torch.solvers.hilbert import Hilbert, osv
from ctv_torch.solvers.options import Options

OPERATORS = ("gradient", "nonlocal", "structure-tensor", "wavelet")
COLOR_SPACES = ("rgb", "opponent", "lab", "cb")
#: The norms that treat each channel alone, so that channels with a constant Jacobian change nothing.
_UNCOUPLED = ("l111", "l211_dcp", "linf11_dcp")


@dataclass(frozen=True)
class Model:
    """The arguments of `denoise` with these names: all of a problem but its data, weight and forward model."""

    norm: str | Norm = "s1"
    fidelity: str | Hilbert = "l2"
    operator: str | Operator = "gradient"
    color_space: str = "rgb"
    bounds: Bounds = None
    spatial_dims: int = 2
    spacing: Spacing = None
    beta: float = 0.0

    def __post_init__(self) -> None:
        name = get_norm(self.norm).name
        if check_number("beta", self.beta) and name in _UNCOUPLED:
            raise ValueError(f"beta needs a norm that couples the channels, such as 'l221', not {name!r}.")
        if not isinstance(self.fidelity, Hilbert):
            check_choice("fidelity", self.fidelity, (*FIDELITIES, "osv"))
        check_choice("color_space", self.color_space, COLOR_SPACES)
        check_bounds(self.bounds)
        self.gradient()
        if not isinstance(self.operator, Operator):
            check_choice("operator", self.operator, OPERATORS)
        if self.operator == "nonlocal" and self.spatial_dims != 2:
            raise ValueError(f"operator='nonlocal' needs spatial_dims=2, not {self.spatial_dims}.")
        if self.operator not in ("gradient", "structure-tensor") and self.spacing is not None:
            raise ValueError("spacing is only for operator='gradient' and 'structure-tensor'. Leave it out.")

    def linear(self) -> "Model":
        """This model, if its colour space is linear."""
        check_choice("color_space", self.color_space, COLOR_SPACES[:2])
        return self

    def hilbert(self) -> Hilbert | None:
        """The fidelity, if it has a scalar product of its own."""
        if isinstance(self.fidelity, Hilbert):
            return self.fidelity
        return osv(self.gradient()) if self.fidelity == "osv" else None

    def gradient(self) -> Gradient:
        """The gradient on this grid."""
        return Gradient(spatial_dims=self.spatial_dims, spacing=self.spacing)

    def check_image(self, image: Tensor) -> None:
        """Refuse an image `(B, C, *space)` that this model can't describe."""
        if self.color_space in ("opponent", "lab") and image.shape[1] != 3:
            raise ValueError(
                f"color_space={self.color_space!r} needs three channels, not {image.shape[1]}. Pass 'rgb'."
            )
        if image.is_complex() and (self.color_space in ("lab", "cb") or check_bounds(self.bounds)):
            raise ValueError("A complex image can have neither bounds nor the color_space 'lab' or 'cb'.")

    def operator_for(self, guide: Tensor) -> Operator:
        """`K`. Only the nonlocal one looks at `guide`."""
        operator: Operator
        if isinstance(self.operator, Operator):
            operator = self.operator
        elif self.operator == "structure-tensor":
            operator = StructureTensor(spatial_dims=self.spatial_dims, spacing=self.spacing)
        elif self.operator == "wavelet":
            operator = Wavelet(spatial_dims=self.spatial_dims)
        else:
            operator = NonlocalGradient(guide) if self.operator == "nonlocal" else self.gradient()
        return Opponent(operator) if self.color_space == "opponent" else operator


def assemble(
    data: Tensor,
    weight: Weight,
    model: Model,
    forward: ForwardModel = None,
    shape: Sequence[int] | None = None,
    dtype: torch.dtype | None = None,
    name: str = "data",
    trust: Tensor | float = 1.0,
) -> Energy:
    """Check a problem and build it. The image has `shape` and `dtype`, by default the data's.

    With a mask as `forward`, `trust` multiplies the fidelity of the known values.
    """
    data, norm = data.to(computing_dtype(data.dtype)), get_norm(model.norm)
    parts: dict = {"fidelity": model.fidelity, "bounds": check_bounds(model.bounds)}
    area = model.operator._area if isinstance(model.operator, Operator) else None
    if hilbert := model.hilbert():
        if forward is not None or parts["bounds"] or area is not None:
            raise ValueError("The fidelity 'osv' or a Hilbert one is only for denoising, without bounds or a metric.")
        parts |= {"fidelity": "l2", "hilbert": hilbert._checked(data)}
    if area is not None and (forward is None or isinstance(forward, Mask)):
        model.operator_for(data)(data[:0])  # This refuses an image of another size.
        forward, trust = forward or Mask(torch.tensor(False)), trust * area.to(data.real)
    if forward is None or isinstance(forward, Mask):
        if (shape is not None and tuple(shape) != data.shape) or (dtype and dtype.is_complex != data.is_complex()):
            raise ValueError(
                "Without a forward model that changes them, shape and dtype must be the data's, "
                f"{tuple(data.shape)} and {data.dtype}."
            )
        image = data
        if forward is not None:
            data, image, parts["trust"] = _masked(data, forward, trust, name)
            parts["guess"] = image
    else:
        check_finite(name, data)
        zeros = image_zeros(data, shape, dtype, model.spatial_dims)
        parts["forward"] = forward_operator(forward, zeros)
        if isinstance(forward, Blur):
            forward._check_fit(zeros, data)
        else:
            parts["forward"].check(data)
        parts["guess"] = image = first_guess(parts["forward"], data, zeros)
    model.check_image(image)
    weights = norm._weight(weight, image, image.shape[2:])
    check_weight_values(weights)
    weights, guide = OPPONENT_GAIN * weights if model.color_space == "opponent" else weights, image
    if model.operator == "nonlocal":  # Patches of the data would match by their noise.
        gradient = replace(model, operator="gradient").operator_for(image)
        local = Energy(data.detach(), weights.detach(), norm, gradient, **parts)
        with torch.no_grad():
            guide = minimiser(local, Options(tol=3e-3), name)
    operator = model.operator_for(guide)
    if model.beta:
        operator = lifted = Lifted(operator)
        parts["offset"] = lifted.offset(image, model.beta)
    return Energy(data, weights, norm, operator, **parts)


def _masked(data: Tensor, mask: Mask, trust: Tensor | float, name: str) -> tuple[Tensor, Tensor, Tensor]:
    """The data with zeros where it is missing, the same with each channel's mean there, and the trust."""
    data, space = mask(data), tuple(range(2, data.ndim))
    missing = mask.missing.to(data.device)[(None,) * (data.ndim - mask.missing.ndim)]
    known = (~missing).expand(-1, -1, *data.shape[2:]).to(data.real.dtype)
    counts = known.sum(space, keepdim=True)
    if not counts.all():
        raise ValueError(
            f"missing leaves nothing known in a sample or a channel of {name}. It is True where there is no data."
        )
    return data, torch.addcmul(data, 1 - known, data.detach().sum(space, keepdim=True) / counts), known * trust
