"""The unknown data around a blurred image's frame, on the periodic grid of the blur's Fourier transform.

The frame fills the grid's first places, so on that torus the margin is one band across each axis. A convolution that is
restricted to a band is still periodic along the other axes. So each of their frequencies has one small Toeplitz
system, and can be inverted exactly.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ctv_torch.operators.fourier import from_spectrum, parts_from_spectrum


def band_places(frame: int, grid: int, reach: int) -> list[int]:
    """The places along one axis that are outside the frame, and whose blur takes in some of the image.

    `reach` is the kernel's size less one. The places are symmetric about their middle.
    """
    return [place for place in range(frame, grid) if place < frame + reach or place >= grid - reach]


class MarginInverse:
    """An approximate inverse of a convolution on the margin, which never overshoots: the mean of the bands' inverses.

    `symbol` is `(B, C or 1, *frequencies)`, real and positive. `bands` has the `band_places` of each axis.
    """

    def __init__(self, symbol: Tensor, grid: Sequence[int], bands: Sequence[Sequence[int]]) -> None:
        # The small eigenvalues come from differences between the kernel's values.
        kernel = from_spectrum(symbol.to(torch.complex128), grid)
        places = {axis: torch.tensor(x, device=symbol.device) for axis, x in enumerate(bands, start=2) if x}
        self._bands = [(axis, x, _inverses(kernel, axis, x, symbol.dtype) / len(places)) for axis, x in places.items()]

    def corrected(self, margin: Tensor, residual: Tensor) -> Tensor:
        """`margin`, `(B, C, *grid)`, less the inverse of what has the spectrum `residual`."""

        def in_bands(x: Tensor) -> list[Tensor]:
            return [_band(x, axis, len(places), int(places[0])) for axis, places, _ in self._bands]

        bands, margin = parts_from_spectrum(residual, margin.shape[2:], in_bands), margin.clone()
        for band, (axis, places, inverses) in zip(bands, self._bands, strict=True):
            margin.index_add_(axis, places, _solved(inverses, band.movedim(axis, 2)).movedim(2, axis), alpha=-1)
        return margin


def _band(x: Tensor, axis: int, count: int, first: int) -> Tensor:
    """`index_select` of `band_places`, which is slow along the last axis."""
    return torch.cat(
        [x.narrow(axis, first, count - count // 2), x.narrow(axis, x.shape[axis] - count // 2, count // 2)], axis
    )


def _inverses(kernel: Tensor, axis: int, places: Tensor, dtype: torch.dtype) -> Tensor:
    """Half the inverse of each frequency's matrix, in its real form, `(B, C or 1, frequencies, m, m)`.

    With J the reversal and `Q = (I + iJ)/√2`, a Hermitian Toeplitz matrix T has the real form `QᴴTQ = Re T − Im T J`.
    """
    offsets, entries = ((places[:, None] - places) % kernel.shape[axis]).unique(return_inverse=True)
    rows = kernel.index_select(axis, offsets).movedim(axis, 2)
    rows = torch.fft.rfftn(rows, dim=tuple(range(3, rows.ndim))).flatten(3).mT
    matrices = rows.real.to(dtype)[..., entries] - rows.imag.to(dtype)[..., entries.flip(1)]
    identity = torch.eye(len(places), dtype=dtype, device=kernel.device)
    # The ridge covers the factorisation's rounding.
    ridge = 4 * len(places) * torch.finfo(dtype).eps * rows.real[..., :1, None].to(dtype)
    factor = torch.linalg.solve_triangular(torch.linalg.cholesky(matrices + ridge * identity), identity, upper=False)
    return factor.mT @ factor / 2


def _solved(inverses: Tensor, band: Tensor) -> Tensor:
    """Apply `_inverses` to `(B, C, m, *others)`. Channels that share their matrices go through one product."""
    others = tuple(range(3, band.ndim))
    spectrum = torch.fft.rfftn(band, dim=others)
    parts = (
        torch.view_as_real(spectrum.flip(2).mul_(-1j).add_(spectrum))
        .flatten(3, -2)
        .unflatten(1, (inverses.shape[1], -1))
    )
    rows = parts.permute(0, 1, 4, 2, 5, 3)  # Samples, matrices, frequencies, channels, real or imaginary, places.
    rows = (rows.flatten(3, 4) @ inverses).reshape(rows.shape)
    solved = torch.view_as_complex(rows.permute(0, 1, 3, 5, 2, 4).contiguous()).reshape(spectrum.shape)
    return torch.fft.irfftn(solved.flip(2).mul_(1j).add_(solved), band.shape[3:], others)
