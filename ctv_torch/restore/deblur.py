"""Deblurring."""

import os
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from ctv_torch.fidelities.base import Fidelity
from ctv_torch.inputs.checks import Bounds, Spacing, extremes
from ctv_torch.inputs.images import ImageT, ImageView
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.inputs.sizes import Memory
from ctv_torch.inputs.weights import Weight, is_map
from ctv_torch.noise.public import NoiseModel
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.operators.blur import Blur
from ctv_torch.pixelwise.safe import variation
from ctv_torch.problem.formulation import Formulation
from ctv_torch.problem.terms import Term
from ctv_torch.regularizers.base import Regularizer
from ctv_torch.restore.colors import in_color_space
from ctv_torch.restore.gaps import Missing
from ctv_torch.restore.kernels import blur_for
from ctv_torch.restore.priors import deblurring_task
from ctv_torch.restore.trained import model_for, refuse_with_model
from ctv_torch.restore.variational import Variational
from ctv_torch.solvers.assemble import assemble
from ctv_torch.solvers.driver import minimiser
from ctv_torch.solvers.plan import MAX_ITER, Options


@runs_eagerly
def deblur(
    image: ImageT,
    kernel: Tensor | np.ndarray,
    weight: Weight | None = None,
    *,
    boundary: str = "unknown",
    norm: str | Norm = "s1",
    regularizer: str | Regularizer = "tv",
    terms: Sequence[Term] = (),
    fidelity: str | Fidelity = "l2",
    operator: str | Operator = "gradient",
    beta: float = 0.0,
    color_space: str = "rgb",
    bounds: Bounds = None,
    spatial_dims: int = 2,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    data_range: float | None = None,
    solver: str = "auto",
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    backward: str = "implicit",
    backend: str = "auto",
    max_memory: Memory = None,
    noise: NoiseModel | Weight | None = None,
    missing: Missing = None,
    model: str | os.PathLike[str] | nn.Module | None = None,
) -> ImageT:
    """Undo a convolution with `kernel`. The result has the type, shape and dtype of `image`.

    Args:
        kernel: `(h, w)`, or one for each channel: `(C, h, w)` as a tensor and `(h, w, C)` in NumPy. It is divided by
            its sum, and its origin is at index `size // 2`. Gradients reach it.
        boundary: "unknown" assumes nothing about the scene outside the frame, which is what a photograph needs.
            "periodic" wraps around, and "reflect" mirrors as `scipy.ndimage` does.
        missing: Gaps, as in `denoise`. The scene goes on beneath them and is blurred into their neighbours, so it is
            estimated there too, as it is outside the frame. They come back unchanged.
        model: A trained denoiser, as in `denoise`, which becomes the prior by plug and play. Or a trained deblurrer.

    The other arguments are those of `denoise`.
    """
    if model is not None:
        refuse_with_model(deblur, locals())
        view = ImageView(image, channel_axis, spatial_dims)
        trained = model_for(model, view.outline, view.differentiable, may_deblur=True)
        task = deblurring_task(trained, blur_for(view, kernel, boundary), data_range)
        return task.restore(view, noise, missing, bounds, max_memory)
    formulation = Formulation(
        norm, fidelity, operator, color_space, bounds, spatial_dims, spacing, beta, regularizer, terms
    )
    options = Options(solver, tol, max_iter, data_range, backward, backend)
    view = ImageView(image, channel_axis, spatial_dims)
    return Deblurring(formulation, options, blur_for(view, kernel, boundary)).restore(
        view, weight, noise, missing, max_memory
    )


class Deblurring(Variational):
    """`deblur`, as a task."""

    blur: Blur

    def solve(self, batch: Tensor, weight: Tensor, options: Options, gaps: Tensor | None) -> Tensor:
        blur = self.blur

        def extended(x: Tensor) -> Tensor:
            return blur._extended(x) if is_map(x) else x

        self.formulation.check_image(batch)
        weights, formulation = extended(weight), self.formulation.restricted(extended, with_fidelity=False)
        wide = [size + sum(margin) for size, margin in zip(batch.shape[2:], blur._unknown_margins(), strict=True)]

        def solve(data: Tensor, formulation: Formulation) -> Tensor:
            energy = assemble(data, weights, formulation, blur, (*data.shape[:2], *wide), name="image")
            if gaps is not None:
                unknown = gaps.any(1, keepdim=True) if self.formulation.color_space == "lab" else gaps
                energy = replace(energy, data_weight=(~unknown).to(data.real.dtype))
            result = blur._cropped(minimiser(energy, options, "image"))
            low, high = (extreme.reshape(len(data), -1) for extreme in extremes(data.flatten(0, 1)))
            constant = (low == high).all(1).reshape(-1, *[1] * (data.ndim - 1))
            if (
                constant.any() and energy.is_built_in and energy.fidelity._fits_data
            ):  # The transforms would leave their rounding on it.
                result = torch.where(constant, energy.clip(data).detach() + variation(result), result)
            return result if result.stride() == data.stride() else torch.empty_like(data).copy_(result)

        return in_color_space(solve, batch, formulation, options.data_range)
