"""Denoising."""

import os
from collections.abc import Sequence

from torch import Tensor, nn

from ctv_torch.fidelities.base import Fidelity
from ctv_torch.fidelities.hilbert import Hilbert
from ctv_torch.inputs.checks import Bounds, Spacing
from ctv_torch.inputs.images import ImageT, ImageView
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.inputs.sizes import Memory
from ctv_torch.inputs.weights import Weight
from ctv_torch.noise.public import NoiseModel
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.problem.formulation import Formulation
from ctv_torch.problem.terms import Term
from ctv_torch.regularizers.base import Regularizer
from ctv_torch.restore.chromaticity import denoise_cb
from ctv_torch.restore.colors import in_color_space
from ctv_torch.restore.gaps import Missing, across_no_gap
from ctv_torch.restore.trained import model_for, refuse_with_model
from ctv_torch.restore.variational import Variational
from ctv_torch.solvers.assemble import assemble
from ctv_torch.solvers.driver import minimiser
from ctv_torch.solvers.plan import MAX_ITER, Options


@runs_eagerly
def denoise(
    image: ImageT,
    weight: Weight | None = None,
    *,
    norm: str | Norm = "s1",
    regularizer: str | Regularizer = "tv",
    terms: Sequence[Term] = (),
    fidelity: str | Fidelity | Hilbert = "l2",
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
    """Return the minimiser of `fidelity(u, image) + weight · norm(operator(u))`, of the same kind as `image`.

    Args:
        image: A tensor `(H, W)`, `(C, H, W)` or `(B, C, H, W)`, a NumPy array `(H, W)`, `(H, W, C)` or
            `(B, H, W, C)`, or a PIL image. Integers of up to 16 bits are divided by their dtype's maximum. A Dask array
            is laid out as in NumPy, and gives a lazy result.
        weight: Larger is smoother, and zero returns the input. A number, one value per sample `(B,)`, a map that is
            `(H, W)` or laid out like the image with one channel, or None to choose it from the noise.
        norm: A name from `NORMS`, an alias, or a `Norm` of your own.
        regularizer: "tv" is the norm itself. "tgv" or a `TGV` keeps ramps smooth, and "huber" or a `Huber` rounds off
            small slopes.
        terms: Further regularisers to add, each a `Term`.
        fidelity: "l2" is `½‖r‖²`, for Gaussian noise. "l1" is `Σ|r|`, for impulses. "l21" sums each pixel's Euclidean
            length over the channels, for impulses that hit whole pixels. "poisson" or a `Poisson` is for photon counts.
            "osv" is the H⁻¹ norm, a `Hilbert` is any other scalar product, and a `Fidelity` is your own.
        operator: "gradient", "nonlocal", "structure-tensor", "wavelet", or an operator that returns Jacobians.
        beta: Makes the regulariser a minimal surface, `Σ √(β² + |∇u|²)` with "l221". Slopes below β stay smooth.
        color_space: Where the norm measures: "rgb", "opponent", "lab", or "cb" for chromaticity and brightness. For
            the last two, white is `data_range`, or one.
        bounds: The result's lowest and highest value. Either may be None.
        spatial_dims: 1 for signals, 2 for images, 3 for volumes and 4 for a series of volumes.
        spacing: The distance between samples: one number, or one for each spatial axis. Infinity switches an axis off.
        channel_axis: The channel axis, None if there is none, or "auto" for the layouts above.
        data_range: What `tol` is a fraction of. By default, each sample's maximum minus its minimum, less any
            hot pixels.
        solver: "pdhg", "adaptive-pdhg", "fista", "chambolle", "projected-gradient", "splitting", or "auto" for the
            fastest.
        tol: The RMS distance from the exact minimiser: a proven bound with "l2" and no TGV, else an estimate.
            Zero runs exactly `max_iter` iterations.
        max_iter: Reaching this before `tol` gives a `ConvergenceWarning`.
        backward: "implicit" differentiates the minimiser, and "unrolled" the iterations that ran.
        backend: "fused" for the CPU kernels, "triton" for the GPU's, "torch" for tensor operations, or "auto".
        max_memory: The bytes to work in, besides the image and the result, as a number or a text such as "2G". A larger
            problem is solved in overlapping tiles. None is 4 GiB, except that what can't be tiled is solved whole.
        noise: What `weight=None` takes the noise to be: a `NoiseModel`, or a standard deviation in the weight's units,
            as a number or `(B,)`. By default, that of `fit_noise`.
        missing: Gaps, which take no part in either term and come back unchanged: "nan", or booleans that are True
            there, shaped like the space or laid out like the image.
        model: A trained denoiser in place of the weight and the norm: a name such as "ctvnet2", a model file, or a
            model of `ctv.models`. It takes `noise`, `missing`, `bounds`, `channel_axis` and `max_memory`.
    """
    if model is not None:
        refuse_with_model(denoise, locals())
        view = ImageView(image, channel_axis, spatial_dims)
        task = model_for(model, view.outline, view.differentiable)._task()
        return task.restore(view, noise, missing, bounds, max_memory)
    formulation = Formulation(
        norm, fidelity, operator, color_space, bounds, spatial_dims, spacing, beta, regularizer, terms
    )
    options = Options(solver, tol, max_iter, data_range, backward, backend)
    view = ImageView(image, channel_axis, spatial_dims)
    # The solve may need double precision. An image that fits even then needs neither a survey nor a closer estimate.
    fits = view.fits(2 * formulation.copies_held() * view.outline.element_size(), max_memory)
    if not fits or weight is None or noise is not None or missing is not None:
        return Denoising(formulation, options).restore(view, weight, noise, missing, max_memory)
    formulation = formulation.with_term_weights(view.batch_weight)
    return view.restore(_denoised(view.load(), view.batch_weight(weight), formulation, options, None))


class Denoising(Variational):
    """`denoise`, as a task."""

    def solve(self, batch: Tensor, weight: Tensor, options: Options, gaps: Tensor | None) -> Tensor:
        return _denoised(batch, weight, self.formulation, options, gaps)


def _denoised(batch: Tensor, weight: Tensor, formulation: Formulation, options: Options, gaps: Tensor | None) -> Tensor:
    def solve(data: Tensor, linear: Formulation) -> Tensor:
        energy = assemble(data, weight, linear, name="image")
        return minimiser(energy if gaps is None else across_no_gap(energy, gaps), options, "image")

    if formulation.color_space not in ("lab", "cb"):
        return solve(batch, formulation)
    gaps = None if gaps is None else gaps.any(1, keepdim=True)  # A colour needs all of its channels.
    if formulation.color_space == "cb":
        return denoise_cb(batch, weight, formulation, options, gaps)
    return in_color_space(solve, batch, formulation, options.data_range)
