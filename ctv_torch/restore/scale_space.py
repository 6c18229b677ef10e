"""The colour inverse scale space, Section 3.1 of Bresson and Chan."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from ctv_torch.inputs.checks import Spacing, check_count, check_finite
from ctv_torch.inputs.images import ImageT, UserImage
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.inputs.weights import Weight, batch_weight, check_weight_values
from ctv_torch.noise.excerpt import excerpt_of
from ctv_torch.noise.fit import measure
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.pixelwise.safe import squared_lengths
from ctv_torch.problem.formulation import Formulation
from ctv_torch.solvers.assemble import assemble
from ctv_torch.solvers.driver import ConvergenceWarning, image_scale, minimiser
from ctv_torch.solvers.plan import MAX_ITER, Options

_MOST_STEPS = 100


@runs_eagerly
def inverse_scale_space(
    image: ImageT,
    weight: Weight,
    steps: int | None = None,
    *,
    sigma: Weight | None = None,
    norm: str | Norm = "s1",
    operator: str | Operator = "gradient",
    color_space: str = "rgb",
    spatial_dims: int = 2,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    data_range: float | None = None,
    solver: str = "auto",
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    backward: str = "implicit",
    backend: str = "auto",
) -> list[ImageT]:
    """Denoise again and again, each time with all that was removed added back. Return the images, coarse to fine.

    Each has the type, shape and dtype of `image`. They regain contrast before they regain noise.

    Args:
        weight: Several times what `denoise` would take. A larger one gives more and finer steps.
        steps: How many images to return. By default, the last is the first whose RMS distance from `image` is at most
            the noise level. A sample that gets there before the rest of its batch is repeated.
        sigma: That noise level, a number or `(B,)`. By default, that of `estimate_noise`.

    The other arguments are those of `denoise`. `color_space` is "rgb" or "opponent".
    """
    formulation = Formulation(norm, "l2", operator, color_space, None, spatial_dims, spacing).linear()
    options = Options(solver, tol, max_iter, data_range, backward, backend)
    given = UserImage(image, channel_axis, spatial_dims)
    data, weights = given.batch, given.weight(weight)
    check_finite("image", data)
    energy = assemble(data, weights, formulation, name="image")
    stop = _stopping_level(data, 0 if sigma is None and steps is not None else sigma)
    # Without noise, the images come no closer than the solver's own error.
    stop = stop.maximum(2 * max(tol, 1e-5) * image_scale(data))
    images, added, done = list[Tensor](), torch.zeros_like(data), torch.zeros_like(stop, dtype=torch.bool)
    for _ in range(_MOST_STEPS if steps is None else check_count("steps", steps, minimum=1)):
        smooth = minimiser(replace(energy, data=data + added), options, "image")
        images.append(torch.where(done, images[-1], smooth) if images else smooth)
        added = added + data - smooth
        if steps is None and (done := squared_lengths(data - images[-1]) <= stop**2 * data.shape[1:].numel()).all():
            break
    if steps is None and not done.all():
        message = f"{_MOST_STEPS} steps did not reach the noise level. Pass a smaller weight, or steps."
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return [given.restore(smooth) for smooth in images]


def _stopping_level(data: Tensor, sigma: Weight | None) -> Tensor:
    sigma = measure(excerpt_of(data), data.shape[2:])[1] if sigma is None else sigma
    level = batch_weight(sigma, data, (0,) * (data.ndim - 2), "sigma")
    check_weight_values(level, "sigma")
    return level.detach()
