"""Denoising."""

from torch import Tensor

from ctv_torch.inputs.checks import Bounds, Spacing
from ctv_torch.inputs.images import ImageT, ImageView
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.inputs.sizes import Memory
from ctv_torch.inputs.weights import Weight
from ctv_torch.norms.base import Norm
from ctv_torch.operators.base import Operator
from ctv_torch.restore.chromaticity import denoise_cb
from ctv_torch.restore.colors import in_color_space
from ctv_torch.restore.pieces.tiled import restore_image
from ctv_torch.restore.pieces.variational import Variational
from ctv_torch.solvers.assemble import Model, assemble
from ctv_torch.solvers.driver import minimiser
from ctv_torch.solvers.hilbert import Hilbert
from ctv_torch.solvers.options import MAX_ITER, Options


@runs_eagerly
def denoise(
    image: ImageT,
    weight: Weight | None = None,
    *,
    norm: str | Norm = "s1",
    fidelity: str | Hilbert = "l2",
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
) -> ImageT:
    """Return the minimiser of `fidelity(u − image) + weight · norm(operator(u))`, of the same kind as `image`.

    Args:
        image: A tensor `(H, W)`, `(C, H, W)` or `(B, C, H, W)`, a NumPy array `(H, W)`, `(H, W, C)` or
            `(B, H, W, C)`, or a PIL image. Integers of up to 16 bits are divided by their dtype's maximum. A Dask array
            is laid out as in NumPy, and gives a lazy result.
        weight: Larger is smoother, and zero returns the input. A number, one value per sample `(B,)`, a map that is
            `(H, W)` or laid out like the image with one channel, or None for that of `choose_weight`.
        norm: A name from `NORMS`, or an alias.
        fidelity: "l2" is `½‖r‖²`, for Gaussian noise. "l1" is `Σ|r|`, for impulses. "l21" sums each pixel's Euclidean
            length over the channels, for impulses that hit whole pixels. "osv" is the H⁻¹ norm, and a `Hilbert` is any
            other scalar product.
        operator: "gradient", "nonlocal", "structure-tensor", "wavelet", or an operator that returns Jacobians.
        beta: Makes the regulariser a minimal surface, `Σ √(β² + |∇u|²)` with "l221". Slopes below β stay smooth.
        color_space: Where the norm measures: "rgb", "opponent", "lab", or "cb" for chromaticity and brightness. For
            the last two, white is `data_range`, or one.
        bounds: The result's lowest and highest value. Either may be None.
        spatial_dims: 1 for signals, 2 for images and 3 for volumes.
        spacing: The distance between samples: one number, or one for each spatial axis.
        channel_axis: The channel axis, None if there is none, or "auto" for the layouts above.
        data_range: What `tol` is a fraction of. By default, each sample's maximum minus its minimum.
        solver: "pdhg", "adaptive-pdhg", "fista", "chambolle", "projected-gradient", "splitting", or "auto" for the
            fastest.
        tol: The RMS distance from the exact minimiser: a proven bound with "l2", and otherwise an estimate.
            Zero runs exactly `max_iter` iterations.
        max_iter: Reaching this before `tol` gives a `ConvergenceWarning`.
        backward: "implicit" differentiates the minimiser, and "unrolled" the iterations that ran.
        backend: "fused" for the CPU kernels, "torch" for tensor operations, or "auto" for the first where it applies.
        max_memory: The bytes to work in, besides the image and the result, as a number or a text such as "2G". A larger
            problem is solved in overlapping tiles. None is 4 GiB, except that what can't be tiled is solved whole.
    """
    model = Model(norm, fidelity, operator, color_space, bounds, spatial_dims, spacing, beta)
    options = Options(solver, tol, max_iter, data_range, backward, backend)
    return restore_image(Denoising(model, options), ImageView(image, channel_axis, spatial_dims), weight, max_memory)


class Denoising(Variational):
    """`denoise`, as a task."""

    def solve(self, batch: Tensor, weight: Tensor, options: Options) -> Tensor:
        if self.model.color_space == "cb":
            return denoise_cb(batch, weight, self.model, options)

        def solve(data: Tensor, model: Model) -> Tensor:
            return minimiser(assemble(data, weight, model, name="image"), options, "image")

        return in_color_space(solve, batch, self.model, options.data_range)
