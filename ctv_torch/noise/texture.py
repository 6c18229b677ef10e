"""How much texture an image has to lose, compared with its noise.

A small weight w changes the image by w times its curvature, `div(∇u / |∇u|)`. So the best weight falls as the curvature
grows: a straight edge has none and allows much, but fine grain has plenty. It is measured on the image at a half, a
quarter and an eighth of its resolution, in units of the noise there, and relative to what the noise alone would give.

These arrays are small, so NumPy's lower cost for each call makes it the faster library here.
"""

import functools
from collections.abc import Sequence

import numpy as np
import torch
from torch.nn import functional

from ctv_torch.noise.excerpt import Excerpt, box_mean
from ctv_torch.noise.model import Noise, difference_variance

#: The noise in a dark region is taken to have at least this share of the typical variance.
LEAST_VARIANCE = 0.05
_LEVELS = 3
#: What `texture` gives for a level at which the image is too small: about a photograph's.
_USUAL = (0.0, 0.35, 0.2, 0.5)


def texture(excerpt: Excerpt, noise: Noise, variance: np.ndarray) -> np.ndarray:
    """`(B, levels, 4)`: the logarithms of the slope beyond the noise's, of all of it, and of two curvatures.

    The first curvature counts every slope above the noise alike, and the second only those well above it. `variance`
    is each channel's typical one, `(B, C)`.
    """
    # Clipping keeps hot pixels from counting as texture.
    values, known = excerpt.values.numpy().clip(-0.25, 1.25), None if excerpt.known is None else excerpt.known.numpy()
    square, channels = excerpt.unit**2, np.maximum((variance > 0).sum(1), 1)
    gain, floor, least = (
        x.astype(np.float32)[..., None, None, None]
        for x in (
            noise.gain / excerpt.unit,
            ((noise.gain * excerpt.offset + noise.floor) / square).clip(-1e12, 1e12),
            np.where(variance > 0, (LEAST_VARIANCE * variance / square).clip(1e-16, 1e12), np.inf),
        )
    )
    of_noise = np.array([_of_noise(min(int(count), 32), excerpt.dims) for count in channels])
    found: list[np.ndarray] = []
    for level in range(1, _LEVELS + 1):
        if min(values.shape[-excerpt.dims :]) < 16 // excerpt.dims:
            found.append(found[-1] if found else np.tile(_USUAL, (len(values), 1)))
            continue
        axes = (3, 4) if excerpt.dims == 2 else (4, 4)  # A signal too keeps one value in four.
        values, known = _halved(values, axes), None if known is None else _halved(known, axes)
        side = 4 ** (level / excerpt.dims)
        local = floor
        if noise.gain.any():
            local = floor + gain * box_mean(torch.from_numpy(values), 1 + (level == 1)).numpy().clip(0, 1)
        shrinking = 2 * difference_variance(noise.correlation, int(side), excerpt.dims) / 4**level
        scale = 1 / np.sqrt(np.maximum(local, least) * shrinking.astype(np.float32).reshape(-1, 1, 1, 1, 1))
        counted = _interior(values.shape[3:], excerpt.patch // int(side) if excerpt.is_joined else 0)
        if known is not None:
            scale, counted = scale * np.sqrt(known), counted & _away_from_gaps(known)
        relative = _measure(values, scale, counted, channels) / of_noise
        unexplained = np.sqrt(np.maximum(relative[:, :1] ** 2 - 1, 0) + 0.01)
        found.append(np.log(np.hstack([unexplained, np.maximum(relative, 0.2)])))
    return np.stack(found, 1)


def detail(excerpt: Excerpt) -> np.ndarray:
    """The spread of each channel's Haar details at half resolution, from their mean magnitude, `(B, C)`."""
    values, sizes = _halved(excerpt.values.numpy().clip(-1, 2)), []
    for axis, other in ((3, 4), (4, 3)):
        if values.shape[axis] > 1:
            even, odd = _pairs(_halved(values, [other]), axis)
            sizes.append(abs(even - odd).mean((2, 3, 4), float))
    return np.mean(sizes or [0], 0) * excerpt.unit * 2 ** (excerpt.dims - 1) * np.sqrt(np.pi / 2)


def _measure(values: np.ndarray, scale: np.ndarray, counted: np.ndarray, channels: np.ndarray) -> np.ndarray:
    """The mean slope and the two mean squared curvatures, `(B, 3)`. Exactly level regions don't count."""
    height, width = values.shape[3:]
    steps = (1, width) if height > 1 else (1,)
    # In the flattened planes a neighbour is a fixed step away. What wraps around a border is never counted.
    values, scale = (x.reshape(*x.shape[:2], -1) for x in (values, scale))
    counted = np.broadcast_to(counted, (len(values), 1, values.shape[2] // (height * width), height, width))
    reach, size = steps[-1], values.shape[2] - steps[-1]
    slopes = [(values[..., step : step + size] - values[..., :size]) * scale[..., :size] for step in steps]
    share = (1 / channels[:, None]).astype(np.float32)
    square = sum(_squared_length(slope) for slope in slopes) * (share / len(steps))
    measures = [np.minimum(np.sqrt(square[:, reach:]), 100)]
    for softness in (0.5, 8):
        shrink = (1 / np.sqrt(square + softness))[:, None]
        fluxes = [slope * shrink for slope in slopes]
        parts = (flux[..., reach:] - flux[..., reach - step : -step] for flux, step in zip(fluxes, steps, strict=True))
        measures.append(_squared_length(functools.reduce(np.add, parts)) * share)
    counted = (counted.reshape(len(values), -1)[:, reach:size] & (square[:, reach:] > 0)).astype(np.float32)
    totals = np.stack([(measure * counted).sum(1) for measure in measures], 1)
    return totals.astype(float) / np.maximum(counted.sum(1, keepdims=True), 1)


def _squared_length(field: np.ndarray) -> np.ndarray:
    """Over the channels: `(B, C, N) -> (B, N)`."""
    return np.einsum("bcn,bcn->bn", field, field)


@functools.cache
def _of_noise(channels: int, dims: int) -> np.ndarray:
    """What `_measure` gives for white noise."""
    side = round((2**16 / channels) ** (1 / dims))
    probe = np.random.default_rng(0).standard_normal((1, channels, 1, side if dims == 2 else 1, side), np.float32)
    return _measure(probe, np.full((1, 1, 1), 0.5**0.5), _interior(probe.shape[3:], 0), np.array([channels]))[0]


@functools.lru_cache(maxsize=64)
def _interior(shape: tuple[int, ...], patch: int) -> np.ndarray:
    """Where a curvature reaches neither a border, nor the edge of a patch of this side, `(H, W)`."""
    places = [(np.arange(1, size + 1), size) for size in shape]
    down, across = (((place % (patch or size) > 1) & (place < size)) | (size == 1) for place, size in places)
    return down[:, None] & across


def _away_from_gaps(known: np.ndarray) -> np.ndarray:
    unknown = torch.from_numpy(1 - known.max(1, keepdims=True))
    return functional.max_pool3d(unknown, (1, 3, 3), 1, (0, 1, 1)).numpy() < 0.8


def _halved(values: np.ndarray, axes: Sequence[int] = (3, 4)) -> np.ndarray:
    for axis in axes:
        if values.shape[axis] > 1:
            values = np.add(*_pairs(values, axis)) * 0.5
    return values


def _pairs(values: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    before, end = (slice(None),) * axis, values.shape[axis] // 2 * 2
    return values[(*before, slice(0, end, 2))], values[(*before, slice(1, end, 2))]
