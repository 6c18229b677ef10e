"""Denoising an image as a chromaticity on the unit sphere, times a brightness.

The split is that of Section 3.2 of Bresson and Chan, but the algorithm is not theirs: see `denoise_cb`.
"""

from dataclasses import replace

import torch
from torch import Tensor

from ctv_torch.inputs.checks import check_finite
from ctv_torch.operators.mask import Mask
from ctv_torch.pixelwise.safe import length, quotient
from ctv_torch.problem.formulation import Formulation
from ctv_torch.restore.gaps import across_no_gap
from ctv_torch.solvers.assemble import assemble
from ctv_torch.solvers.driver import minimiser
from ctv_torch.solvers.plan import Options

#: Factors on the weight, which give it about the strength that it has in RGB.
_COLOR_GAIN, _BRIGHTNESS_GAIN = 1.2, 0.7
#: How much a black pixel's chromaticity counts.
_LEAST_DATA_WEIGHT = 1e-3


def denoise_cb(
    image: Tensor, weight: Tensor, formulation: Formulation, options: Options, gaps: Tensor | None
) -> Tensor:
    """`(B, C, *space) -> (B, C, *space)`, where `weight` is shaped by `batch_weight`, and `gaps` has one channel.

    The noise of a pixel's chromaticity is the image's over its brightness, so its fidelity grows with that, and a black
    pixel takes its neighbours' colour. The brightness is measured along the restored chromaticity, since a noisy
    pixel's own length is too large on average.
    """
    check_finite("image", image)
    formulation.check_image(image)
    white, bounds, squares = options.data_range or 1, formulation.bounds, formulation.fidelity._degree == 2
    formulation, size = formulation.replace(color_space="rgb", bounds=None), length(image, 1)
    data_weight, gain = (
        (size / white) ** (2 if squares else 1) + _LEAST_DATA_WEIGHT,
        _COLOR_GAIN / (white if squares else 1),
    )
    on_sphere = formulation.with_term_weights(lambda x: gain * x)
    energy = assemble(_on_sphere(image), gain * weight, on_sphere, Mask(torch.tensor(False)), data_weight=data_weight)
    # The Ginzburg–Landau step is taken in its limit, a projection. Alternating further makes no visible change.
    color = _on_sphere(minimiser(across_no_gap(energy, gaps), replace(options, data_range=2)))
    brightness = (image * color).sum(1, keepdim=True)
    formulation = formulation.with_term_weights(lambda x: _BRIGHTNESS_GAIN * x)
    brightness = minimiser(across_no_gap(assemble(brightness, _BRIGHTNESS_GAIN * weight, formulation), gaps), options)
    weighted = torch.as_tensor(sum(x.weight.flatten(1).amax(1) for x in energy.penalties)) > 0
    result = torch.where(weighted.reshape(-1, *[1] * (image.ndim - 1)), color * brightness, image)
    return result.clamp(*bounds) if bounds else result


def _on_sphere(vectors: Tensor) -> Tensor:
    """Zero has no direction, and becomes grey."""
    size = length(vectors, 1)
    return quotient(vectors, size) + (size == 0) * vectors.new_tensor(vectors.shape[1] ** -0.5)
