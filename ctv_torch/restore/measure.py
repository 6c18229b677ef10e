"""Numbers that describe an image."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ctv_torch.inputs.checks import Spacing, check_finite
from ctv_torch.inputs.images import UserImage
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.inputs.weights import Weight
from ctv_torch.noise.fit import measure
from ctv_torch.noise.model import Noise
from ctv_torch.noise.public import NoiseModel, model_of
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.problem.formulation import Formulation
from ctv_torch.problem.terms import Term
from ctv_torch.regularizers.base import Regularizer
from ctv_torch.restore.gaps import Gaps, Missing, marked_excerpt
from ctv_torch.solvers.assemble import assemble
from ctv_torch.solvers.value import regularizer_value


def total_variation(
    image: Tensor | np.ndarray | Image.Image,
    weight: Weight = 1,
    *,
    norm: str | Norm = "s1",
    regularizer: str | Regularizer = "tv",
    terms: Sequence[Term] = (),
    operator: str | Operator = "gradient",
    spatial_dims: int = 2,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
) -> Any:
    """Return the regulariser's value, by default `weight · norm(gradient(image))`: a scalar, or `(B,)` for a batch.

    The arguments are those of `denoise`. A tensor gives a differentiable tensor, and other images give NumPy values.
    The result is float64 for a float64 image, and otherwise float32, since half precision couldn't hold it. The value
    of TGV is a minimum, which is found by iterating to about four digits.
    """
    formulation = Formulation(norm, "l2", operator, "rgb", None, spatial_dims, spacing, 0, regularizer, terms)
    given = UserImage(image, channel_axis, spatial_dims)
    check_finite("image", given.batch)
    energy = assemble(given.batch, given.weight(weight), formulation.with_term_weights(given.batch_weight))
    with torch.set_grad_enabled(torch.is_grad_enabled() and given.differentiable):
        return given.per_sample(regularizer_value(energy, given.batch))


@runs_eagerly
def fit_noise(
    image: Tensor | np.ndarray | Image.Image,
    *,
    missing: Missing = None,
    spatial_dims: int = 2,
    channel_axis: ChannelAxis = "auto",
) -> NoiseModel:
    """Return the model of the image's noise that `denoise` uses if it is given neither a weight nor a noise.

    Its gain and floor are `(C,)` and its correlation is a scalar, each with a first axis B for a batch. They are
    tensors for a tensor, and otherwise NumPy values. The arguments are those of `denoise`.
    """
    given = UserImage(image, channel_axis, spatial_dims)
    return model_of(_measured(given, missing)[0], given)


@runs_eagerly
def estimate_noise(
    image: Tensor | np.ndarray | Image.Image,
    *,
    spatial_dims: int = 2,
    channel_axis: ChannelAxis = "auto",
    missing: Missing = None,
) -> Any:
    """Return the noise's standard deviation, in the weight's units: a scalar, or `(B,)` for a batch.

    It is the root of the variance that `fit_noise` gives, averaged over the channels and the pixels. The arguments are
    those of `denoise`, and the result is of the kind that `total_variation` returns.
    """
    given = UserImage(image, channel_axis, spatial_dims)
    return given.per_sample(given.outline.real.new_tensor(_measured(given, missing)[1]))


def _measured(given: UserImage, missing: Missing) -> tuple[Noise, np.ndarray]:
    return measure(marked_excerpt(given.batch, Gaps.of(given, missing).find(given.batch)), given.batch.shape[2:])
