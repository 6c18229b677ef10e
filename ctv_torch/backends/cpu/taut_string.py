"""The Numba kernels that denoise scalar signals exactly, in linear time.

The running sum of the minimiser is the shortest path through a tube around that of the data, whose half-width at each
sample is the weight there. The path is straight between *knots*, at which it touches the tube, so the minimiser is
constant between them. The path's height above the tube's centre is the *flux*: the dual variable over the spacing.

Two methods find the knots. `_scan` is Condat's: from the last knot, narrow the range of slopes that stay in the tube
until it is empty. It needs no memory and few branches, but returns to each new knot, which on a smooth signal takes
quadratic time. So once it has spent its share of steps, `_funnel` takes over. That keeps the shortest paths to both
walls of the tube, and adds and removes each sample at most once.

The tube closes where the weight is zero, and at the last sample. All sums are in double precision.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import njit

from ctv_torch.backends.cpu.intrinsics import claim, record_at, values_at
from ctv_torch.backends.cpu.signals import SIGNALS
from ctv_torch.backends.cpu.slopes import BLOCK, block_slopes
from ctv_torch.backends.cpu.sweeps import OPTIONS

_helper = njit(forceinline=True, no_cfunc_wrapper=True, **OPTIONS)
_job_at = record_at(SIGNALS)
#: A sample costs the funnel about as much as this many steps of the scan's blocks.
_STEPS_PER_SAMPLE = 12
#: The scan may pass this often over the samples that it hasn't finished.
_SCANS_AHEAD = 4
#: A piece that has this many samples is likely to be long, so the scan goes on in blocks.
_FIRST_BLOCK = 12
#: A wider tube is as good as none, and this one keeps products with positions finite.
_WIDEST = 1e290


@_helper
def _half_width(signal: Any, k: int) -> float:
    _, weights, _, _, last, weight_stride, _, inverse_spacing, _ = signal
    return min(weights[k * weight_stride] * inverse_spacing, _WIDEST) if k < last else 0.0


@_helper
def _write_piece(signal: Any, first: int, final: int, flux: float, value: float, side: float) -> None:
    """Write a constant piece that `flux` enters. The dual reaches the weight only at its knot, on the wall `side`."""
    data, weights, image, dual, last, weight_stride, spacing, _, inside = signal
    if inside == 0:  # The dual variable isn't wanted.
        image[final] = value
        for k in range(first, final):
            image[k] = value
        return
    for k in range(first, final):
        flux += value - data[k]
        limit = inside * weights[k * weight_stride]
        image[k], dual[k] = value, max(min(flux * spacing, limit), -limit)
    image[final], dual[final] = value, side * weights[final * weight_stride] if final < last else 0.0


@_helper
def _scan(signal: Any) -> tuple[int, float]:
    """Return the first sample that is left to do, and the flux into it."""
    data, weights, _, _, last, weight_stride, _, inverse_spacing, _ = signal
    # With a literal zero, Numba would compile each helper for that too.
    first, flux, steps, furthest = last - last, 0.0, 0, 0
    while first <= last and steps <= _STEPS_PER_SAMPLE * first + _SCANS_AHEAD * furthest + last // 2:
        # Sums relative to the first value return a constant exactly, and lose no digits to an offset.
        base, total, count = np.float64(data[first]), 0.0, 1.0
        width = _half_width(signal, first)
        if first < last:
            # At a small weight most pieces are one sample. This finds those without a branch on the jump's sign.
            rise = (data[first + 1] - base) + flux
            if abs(rise) > 2 * width + _half_width(signal, first + 1):
                side = math.copysign(1.0, rise)
                _write_piece(signal, first, first, flux, base + (side * width - flux), side)
                first, flux = first + 1, side * width
                continue
        low, high, at_low, at_high, k = -width - flux, width - flux, first, first, first
        while width > 0:
            if count == _FIRST_BLOCK:
                while k + BLOCK < last:
                    block = block_slopes(
                        data, weights, (k + 1, weight_stride), (base, total, count, flux, inverse_spacing)
                    )
                    block_total, narrowest, floor, ceiling, at_floor, at_ceiling = block
                    if narrowest <= 0 or max(floor, low) > min(ceiling, high):
                        break
                    at_low, at_high = at_floor if floor >= low else at_low, at_ceiling if ceiling <= high else at_high
                    low, high, total = max(floor, low), min(ceiling, high), block_total
                    k, count = k + BLOCK, count + BLOCK
            k, count = k + 1, count + 1
            total, width, inverse = total + (data[k] - base), _half_width(signal, k), 1 / count
            floor, ceiling = (total - (width + flux)) * inverse, (total + (width - flux)) * inverse
            if floor > high:
                final, slope, side = at_high, high, 1.0
                break
            if ceiling < low:
                final, slope, side = at_low, low, -1.0
                break
            at_low, at_high = k if floor >= low else at_low, k if ceiling <= high else at_high
            low, high = max(floor, low), min(ceiling, high)
        else:
            final, slope, side = k, low, 0.0
        _write_piece(signal, first, final, flux, base + slope, side)
        steps += k - first + 2 * min(k - first, _FIRST_BLOCK + BLOCK)  # A step outside the blocks costs three.
        first, flux, furthest = final + 1, side * _half_width(signal, final), max(furthest, k)
    return first, flux


@_helper
def _close_piece(signal: Any, before: float, end: float, flux: float, side: float) -> float:
    """Write the piece after the position `before` and up to `end`, and return the flux out of it."""
    data, first, final = signal[0], int(before) + 1, int(end)
    base, total, leaving = np.float64(data[first]), 0.0, side * _half_width(signal, final)
    for k in range(first + 1, final + 1):
        total += data[k] - base
    _write_piece(signal, first, final, flux, base + (total + (leaving - flux)) / (end - before), side)
    return leaving


@_helper
def _turn(path: Any, at: int, x: float, y: float) -> float:
    """Positive if the point (x, y) lies to the left of the line from the path's point `at` to the next."""
    return (y - path[at + 1]) * (path[at + 2] - path[at]) - (path[at + 3] - path[at + 1]) * (x - path[at])


