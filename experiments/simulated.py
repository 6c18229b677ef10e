"""Noisy and clean pairs `(H, W, C)` with known noise, made from photographs that no table of results uses.

The constants in `ctv_torch/noise` are fitted to these. Each kind of pair is a function of the data folder and a seed.
"""

import functools
import io

import numpy as np
from PIL import Image
from scipy import ndimage

import ctv_torch as ctv

SIDE = 256
_BAYER = np.tile(np.eye(3)[[[0, 1], [1, 2]]], (SIDE // 2, SIDE // 2, 1))


@functools.cache
def _photographs(data):
    return sorted(path for name in ("train", "open") for path in (data / name).iterdir() if path.is_file())


def scene(data, random, zoom=1.0, grey=False):
    """A crop of a photograph. Enlarged, it is as soft as a camera's picture at full resolution."""
    photo = Image.open(random.choice(_photographs(data))).convert("RGB")
    side = min(round(SIDE / zoom), *photo.size)
    left, top = (random.integers(size - side + 1) for size in photo.size)
    crop = photo.crop((left, top, left + side, top + side)).resize((SIDE, SIDE), Image.Resampling.LANCZOS)
    pixels = np.asarray(crop, np.float32) / 255
    return pixels.mean(2, keepdims=True) if grey else pixels


def objects(data, random):
    """Like a close view of made things: smooth faces, and edges that the lens softens a little."""
    cartoon = ctv.denoise(scene(data, random, random.choice([1, 1.5, 2])), _between(random, 0.05, 0.4), tol=3e-3)
    return ndimage.gaussian_filter(cartoon, random.uniform(0.6, 1.5), axes=(0, 1))


def _between(random, low, high):
    return float(np.exp(random.uniform(np.log(low), np.log(high))))


def white(data, seed):
    random = np.random.default_rng([0, seed])
    clean = scene(data, random, random.choice([1, 1, 1, 2, 4]), grey=seed % 2)
    return clean + _between(random, 3, 60) / 255 * random.standard_normal(clean.shape, np.float32), clean


def signal(data, seed):
    """One row: of a photograph, of steps, of smooth waves, or of a random walk."""
    random, channels, length = np.random.default_rng([5, seed]), 1 + 2 * (seed % 3 == 0), 2048
    draws = random.normal(size=(length, channels))
    if seed % 4 == 0:
        clean = scene(data, random, random.choice([1, 2, 4]))[:: SIDE // 8, :, :channels].reshape(length, channels)
    elif seed % 4 == 1:
        clean = 0.3 * draws[np.cumsum(random.random(length) < 1 / _between(random, 5, 200))]
    elif seed % 4 == 2:
        clean = ndimage.gaussian_filter1d(draws, _between(random, 3, 60), 0)
        clean *= 0.3 / clean.std()
    else:
        clean = draws.cumsum(0) * _between(random, 0.003, 0.03)
    return (clean + _between(random, 3, 60) / 255 * random.normal(size=clean.shape))[None].astype(np.float32), clean[
        None
    ]


def noiseless(data, seed):
    """Photographs, stacks of unrelated ones, and fractal relief."""
    random = np.random.default_rng([1, seed])
    if seed % 10 == 0:
        frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(SIDE)] * 2))[..., None] + 1 / SIDE
        waves = np.fft.fft2(random.normal(size=(SIDE, SIDE, random.choice([1, 3]))), axes=(0, 1))
        relief = np.fft.ifft2(waves / frequency ** random.uniform(1.2, 2.5), axes=(0, 1)).real
        clean = (0.5 + 0.2 * (relief - relief.mean()) / relief.std()).astype(np.float32)
    elif seed % 10 == 1:
        clean = np.dstack([scene(data, random, grey=True) for _ in range(3)])
    else:
        clean = scene(data, random, random.choice([0.5, 1, 1]), grey=seed % 3 == 0)
    return clean, clean


def smoothed(data, seed):
    """White noise after a Gaussian filter, as interpolation or a detector's spread leaves it."""
    random = np.random.default_rng([2, seed])
    clean = scene(data, random, random.choice([1, 2, 3]), grey=seed % 3)
    noise = ndimage.gaussian_filter(
        random.standard_normal(clean.shape, np.float32), random.uniform(0.35, 1.2), axes=(0, 1)
    )
    return clean + noise * np.float32(_between(random, 3, 25) / 255 / noise.std()), clean


def photons(data, seed):
    """Shot noise and a little read noise on a dark, soft scene, as in fluorescence."""
    random = np.random.default_rng([3, seed])
    clean = scene(data, random, random.choice([1, 2, 3]), grey=seed % 4) ** random.uniform(1.5, 3)
    peak = _between(random, 3, 300)
    noisy = (random.poisson(peak * clean) + random.normal(0, random.choice([0, 0.3, 1]), clean.shape)) / peak
    return noisy.astype(np.float32), clean


def camera(data, seed):
    """A sensor's noise after white balance, demosaicking, colour correction, gamma, some smoothing and often JPEG."""
    random = np.random.default_rng([4, seed])
    clean = scene(data, random, random.choice([2, 3, 4, 6])) if seed % 2 else objects(data, random)
    light = (clean + 0.08) ** 2.2
    raw = _BAYER * np.sqrt((light + _between(random, 0.005, 0.1)) * [2, 1, 1.6]) * random.normal(size=clean.shape)
    green = ndimage.convolve(raw[..., 1], np.array([[0, 1, 0], [1, 4, 1], [0, 1, 0]]) / 4, mode="mirror")[..., None]
    tent = np.outer([1, 2, 1], [1, 2, 1])[..., None] / 4
    noise = green + ndimage.convolve((raw - green) * _BAYER * [1, 0, 1], tent, mode="mirror")
    grey = noise.mean(2, keepdims=True)
    color = ndimage.gaussian_filter(noise - grey, _between(random, 0.3, 3), axes=(0, 1))
    noise = ndimage.gaussian_filter(grey, random.uniform(0.3, 0.9), axes=(0, 1)) + random.uniform(1, 2) * color
    blotches = ndimage.gaussian_filter(random.normal(size=clean.shape), random.uniform(1.5, 4), axes=(0, 1))
    blotches -= 0.8 * blotches.mean(2, keepdims=True)
    noise += blotches * (random.uniform(0.1, 0.7) * noise.std() / blotches.std())
    # A camera's own noise reduction spares the edges.
    edges = ndimage.gaussian_gradient_magnitude(clean.mean(2), 2)[..., None]
    noise *= (clean + 0.08) ** -random.uniform(0.7, 1.2) * (1 + random.uniform(0, 1.5) * edges / (edges + 0.01))
    noisy = np.rint(255 * clean + noise * _between(random, 2.5, 12) / noise.std()).clip(0, 255).astype(np.uint8)
    if quality := random.choice([0, 0, 75, 75, 85, 95]):
        Image.fromarray(noisy).save(file := io.BytesIO(), "JPEG", quality=int(quality))
        noisy = np.asarray(Image.open(file))
    pair = noisy.astype(np.float32) / 255, clean
    return pair if seed % 5 else tuple(image.mean(2, keepdims=True) for image in pair)
