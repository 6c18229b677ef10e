"""The weight that `weight=None` stands for.

Each rule gives `weight · response`, where the response is what the regulariser charges for one value of unit white
noise. That makes one rule serve every norm, operator, spacing and channel count. The constants were fitted to the best
weights on BSDS500 photographs.
"""

import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ctv_torch.fidelities.base import Fidelity
from ctv_torch.fidelities.hilbert import Hilbert
from ctv_torch.inputs.checks import Spacing, check_finite
from ctv_torch.inputs.images import UserImage
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.inputs.noise import Noise, impulse_share, measure_noise
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.operators.blur import Blur
from ctv_torch.pixelwise.safe import quotient, root
from ctv_torch.problem.formulation import Formulation
from ctv_torch.problem.own_parts import check_operator_shapes
from ctv_torch.regularizers.base import Regularizer
from ctv_torch.restore.kernels import blur_for

#: Factors for the colour spaces whose best weights lie off the rules.
_FACTORS = {"opponent": 1.1, "lab": 1.25}
_PROBE_SIDES = {1: 1024, 2: 32, 3: 12, 4: 6}


@runs_eagerly
def choose_weight(
    image: Tensor | np.ndarray | Image.Image,
    *,
    kernel: Tensor | np.ndarray | None = None,
    norm: str | Norm = "s1",
    regularizer: str | Regularizer = "tv",
    fidelity: str | Fidelity | Hilbert = "l2",
    operator: str | Operator = "gradient",
    color_space: str = "rgb",
    spatial_dims: int = 2,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
) -> Any:
    """Return the weight that `denoise` uses for `weight=None`, or `deblur` if there is a `kernel`.

    The arguments are theirs. The result is a scalar, or `(B,)` for a batch, of the kind that `total_variation`
    returns. It has no gradient.
    """
    formulation = Formulation(
        norm, fidelity, operator, color_space, None, spatial_dims, spacing, regularizer=regularizer
    )
    given = UserImage(image, channel_axis, spatial_dims)
    blur = None if kernel is None else blur_for(given, kernel, "periodic")
    return given.per_sample(automatic_weight(given.batch, formulation, blur).flatten())


def automatic_weight(
    batch: Tensor, formulation: Formulation, blur: Blur | None = None, levels: Tensor | None = None
) -> Tensor:
    """Each sample's weight: `(B, C, *space) -> (B, 1, 1, ...)`.

    In denoising, known `levels` `(B,)` of white noise replace the measured noise, and gradients reach them.
    """
    check_finite("image", batch)
    measure = impulse_share if formulation.fidelity._noise == "impulses" else measure_noise
    weights = weight_from([measure(sample) for sample in batch.detach()], batch, formulation, blur, levels)
    if formulation.fidelity._noise != "photons":
        return weights
    return for_photons(weights, batch.detach().mean(tuple(range(1, batch.ndim)), keepdim=True))


def weight_from(
    found: Sequence[Noise | float],
    batch: Tensor,
    formulation: Formulation,
    blur: Blur | None,
    levels: Tensor | None = None,
) -> Tensor:
    """`automatic_weight`, from each sample's noise or its share of impulses. No value of `batch` is read."""
    formulation.check_image(batch)
    if len(formulation.summands) > 1 or not formulation.fidelity._noise:
        cause = "further terms" if formulation.fidelity._noise else f"fidelity={formulation.fidelity!r}"
        raise ValueError(f"No weight can be chosen automatically with {cause}. Pass a weight.")
    sharpness = float(blur.kernel.detach().square().sum(blur._axes).mean().sqrt()) if blur else None
    factor = _FACTORS.get(formulation.color_space, 1) * formulation.operator._weight_factor
    factor *= formulation.fidelity._weight_factor(batch.shape[1])

    def strength(sample: int) -> float | Tensor:
        if not isinstance(noise := found[sample], Noise):
            return _impulses(noise, sharpness)
        if sharpness:
            return _deblurring(noise, sharpness)
        return _denoising(noise, None if levels is None else levels[sample])

    weights = [
        factor * strength(n) / response if response else 0 for n, response in enumerate(_responses(batch, formulation))
    ]
    return torch.stack([_on_host(weight) for weight in weights]).to(batch.real).reshape(-1, *[1] * (batch.ndim - 1))


def for_photons(weight: Tensor, mean: Tensor) -> Tensor:
    """Near its minimum, the Poisson fidelity is least squares divided by the brightness."""
    return quotient(weight, mean, mean > 0)


def _denoising(noise: Noise, known: Tensor | None) -> Tensor:
    """In proportion to the noise, less where there is texture to lose, and more if the noise comes in clumps."""
    level, clumps = (_on_host(noise.level), 1.6**noise.correlation) if known is None else (_on_host(known), 1)
    return 1.93 * level * clumps / (1 + _texture(noise, level)) ** 0.5


def _deblurring(noise: Noise, sharpness: float) -> float:
    """A blurred image has nothing but noise at the finest scale. The floor keeps a noiseless problem well posed."""
    level = max(noise.fine, noise.detail / 100)
    return level and 4.35 * level * sharpness**1.3 / (0.5 + float(_texture(noise, level))) ** 0.78


def _texture(noise: Noise, level: float | Tensor) -> Tensor:
    """The detail that noise of this level doesn't explain, relative to it."""
    return root(quotient(_on_host(noise.detail), _on_host(level)) ** 2 - 1)


def _impulses(share: float, sharpness: float | None) -> float:
    """These fidelities have no scale: the weight decides the size of what is removed, and so grows with the clumps."""
    strength = 0.57 + share**0.5
    return strength if sharpness is None else strength * min(1.5 * sharpness, 1)


def _on_host(number: float | Tensor) -> Tensor:
    """In double precision, which not every device has."""
    if isinstance(number, Tensor):
        return number.cpu().double()
    return torch.tensor(number, dtype=torch.float64, device="cpu")


def _responses(batch: Tensor, formulation: Formulation) -> list[float]:
    """For each sample, the regulariser of unit white noise, divided by the number of values."""
    named, gradient = formulation.arguments["operator"], formulation.gradient
    if not (isinstance(named, str) and formulation.norm._built_in):
        return _measure_responses(formulation, batch.shape, batch.dtype, batch.device)
    space = [min(size, _PROBE_SIDES[gradient.spatial_dims]) for size in batch.shape[2:]]
    spacing = None if formulation.arguments["spacing"] is None else gradient.spacing
    return len(batch) * _named_responses(formulation.norm, named, spacing, (1, batch.shape[1], *space), batch.dtype)


@functools.lru_cache(maxsize=256)
def _named_responses(
    norm: Norm, operator: str, spacing: Spacing, shape: tuple[int, ...], dtype: torch.dtype
) -> list[float]:
    formulation = Formulation(norm, operator=operator, spatial_dims=len(shape) - 2, spacing=spacing)
    return _measure_responses(formulation, shape, dtype, torch.device("cpu"))


def _measure_responses(
    formulation: Formulation, shape: tuple[int, ...], dtype: torch.dtype, device: torch.device
) -> list[float]:
    parts = np.random.default_rng(0).normal(size=(2, *shape[1:]))
    probe = torch.from_numpy((parts[0] + 1j * parts[1]) / 2**0.5 if dtype.is_complex else parts[0])
    probe = probe.to(device, dtype).expand(shape)
    with torch.no_grad():
        jacobian = check_operator_shapes(formulation.operator._prepared(torch.zeros_like(probe)), probe)
        return (formulation.norm(jacobian) / probe[0].numel()).tolist()
