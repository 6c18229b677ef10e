"""An orthogonal wavelet transform, with which CTV denoising is colour wavelet shrinkage."""

import pywt
import torch
from torch import Tensor

from ctv_torch.inputs.checks import check_batch, check_count, check_spatial_dims
from ctv_torch.operators.base import Operator


class Wavelet(Operator):
    """The periodised detail coefficients: `(B, C, *space) -> (B, C, 1, *space)`. The coarse band is zero.

    Each coefficient lies at a pixel that it describes, so a weight map keeps its meaning. Where an axis has an odd
    length, its last slice is transformed on its own, which keeps the transform orthogonal at any size.

    Args:
        name: An orthogonal wavelet of PyWavelets.
        levels: How many times the coarse band is split.
    """

    _built_in = _orthonormal = True
    _weight_factor = 0.75

    def __init__(self, name: str = "db2", *, levels: int = 4, spatial_dims: int = 2) -> None:
        if name not in pywt.wavelist(kind="discrete") or name == "dmey" or not pywt.Wavelet(name).orthogonal:
            raise ValueError(f"name must be an orthogonal wavelet such as 'haar', 'db2' or 'sym4', not {name!r}.")
        self.name, self.levels = name, check_count("levels", levels, minimum=1)
        self.spatial_dims, (low, high) = check_spatial_dims(spatial_dims), pywt.Wavelet(name).filter_bank[:2]
        # For each tap: the shift and parity of the sample that it reads, and its low-pass and high-pass values.
        self._taps = [(*divmod(len(low) // 2 - k, 2), low[k], high[k]) for k in range(len(low))]

    def __call__(self, x: Tensor) -> Tensor:
        """`(B, C, *space) -> (B, C, 1, *space)`."""
        return self._transform(check_batch("x", x, self.spatial_dims), self.levels, False).unsqueeze(2)

    def adjoint(self, y: Tensor) -> Tensor:
        """`(B, C, 1, *space) -> (B, C, *space)`."""
        return self._transform(check_batch("y", y, self.spatial_dims, ("B", "C", "1")).squeeze(2), self.levels, True)

    @property
    def norm_bound(self) -> float:
        """One."""
        return 1.0

    def _transform(self, x: Tensor, levels: int, back: bool) -> Tensor:
        axes = [axis for axis in range(2, x.ndim) if x.shape[axis] > 1]
        if not levels or not axes:
            return torch.zeros_like(x)
        for axis in axes:
            if x.shape[axis] % 2:
                return torch.cat(
                    [self._transform(part, levels, back) for part in x.split(x.shape[axis] - 1, axis)], axis
                )
        for axis in () if back else axes:
            x = self._filter(x, axis, back)
        coarse, x = (slice(None), slice(None), *[slice(None, None, 2)] * self.spatial_dims), x.clone()
        x[coarse] = self._transform(x[coarse].clone(), levels - 1, back)
        for axis in axes if back else ():
            x = self._filter(x, axis, back)
        return x

    def _filter(self, x: Tensor, axis: int, back: bool) -> Tensor:
        """Even and odd samples become low-pass and high-pass coefficients, or the reverse."""
        parts = x.unflatten(axis, (-1, 2)).unbind(axis + 1)
        results = [torch.zeros_like(parts[0]), torch.zeros_like(parts[0])]
        for shift, parity, low, high in self._taps:
            if back:
                results[parity] = results[parity] + (low * parts[0] + high * parts[1]).roll(shift, axis)
            else:
                samples = parts[parity].roll(-shift, axis)
                results = [results[0].add(samples, alpha=low), results[1].add(samples, alpha=high)]
        return torch.stack(results, axis + 1).flatten(axis, axis + 1)
