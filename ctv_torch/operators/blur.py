"""Convolution with a kernel, by the FFT."""

import math
from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.checks import broadcasts, check_batch, check_choice, check_spatial_dims, real_dtype
from ctv_torch.operators.forward import ForwardOperator, FourierSymbol
from ctv_torch.pixelwise.safe import quotient

BOUNDARIES = ("unknown", "periodic", "reflect")


class Blur(ForwardOperator):
    """A true convolution whose origin is at index `size // 2` of the kernel. Gradients reach the kernel.

    Args:
        kernel: `(*size)`, `(C, *size)` for one per channel, or `(B, C or 1, *size)`. It is used as it is given.
        boundary: "periodic" wraps around and "reflect" mirrors as `scipy.ndimage` does. Both keep the shape. "unknown"
            keeps only the values that need nothing from outside, so each axis shrinks by the kernel's size less one.
        spatial_dims: The number of axes in `size`.
    """

    _built_in = _models_data = _is_convolution = True

    def __init__(self, kernel: Tensor | np.ndarray, *, boundary: str = "unknown", spatial_dims: int = 2) -> None:
        self.boundary = check_choice("boundary", boundary, BOUNDARIES)
        self.spatial_dims = check_spatial_dims(spatial_dims)
        self.kernel = kernel_tensor(kernel)
        if not spatial_dims <= self.kernel.ndim <= spatial_dims + 2 or not self.kernel.numel():
            problem = f"needs {spatial_dims} spatial axes" if self.kernel.numel() else "is empty"
            raise ValueError(f"kernel has shape {tuple(self.kernel.shape)}, so it {problem}.")
        self._size, self._axes = tuple(self.kernel.shape[-spatial_dims:]), tuple(range(-spatial_dims, 0))
        self._transfers: dict[tuple, Tensor] | None = None

    def __call__(self, x: Tensor) -> Tensor:
        """Blur `(B, C, *space)`."""
        self._check(check_batch("x", x, self.spatial_dims), x.shape[2:])
        space = x.shape[2:]
        if self.boundary == "periodic":
            return filtered(x, self._transfer(space, x), space, space)
        wide = self._mirror(x) if self.boundary == "reflect" else x
        grid = fast_sizes(wide.shape[2:])
        inner = [extent - size + 1 for extent, size in zip(wide.shape[2:], self._size, strict=True)]
        return filtered(wide, self._transfer(grid, x), grid, inner)

    def adjoint(self, y: Tensor) -> Tensor:
        """Correlate `(B, C, *space)` with the kernel."""
        check_batch("y", y, self.spatial_dims)
        wide = self._widened(y.shape[2:])
        self._check(y, wide)
        if self.boundary == "periodic":
            return filtered(y, self._transfer(y.shape[2:], y).conj(), y.shape[2:], y.shape[2:])
        grid = fast_sizes(wide)
        spread = filtered(y, self._transfer(grid, y).conj(), grid, wide)
        return self._fold(spread, y.shape[2:]) if self.boundary == "reflect" else spread

    @property
    def norm_bound(self) -> Tensor:
        """The sum of the kernel's magnitudes. Mirroring can count a pixel twice along each axis."""
        total = self.kernel.abs().sum(self._axes).amax()
        return total * 2 ** (self.spatial_dims / 2) if self.boundary == "reflect" else total

    def _margins(self) -> list[tuple[int, int]]:
        """How far the kernel reaches before and after a pixel along each axis."""
        return [(size - 1 - size // 2, size // 2) for size in self._size]

    def _widened(self, space: Sequence[int]) -> list[int]:
        """The sizes of all that is blurred into a frame of `space`."""
        return [extent + size - 1 for extent, size in zip(space, self._size, strict=True)]

    def _extended(self, y: Tensor) -> Tensor:
        """`y` with the shape of what is blurred: its border values are repeated over the unknown margin."""
        for axis, (before, after) in zip(self._axes, self._unknown_margins(), strict=True):
            if before or after:
                places = torch.arange(-before, y.shape[axis] + after, device=y.device)
                y = y.index_select(axis, places.clamp(0, y.shape[axis] - 1))
        return y

    def _cropped(self, x: Tensor) -> Tensor:
        """`x` without the unknown margin."""
        for axis, (before, after) in zip(self._axes, self._unknown_margins(), strict=True):
            x = x.narrow(axis, before, x.shape[axis] - before - after)
        return x

    def _unknown_margins(self) -> list[tuple[int, int]]:
        return self._margins() if self.boundary == "unknown" else [(0, 0)] * self.spatial_dims

    @property
    def _is_periodic(self) -> bool:
        return self.boundary == "periodic"

    @property
    def _has_margin(self) -> bool:
        return self.boundary == "unknown"

    def _symbol(self, image: Tensor) -> FourierSymbol:
        space = list(image.shape[2:])
        grid = {"periodic": space, "reflect": [2 * size for size in space]}.get(self.boundary) or fast_sizes(space)
        return FourierSymbol(grid, self.boundary == "reflect", self._transfer(grid, image))

    def _first_guess(self, data: Tensor, zeros: Tensor) -> Tensor:
        """The blurred image over the kernel's gain."""
        kernel = self.kernel.to(zeros.real)
        total, size = (x.sum(self._axes, keepdim=True) for x in (kernel, kernel.abs()))
        return self._extended(data if zeros.is_complex() else data.real) * quotient(total, size.square())

    def _tensors(self) -> tuple[Tensor, ...]:
        return (self.kernel,)

    def _prepared(self, image: Tensor) -> "Blur":
        """A copy that computes the kernel's transform once, and so must not outlive one solve."""
        copy = Blur(self.kernel, boundary=self.boundary, spatial_dims=self.spatial_dims)
        copy._transfers = {}
        return copy

    def _transfer(self, grid: Sequence[int], like: Tensor) -> Tensor:
        """The kernel's transform on `grid`. Unless it wraps, it is shifted so that the valid values come first."""
        key, cache = (tuple(grid), like.dtype), self._transfers
        live = torch.is_grad_enabled() and self.kernel.requires_grad
        if cache is not None and not live and key in cache:
            return cache[key]
        shifts = [-(size // 2 if self.boundary == "periodic" else size - 1) for size in self._size]
        padding = [
            amount for extent, size in zip(grid[::-1], self._size[::-1], strict=True) for amount in (0, -size % extent)
        ]
        kernel = torch.nn.functional.pad(self.kernel.to(like.device, real_dtype(like.dtype)), padding)
        for axis, extent in zip(self._axes, grid, strict=True):
            if kernel.shape[axis] > extent:  # It wraps around the grid more than once.
                kernel = kernel.unflatten(axis, (-1, extent)).sum(axis - 1)
        transfer = torch.fft.rfftn(kernel.roll(shifts, self._axes), dim=self._axes)
        if cache is not None and not live:
            cache[key] = transfer
        return transfer

    def _check(self, x: Tensor, space: Sequence[int]) -> None:
        """`space` is that of what is blurred, with any unknown margin."""
        if self._has_margin and any([size > extent for size, extent in zip(self._size, space, strict=True)]):
            raise ValueError(
                f"kernel has size {self._size}, which is larger than the image's {tuple(space)}, "
                "so boundary='unknown' leaves no value."
            )
        if not broadcasts(self.kernel.shape[: -self.spatial_dims], x.shape[:2]):
            raise ValueError(
                f"kernel has shape {tuple(self.kernel.shape)}, which doesn't fit {x.shape[0]} samples of "
                f"{x.shape[1]} channels. Pass one kernel, or one for each channel."
            )

    def _check_fit(self, zeros: Tensor, data: Tensor) -> None:
        """Refuse a kernel that can't turn images like `zeros` into `data`, without the cost of trying."""
        self._check(check_batch("shape", zeros, self.spatial_dims), zeros.shape[2:])
        if not (self.kernel.isfinite().all() and self.kernel.any()):
            raise ValueError("kernel must be finite and not all zero.")
        if (shape := self._cropped(zeros).shape) != data.shape or zeros.is_complex() > data.is_complex():
            raise ValueError(
                f"forward maps shape {tuple(zeros.shape)} to {zeros.dtype} of shape {tuple(shape)}, "
                f"but data is {data.dtype} of shape {tuple(data.shape)}."
            )

    def _mirror(self, x: Tensor) -> Tensor:
        for axis, (before, after) in zip(self._axes, self._margins(), strict=True):
            if before + after > x.shape[axis]:
                x = x.index_select(axis, _reflections(x.shape[axis], before, after, x.device))
                continue
            head, tail = x.narrow(axis, 0, before), x.narrow(axis, x.shape[axis] - after, after)
            x = torch.cat([head.flip(axis), x, tail.flip(axis)], axis)
        return x

    def _fold(self, wide: Tensor, space: Sequence[int]) -> Tensor:
        """The adjoint of `_mirror`."""
        for axis, extent, (before, after) in zip(self._axes, space, self._margins(), strict=True):
            head, middle, tail = wide.split([before, extent, after], axis)
            if before + after > extent:
                wide = torch.zeros_like(middle).index_add(axis, _reflections(extent, before, after, wide.device), wide)
                continue
            between = torch.zeros_like(middle.narrow(axis, 0, extent - before - after))
            wide = middle + torch.cat([head.flip(axis), between, tail.flip(axis)], axis)
        return wide


def _reflections(extent: int, before: int, after: int, device: torch.device) -> Tensor:
    """Where each place of an axis with these margins comes from, if it is mirrored again and again."""
    places = torch.arange(-before, extent + after, device=device) % (2 * extent)
    return places.minimum(2 * extent - 1 - places)


def kernel_tensor(kernel: object) -> Tensor:
    """`kernel` as a real float tensor."""
    if isinstance(kernel, (np.ndarray, list, tuple)) and np.asarray(kernel).dtype.kind in "biuf":
        return torch.from_numpy(np.array(kernel, np.float64))
    if not isinstance(kernel, Tensor) or kernel.is_complex():
        kind = getattr(kernel, "dtype", type(kernel).__name__)
        raise TypeError(f"kernel must be a tensor or NumPy array of real numbers, not {kind}.")
    return kernel if kernel.is_floating_point() else kernel.float()


def filtered(x: Tensor, transfer: Tensor, grid: Sequence[int], size: Sequence[int]) -> Tensor:
    """Pad `x` with zeros to `grid`, multiply its real transform by `transfer`, and keep the first `size` values."""
    window = (slice(None), slice(None), *[slice(extent) for extent in size])

    def real(part: Tensor) -> Tensor:
        return torch.fft.irfftn(torch.fft.rfftn(part, tuple(grid)) * transfer, tuple(grid))[window]

    return by_parts(real, x) if x.shape[0] else x.new_zeros(*x.shape[:2], *size) + x.sum()


def by_parts(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a real linear map to a tensor that may be complex."""
    return torch.complex(function(x.real), function(x.imag)) if x.is_complex() else function(x)


def fast_sizes(sizes: Sequence[int]) -> list[int]:
    """For each size, the next even one with no prime factor above five."""
    odd = (1, 3, 5, 9, 15, 25, 27, 45, 75, 135)
    return [min([factor << max((-(-int(size) // factor) - 1).bit_length(), 1) for factor in odd]) for size in sizes]


def gaussian_profile(sigma: float) -> np.ndarray:
    """A Gaussian with sum one, which reaches three standard deviations."""
    radius = math.ceil(3 * sigma)
    profile = np.exp(-((np.arange(-radius, radius + 1) / sigma) ** 2) / 2)
    return profile / profile.sum()
