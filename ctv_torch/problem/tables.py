"""From names to parts."""

import pkgutil
from collections.abc import Callable
from typing import Any

from ctv_torch import catalogue
from ctv_torch.operators.base import Operator
from ctv_torch.operators.grid import Gradient
from ctv_torch.operators.nonlocal_gradient import SelfGuided
from ctv_torch.operators.structure import StructureTensor
from ctv_torch.operators.wavelet import Wavelet


def _with_defaults(table: dict[str, catalogue.Entry]) -> dict[str, Any]:
    return {name: pkgutil.resolve_name(f"ctv_torch.{entry.home}")() for name, entry in table.items()}


def _nonlocal(spatial_dims: int) -> Operator:
    if spatial_dims != 2:
        raise ValueError(f"operator='nonlocal' needs spatial_dims=2, not {spatial_dims}.")
    return SelfGuided()


FIDELITIES, REGULARIZERS = _with_defaults(catalogue.FIDELITIES), _with_defaults(catalogue.REGULARIZERS)
#: Each takes `spatial_dims`, and those in `SPACED` take `spacing` too.
OPERATORS: dict[str, Callable[..., Operator]] = {
    "gradient": Gradient,
    "nonlocal": _nonlocal,
    "structure-tensor": StructureTensor,
    "wavelet": Wavelet,
}
SPACED = ("gradient", "structure-tensor")
COLOR_SPACES = ("rgb", "opponent", "lab", "cb")
