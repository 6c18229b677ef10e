"""Refining a weight by trials on a small part of the image, where the rules can't know what the problem makes of it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ctv_torch.noise.excerpt import excerpt_indices, excerpt_of
from ctv_torch.noise.model import Noise
from ctv_torch.noise.risk import Probe, least_risk
from ctv_torch.noise.weighting import Weighting
from ctv_torch.problem.formulation import Formulation
from ctv_torch.restore.gaps import Gaps, across_no_gap, filled
from ctv_torch.solvers.assemble import assemble
from ctv_torch.solvers.driver import minimiser
from ctv_torch.solvers.plan import Options

#: The trials take this share of the pixels, within these limits, as patches of this side.
_SHARE, _LEAST_PIXELS, _MOST_PIXELS, _PATCH = 1 / 8, 1 << 13, 1 << 16, 32
#: Each is a fixed number of iterations, so that the result follows the added noise smoothly.
_OPTIONS = Options(tol=0, max_iter=30)


def refined(
    sample: Tensor,
    space: Sequence[int],
    formulation: Formulation,
    noise: Noise,
    level: np.ndarray,
    weighting: Weighting,
) -> Weighting:
    """The weighting of least estimated risk, if there is a guide or a threshold above the noise's `level` `(B,)`.

    `sample` is the excerpt of images of the shape `space`.
    """
    operator, norms = formulation.operator, (formulation.norm, *formulation.regularizer._norms)
    smooth = (formulation.regularizer._smooth_slope + formulation.beta / 2) * min(formulation.gradient.spacing)
    if not (smooth or operator._tensors()):
        return weighting
    relative = smooth / np.where(level > 0, level, np.inf)
    weighting = weighting._replace(weight=weighting.weight * np.hypot(1, relative / 2))
    wanted = (weighting.weight > 0) & ((relative > 1) | bool(operator._tensors()))
    local = operator._reach is not None and formulation.fidelity._local and all(norm._local for norm in norms)
    if not (wanted.any() and local and len(space) == 2):
        return weighting
    channels, pixels = sample.shape[1], int(np.clip(_SHARE * np.prod(space), _LEAST_PIXELS, _MOST_PIXELS))
    within = excerpt_indices(channels, sample.shape[2:], pixels, _PATCH)
    indices = [whole[part] for whole, part in zip(excerpt_indices(channels, space), within, strict=True)]
    # The colour spaces that aren't linear are tried as RGB, whose factor is about the same.
    formulation = formulation.replace(color_space="rgb") if formulation.color_space in ("lab", "cb") else formulation

    def factor(number: int) -> float:
        own = slice(number, number + 1)
        patches = formulation.restricted(lambda x: excerpt_of(x[own] if len(x) > 1 else x, indices).detach())
        return _factor(excerpt_of(sample[own], within), patches, noise.samples(own), weighting.samples(own))

    with torch.no_grad():
        factors = [factor(number) if tried else 1 for number, tried in enumerate(wanted)]
    return weighting._replace(weight=weighting.weight * factors)


def _factor(image: Tensor, formulation: Formulation, noise: Noise, weighting: Weighting) -> float:
    gaps = Gaps(nan=True).find(image)
    image = image if gaps is None else filled(image, gaps)
    weight, scales = weighting.weights(image, gaps), weighting.channel_scales(image)
    if scales is not None:
        image, noise = image / scales, noise.in_units(np.tile(weighting.scales, 1 + image.is_complex()))

    def denoise(images: Tensor, factor: float) -> Tensor:
        return minimiser(across_no_gap(assemble(images, factor * weight, formulation), gaps), _OPTIONS)

    return least_risk(Probe.of(image, noise), denoise)
