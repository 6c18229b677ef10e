"""What a regulariser charges for one value of unit white noise. A weight times this means the same for all of them."""

import functools

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.checks import Spacing
from ctv_torch.norms.base import Norm
from ctv_torch.problem.formulation import Formulation
from ctv_torch.problem.own_parts import check_operator_shapes

_PROBE_SIDES = {1: 1024, 2: 32, 3: 12, 4: 6}


def responses(formulation: Formulation, outline: Tensor) -> np.ndarray:
    """For each sample of a batch like `outline`, `(B,)`. On a surface, it is for a unit of area."""
    named, gradient, operator = formulation.arguments["operator"], formulation.gradient, formulation.operator
    spacing = None if formulation.arguments["spacing"] is None else gradient.spacing
    if operator._tensors() and operator._reach is not None:
        # An operator with a guide is the gradient where that is flat, and may be too large to be tried on noise.
        named, spacing = "gradient", operator._gradient_bound
    if not (isinstance(named, str) and formulation.norm._built_in):
        area = 1 if operator._area is None else float(operator._area.mean())
        return _measure(formulation, outline.shape, outline.dtype, outline.device) / area
    space = [min(size, _PROBE_SIDES[gradient.spatial_dims]) for size in outline.shape[2:]]
    return _of_named(formulation.norm, named, spacing, (1, outline.shape[1], *space), outline.dtype).repeat(
        len(outline)
    )


@functools.lru_cache(maxsize=256)
def _of_named(norm: Norm, operator: str, spacing: Spacing, shape: tuple[int, ...], dtype: torch.dtype) -> np.ndarray:
    formulation = Formulation(norm, operator=operator, spatial_dims=len(shape) - 2, spacing=spacing)
    return _measure(formulation, shape, dtype, torch.device("cpu"))


def _measure(formulation: Formulation, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> np.ndarray:
    parts = np.random.default_rng(0).normal(size=(1 + dtype.is_complex, *shape[1:]))
    probe = torch.from_numpy((parts[0] + 1j * parts[1]) / 2**0.5 if dtype.is_complex else parts[0])
    probe = probe.to(dtype).to(device).expand(shape)
    with torch.no_grad():
        jacobian = check_operator_shapes(formulation.operator._prepared(torch.zeros_like(probe)), probe)
        return np.array((formulation.norm(jacobian) / probe[0].numel()).tolist())
