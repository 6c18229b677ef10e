"""The rules that give the strength of the smoothing, as `weight · response` for each unit of noise.

The response is what the regulariser charges for one value of unit white noise. That makes one rule serve every norm,
operator, spacing and channel count.
"""

import numpy as np

from ctv_torch.noise.excerpt import Excerpt
from ctv_torch.noise.model import Noise, difference_variance
from ctv_torch.noise.texture import detail, texture

#: The logarithm of the strength is linear in `denoising_terms`. These factors come from `experiments.fit_rules`.
WHITE = np.array([0.39, 0.07, -0.13, -0.12, -0.57, -0.34, 0.09, 0.08, 0.36, -0.26, -0.22, 0.25, -0.01, -0.13])
SIGNAL = np.array([1.46, 0.33, 0.03, 0.17, 0.41, -0.87, -0.09, 0.44, 0.78, -1.22, -0.67, 0.46, -0.2, 0.23])
CORRELATED = np.array([0.65, 0.66, -0.25, -0.03, 0.01, -0.29, -0.11, 0.03, 0.06, -0.7, 0.16, 0.24, 0.14, -0.55, 0.27])
#: No strength lies outside this range, whatever the terms.
_WEAKEST, _STRONGEST = 0.03, 40
#: How far the brightness that counts for photons lies from the mean, towards the mean weighted by itself.
_BRIGHT_SHARE = 0.6


def denoising_strength(excerpt: Excerpt, noise: Noise) -> np.ndarray:
    """`(B,)`: less where there is texture to lose, and more if the noise comes in clumps."""
    white, correlated = denoising_terms(excerpt, noise)
    factors = WHITE if excerpt.dims == 2 else SIGNAL
    return np.exp((white * factors).sum(1) + (correlated * CORRELATED).sum(1)).clip(_WEAKEST, _STRONGEST)


def denoising_terms(excerpt: Excerpt, noise: Noise) -> tuple[np.ndarray, np.ndarray]:
    """The terms for white noise, which fade out as the correlation grows, and those that fade in.

    The first are a constant, the number of noisy channels and the texture. The second are the same again, and by how
    much the correlation raises the noise at low frequencies.
    """
    variance = noise.variance(excerpt.mean())
    channels = np.log((variance > 0).sum(1).clip(1, 3))
    terms = np.column_stack([np.ones(len(channels)), channels, texture(excerpt, noise, variance).reshape(-1, 12)])
    clumping = np.log(difference_variance(noise.correlation, 8, excerpt.dims)) / 2
    fade = np.minimum(2 * noise.correlation, 1)[:, None]
    return (1 - fade) * terms, np.column_stack([fade * terms, clumping])


def deblurring_strength(excerpt: Excerpt, noise: Noise, sharpness: float) -> tuple[Noise, np.ndarray]:
    """The noise with a floor that keeps a noiseless problem well posed, and the strength for that, `(B,)`.

    The sharpness is the kernel's Euclidean length.
    """
    details, mean = detail(excerpt), excerpt.mean()
    quiet = noise.variance(mean) < (details / 100) ** 2
    noise = noise._replace(
        gain=np.where(quiet, 0, noise.gain), floor=np.where(quiet, (details / 100) ** 2, noise.floor)
    )
    levels = np.sqrt(noise.variance(mean))
    noisy = levels > 0
    relative = (noisy * details / np.where(noisy, levels, 1)).sum(1) / np.maximum(noisy.sum(1), 1)
    return noise, 4.35 * sharpness**1.3 / (0.5 + np.sqrt(np.maximum(relative**2 - 1, 0))) ** 0.78


def relative_photon_noise(excerpt: Excerpt, noise: Noise) -> np.ndarray:
    """What the Poisson fidelity takes in place of the noise's level, `(B,)`.

    Near its minimum it is least squares over the brightness, so this is the level over the brightness. Errors are
    largest in bright regions, so those count for more.
    """
    mean = excerpt.mean()
    spread = excerpt.unit**2 * excerpt.values.clamp(-1, 2).flatten(2).var(2, correction=0).numpy()
    lit = (mean > 0) & (noise.variance(mean) > 0)
    mean = np.where(lit, mean, 1)
    bright = mean + _BRIGHT_SHARE * np.maximum(spread - noise.variance(mean), 0) / mean
    relative = np.where(lit, np.sqrt(noise.variance(bright)) / bright, 1)
    typical = np.exp(np.log(relative).sum(1) / np.maximum(lit.sum(1), 1))
    # One weight serves all the channels, and must not be far too much for the cleanest of them.
    return lit.any(1) * np.minimum(typical, 1.5 * np.where(lit, relative, typical[:, None]).min(1))


def impulse_strength(share: np.ndarray, sharpness: float | None) -> np.ndarray:
    """`(B,)`. This weight has no scale: it decides the size of what is removed, and so grows with the clumps."""
    return (0.57 + share**0.5) * (1 if sharpness is None else min(1.5 * sharpness, 1))