@_helper
def _funnel(signal: Any, first: int, flux: float, path: Any) -> None:
    """Finish the signal from `first` on.

    `path` holds points (position, height) in a double-ended queue. The last knot is at `apex`. The shortest path from
    there to the upper wall follows it, up to `upper`, and the one to the lower wall goes before it, down to `lower`.
    """
    data, last = signal[0], signal[4]
    while first <= last:
        apex = upper = lower = 2 * (last + 1)
        path[apex], path[apex + 1] = first - 1, flux
        base, total, width = np.float64(data[first]), 0.0, 1.0
        while width > 0:
            total, width, x = total + (data[first] - base), _half_width(signal, first), np.float64(first)
            while upper > apex and _turn(path, upper - 2, x, total + width) <= 0:
                upper -= 2
            while upper == apex > lower and _turn(path, apex - 2, x, total + width) > 0:
                flux = _close_piece(signal, path[apex], path[apex - 2], flux, -1.0)
                apex = upper = apex - 2
            upper += 2
            path[upper], path[upper + 1], first = x, total + width, first + 1
            if width > 0:
                while lower < apex and _turn(path, lower, x, total - width) <= 0:
                    lower += 2
                while lower == apex < upper - 2 and _turn(path, apex, x, total - width) > 0:
                    flux = _close_piece(signal, path[apex], path[apex + 2], flux, 1.0)
                    apex = lower = apex + 2
                lower -= 2
                path[lower], path[lower + 1] = x, total - width
        for at in range(apex, upper, 2):
            flux = _close_piece(signal, path[at], path[at + 2], flux, 1.0)


def _kernel(dtype: Any) -> Callable[[int], None]:
    below_one, itemsize = dtype(1 - np.finfo(dtype).eps), np.dtype(dtype).itemsize

    def solve(address: int) -> None:
        """Every thread claims room for a path, and then signals until none is left."""
        job = _job_at(address)
        path = values_at(job.paths + claim((address + 8,)) * job.path_bytes, 0.0)
        constants = (
            job.length - 1,
            job.weight_stride,
            job.spacing,
            1 / job.spacing,
            np.float64(below_one) * (job.dual != 0),
        )
        while True:
            begin = claim((address,)) * job.signals_per_task
            if begin >= job.signals:
                break
            for number in range(begin, min(begin + job.signals_per_task, job.signals)):
                start = number * job.length * itemsize
                row = number // job.signals_per_weight * (job.length if job.weight_stride else 1) * itemsize
                inputs = values_at(job.data + start, below_one), values_at(job.weights + row, below_one)
                outputs = values_at(job.image + start, below_one), values_at(job.dual + start, below_one)
                signal = inputs + outputs + constants
                first, flux = _scan(signal)
                _funnel(signal, first, flux, path)

    return solve


solve_singles, solve_doubles = _kernel(np.float32), _kernel(np.float64)
