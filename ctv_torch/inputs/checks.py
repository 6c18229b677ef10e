"""Checks of plain arguments. Each error names the argument and says what it accepts."""

import math
import sys
from collections.abc import Collection, Sequence
from numbers import Integral, Real

import numpy as np
import torch
from torch import Tensor

Spacing = float | Sequence[float] | None
Bounds = tuple[float | None, float | None] | None

_REAL = {torch.complex32: torch.float16, torch.complex64: torch.float32, torch.complex128: torch.float64}
_SPACE_AXES = {1: "L", 2: "H, W", 3: "D, H, W", 4: "T, D, H, W"}


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value` if it is one of `choices`."""
    if isinstance(value, str) and value in choices:
        return value
    error = ValueError if isinstance(value, str) else TypeError
    raise error(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(name: str, value: object, minimum: int = 0) -> int:
    """Return `value` if it is an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    return int(value)


def check_number(name: str, value: object, *, positive: bool = False) -> float:
    """Return `value` as a float if it is finite and not negative (nor zero, if `positive`)."""
    if isinstance(value, bool) or not isinstance(value, (int, float, Real)):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}.")
    number = float(value)
    if not 0 <= number <= sys.float_info.max or (positive and number == 0):
        raise ValueError(f"{name} must be finite and {'positive' if positive else 'not negative'}, not {value}.")
    return number


def check_spatial_dims(spatial_dims: object) -> int:
    """Return `spatial_dims` if it is 1, 2, 3 or 4."""
    count = check_count("spatial_dims", spatial_dims, minimum=-sys.maxsize)
    if count not in _SPACE_AXES:
        raise ValueError(f"spatial_dims must be 1, 2, 3 or 4, not {count}.")
    return count


def check_spacing(spacing: Spacing, spatial_dims: int) -> tuple[float, ...]:
    """Return one positive distance between samples for each spatial axis. An infinite one switches its axis off."""
    if spacing is None:
        return (1.0,) * spatial_dims
    given = spacing.tolist() if hasattr(spacing, "tolist") else spacing
    distances = given if isinstance(given, (list, tuple)) else [given] * spatial_dims
    if len(distances) != spatial_dims:
        raise ValueError(f"spacing must be a number or {spatial_dims} numbers, one for each axis, not {spacing}.")
    checked = [
        x if isinstance(x, float) and x == math.inf else check_number("spacing", x, positive=True) for x in distances
    ]
    if min(checked) == math.inf:
        raise ValueError("spacing is infinite along every axis, which leaves nothing to regularise.")
    return tuple([float(distance) for distance in checked])


def check_float_tensor(name: str, value: object) -> Tensor:
    """Return `value` if it is a real or complex floating-point tensor."""
    if not isinstance(value, Tensor):
        raise TypeError(f"{name} must be a torch.Tensor, not {type(value).__name__}. Convert it with torch.as_tensor.")
    if not (value.is_floating_point() or value.is_complex()):
        raise TypeError(f"{name} must be a floating-point tensor, not {value.dtype}. Pass {name}.float().")
    return value


def check_batch(name: str, value: object, spatial_dims: int, leading: tuple[str, ...] = ("B", "C")) -> Tensor:
    """Return `value` if it is a float tensor of shape `(*leading, *space)` in which only the batch may be empty."""
    tensor = check_float_tensor(name, value)
    if tensor.ndim != len(leading) + spatial_dims:
        raise ValueError(
            f"{name} must have shape ({', '.join(leading)}, {_SPACE_AXES[spatial_dims]}) with "
            f"spatial_dims={spatial_dims}, not {tuple(tensor.shape)}. Add the missing axes or pass spatial_dims."
        )
    if math.prod(tensor.shape[1:]) == 0:
        raise ValueError(f"{name} is empty: it has shape {tuple(tensor.shape)}.")
    return tensor


def broadcasts(shape: Sequence[int], full: Sequence[int]) -> bool:
    """Whether `shape` broadcasts to `full`. Under `torch.compile`, `in` takes a symbolic size to equal no number."""
    # The compiler of PyTorch 2.9 can't zip sequences of different lengths, even without `strict`.
    pairs = zip(shape[::-1][: len(full)], full[::-1][: len(shape)], strict=True)
    return len(shape) <= len(full) and all([size == 1 or size == wanted for size, wanted in pairs])


def extremes(data: Tensor) -> tuple[Tensor, Tensor]:
    """Each sample's minimum and maximum, over real and imaginary parts: `(B, ...) -> (B,), (B,)`."""
    data = torch.view_as_real(data.resolve_conj()) if data.is_complex() else data
    # Reducing in memory order keeps channels-last data as fast as planar data.
    order = sorted(range(1, data.ndim), key=data.stride, reverse=True)
    samples, axes = data.detach().permute(0, *order), tuple(range(1, data.ndim))
    return samples.amin(axes), samples.amax(axes)


def check_finite(name: str, data: Tensor) -> tuple[Tensor, Tensor]:
    """Return the `extremes` of `data` if it is finite."""
    low, high = extremes(data)
    if not (torch.isfinite(low) & torch.isfinite(high)).all():
        raise not_finite(name)
    return low, high


def not_finite(name: str) -> ValueError:
    """The error for an argument that holds NaN or an infinity."""
    gaps = " If NaN marks gaps, denoise and deblur take missing='nan'." if name == "image" else ""
    return ValueError(f"{name} contains NaN or infinite values. Replace them first, for example with nan_to_num.{gaps}")


def on_host(values: Tensor) -> np.ndarray:
    """A few values as float64. Unlike `Tensor.numpy`, this works on any device and under `torch.func.grad`."""
    return np.array(values.tolist(), np.float64)


def computing_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype that data of `dtype` is computed in: double precision for itself, and single for all else."""
    return (
        dtype if dtype in (torch.float64, torch.complex128) else torch.complex64 if dtype.is_complex else torch.float32
    )


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype of the real part."""
    return _REAL.get(dtype, dtype)


def check_bounds(bounds: Bounds) -> tuple[float, float] | None:
    """Return the lowest and highest value, with an infinity for an open side, or None if both are open."""
    if bounds is None:
        return None
    if not (
        isinstance(bounds, (tuple, list))
        and len(bounds) == 2
        and all([x is None or isinstance(x, (int, float, Real)) for x in bounds])
    ):
        raise TypeError(f"bounds must be a pair (low, high) of numbers or None, not {bounds!r}.")
    low = -math.inf if bounds[0] is None else float(bounds[0])
    high = math.inf if bounds[1] is None else float(bounds[1])
    if not low <= high or low == math.inf or high == -math.inf:
        raise ValueError(f"bounds must have low <= high, with a finite value between them, not {tuple(bounds)}.")
    return None if (low, high) == (-math.inf, math.inf) else (low, high)
