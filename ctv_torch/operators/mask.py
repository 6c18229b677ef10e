"""Missing values."""

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ctv_torch.inputs.checks import broadcasts
from ctv_torch.operators.base import Operator


class Mask(Operator):
    """Sets the values where `missing` to zero, even if they are NaN: `(B, C, *space) -> (B, C, *space)`.

    `missing` broadcasts to the images. It holds booleans, 0 and 1, or 0 and 255.
    """

    _built_in = True

    def __init__(self, missing: Tensor | np.ndarray) -> None:
        self.missing = boolean_mask(missing)

    def __call__(self, x: Tensor) -> Tensor:
        """Apply the mask to `(B, C, *space)`."""
        if not broadcasts(self.missing.shape, x.shape):
            raise ValueError(f"missing has shape {tuple(self.missing.shape)}, which doesn't fit {tuple(x.shape)}.")
        return x.masked_fill(self.missing.to(x.device), 0)

    def adjoint(self, y: Tensor) -> Tensor:
        """The same map, on `(B, C, *space)`."""
        return self(y)

    @property
    def norm_bound(self) -> float:
        """One."""
        return 1.0

    @property
    def _missing(self) -> Tensor:
        return self.missing


def boolean_mask(missing: object) -> Tensor:
    """`missing` as a boolean tensor of the same shape."""
    if isinstance(missing, (np.ndarray, Image.Image, list)):
        array = np.asarray(missing)
        if array.dtype.kind not in "biuf":
            raise TypeError(f"missing must hold booleans or numbers, not {array.dtype}.")
        missing = torch.from_numpy(array != 0 if array.dtype == bool else np.array(array, np.float64))
    if not isinstance(missing, Tensor):
        raise TypeError(f"missing must be a tensor, a NumPy array or a PIL image, not {type(missing).__name__}.")
    if missing.dtype == torch.bool:
        return missing
    values = missing.detach().float()
    if not any(((values == 0) | (values == white)).all() for white in (1, 255, 65535)):
        raise ValueError("missing must hold booleans, 0 and 1, or 0 and 255. Threshold it first, as in mask > 127.")
    return values != 0
