"""What `weight=None` stands for: the noise of an image, the rules of `ctv_torch.noise`, and the problem's parts."""

from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ctv_torch.fidelities.base import Fidelity
from ctv_torch.fidelities.hilbert import Hilbert
from ctv_torch.inputs.checks import Spacing
from ctv_torch.inputs.images import UserImage
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.inputs.modes import reads_values, runs_eagerly
from ctv_torch.inputs.weights import Weight
from ctv_torch.noise import rules
from ctv_torch.noise.excerpt import Excerpt
from ctv_torch.noise.fit import fit
from ctv_torch.noise.impulses import impulse_share
from ctv_torch.noise.model import Noise
from ctv_torch.noise.public import NoiseModel, known_noise
from ctv_torch.noise.response import responses
from ctv_torch.noise.weighting import Weighting
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.operators.blur import Blur
from ctv_torch.problem.formulation import Formulation
from ctv_torch.regularizers.base import Regularizer
from ctv_torch.restore.gaps import Gaps, Missing, marked_excerpt
from ctv_torch.restore.kernels import blur_for
from ctv_torch.restore.trials import refined

#: Factors for the colour spaces whose best weights lie off the rules.
_FACTORS = {"opponent": 1.1, "lab": 1.05}


class Choice(NamedTuple):
    """How a batch is smoothed, and why: its noise and each channel's mean `(B, C)`, or its share of impulses `(B,)`."""

    weighting: Weighting
    noise: Noise | None = None
    mean: np.ndarray | None = None
    impulses: np.ndarray | None = None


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
    beta: float = 0.0,
    noise: NoiseModel | Weight | None = None,
    missing: Missing = None,
) -> Any:
    """Return the weight that `denoise` uses for `weight=None`, or `deblur` if there is a `kernel`.

    If the noise grows with the signal or differs between the channels, they vary the weight too, and this is its
    typical value. The arguments are theirs. The result is a scalar, or `(B,)` for a batch, of the kind that
    `total_variation` returns. It has no gradient.
    """
    formulation = Formulation(norm, fidelity, operator, color_space, None, spatial_dims, spacing, beta, regularizer)
    given = UserImage(image, channel_axis, spatial_dims)
    blur = None if kernel is None else blur_for(given, kernel, "periodic")
    known = None if noise is None else known_noise(noise, given.outline)
    sample = marked_excerpt(given.batch, Gaps.of(given, missing).find(given.batch))
    weights = choose(sample, given.outline, formulation, blur, known).weighting.weight
    return given.per_sample(given.outline.real.new_tensor(weights))


@reads_values
def choose(
    sample: Tensor, outline: Tensor, formulation: Formulation, blur: Blur | None, noise: Noise | None = None
) -> Choice:
    """The choice for images like `outline`, from their excerpt `sample`, in which NaN marks the gaps.

    A known `noise` replaces the fitted one.
    """
    check_choosable(formulation, outline, noise is not None)
    excerpt, fidelity, channels = Excerpt(sample, outline.shape[2:]), formulation.fidelity, outline.shape[1]
    sharpness = float(blur.kernel.detach().square().sum(blur._axes).mean().sqrt()) if blur else None
    factor = _FACTORS.get(formulation.color_space, 1) * formulation.operator._weight_factor
    response = responses(formulation, outline)
    factor = factor * fidelity._weight_factor(channels) * (response > 0) / np.where(response > 0, response, 1)
    if fidelity._noise == "impulses":
        share = impulse_share(excerpt)
        strength = rules.impulse_strength(share, sharpness) * bool(sharpness or not excerpt.is_tiny())
        return Choice(Weighting.uniform(factor * strength, channels), impulses=share)

    noise = fit(excerpt, white_only=blur is not None) if noise is None else noise
    found, noise = Choice(Weighting.uniform(factor, channels), noise, excerpt.mean()), noise.pooled()
    if sharpness:
        noise, strength = rules.deblurring_strength(excerpt, noise, sharpness)
    else:
        strength = rules.denoising_strength(excerpt, noise)
        strength = strength * fidelity._texture_factor(strength)
    if fidelity._noise == "photons":
        weight = factor * strength * rules.relative_photon_noise(excerpt, noise)
        return found._replace(weighting=Weighting.uniform(weight, channels))
    weighting = Weighting.of(
        excerpt, noise, factor * strength, scale_channels=_may_scale(formulation), with_map=_takes_maps(formulation)
    )
    if not blur:
        weighting = refined(sample, outline.shape[2:], formulation, noise, noise.level(excerpt.mean()), weighting)
    return found._replace(weighting=weighting)


def check_choosable(formulation: Formulation, outline: Tensor, noise_is_known: bool) -> None:
    """Refuse a problem for which there is no rule."""
    formulation.check_image(outline)
    fidelity = formulation.fidelity
    if len(formulation.summands) > 1 or not fidelity._noise:
        cause = "further terms" if fidelity._noise else f"fidelity={fidelity!r}"
        raise ValueError(f"No weight can be chosen automatically with {cause}. Pass a weight.")
    if noise_is_known and fidelity._noise == "impulses":
        named = formulation.arguments["fidelity"]
        raise ValueError(f"noise is a standard deviation, but fidelity={named!r} is for impulses. Leave out noise.")


def weight_for_levels(batch: Tensor, formulation: Formulation, levels: Tensor | None) -> Tensor:
    """One weight for each sample, `(B, 1, 1, ...)`. Gradients reach the known `levels` `(B,)` of white noise."""
    sample, shape = marked_excerpt(batch, None), (-1, *[1] * (batch.ndim - 1))

    def weights(factor: float) -> Tensor:
        noise = None if levels is None else known_noise(factor * levels.detach().cpu().double(), batch)
        return batch.real.new_tensor(choose(sample, batch, formulation, None, noise).weighting.weight)

    weight = weights(1)
    if levels is not None and levels.requires_grad:
        slope = torch.where(levels > 0, (weights(1.01) - weights(0.99)) / (0.02 * levels.detach()), 1)
        weight = weight + slope * (levels - levels.detach())
    return weight.reshape(shape)


def _may_scale(formulation: Formulation) -> bool:
    """Whether the problem keeps its meaning if each channel is divided by a number of its own."""
    parts = formulation.norm, formulation.operator, formulation.fidelity
    plain = formulation.color_space == "rgb" and all(part._built_in for part in parts)
    return plain and all(bound == 0 or np.isinf(bound) for bound in formulation.bounds or ())


def _takes_maps(formulation: Formulation) -> bool:
    """Whether the regulariser has one term for each pixel."""
    operator, norms = formulation.operator, (formulation.norm, *formulation.regularizer._norms)
    return (operator._reach is not None or operator._factors is not None) and all(norm._local for norm in norms)
