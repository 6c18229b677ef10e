"""Denoising."""

from ctv_torch.inputs.checks import Spacing
from ctv_torch.inputs.images import ChannelAxis, ImageT, UserImage
from ctv_torch.inputs.weights import Weight, check_weight_values
from ctv_torch.norms.base import Norm
from ctv_torch.norms.table import get_norm
from ctv_torch.operators.grid import Gradient
from ctv_torch.solvers.backends import runs_eagerly
from ctv_torch.solvers.driver import MAX_ITER, Driver, Options
from ctv_torch.solvers.problem import Energy


@runs_eagerly
def denoise(
    image: ImageT,
    weight: Weight,
    *,
    norm: str | Norm = "s1",
    spatial_dims: int = 2,
    spacing: Spacing = None,
    channel_axis: ChannelAxis = "auto",
    data_range: float | None = None,
    solver: str = "auto",
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
    backward: str = "implicit",
    backend: str = "auto",
) -> ImageT:
    """Return the minimiser of `½‖u − image‖² + weight · norm(gradient(u))`, with the type, shape and dtype of `image`.

    Args:
        image: A tensor `(H, W)`, `(C, H, W)` or `(B, C, H, W)`, a NumPy array `(H, W)`, `(H, W, C)` or
            `(B, H, W, C)`, or a PIL image. Integers of up to 16 bits are divided by their dtype's maximum.
        weight: Larger is smoother, and zero returns the input. A number, one value per sample `(B,)`, or a map
            that is `(H, W)` or laid out like the image with one channel. For integer images it is on the 0–1 scale.
        norm: A name from `NORMS`, or an alias.
        spatial_dims: 1 for signals, 2 for images and 3 for volumes.
        spacing: The distance between samples: one number, or one for each spatial axis.
        channel_axis: The channel axis, None if there is none, or "auto" for the layouts above.
        data_range: What `tol` is a fraction of. By default, each sample's maximum minus its minimum.
        solver: "pdhg", "fista", "chambolle", "projected-gradient", or "auto" for the fastest.
        tol: A proven bound on the RMS distance from the exact minimiser. Zero runs exactly `max_iter` iterations.
        max_iter: Reaching this before `tol` gives a `ConvergenceWarning`.
        backward: "implicit" differentiates the minimiser, and "unrolled" the iterations that ran.
        backend: "fused" for the CPU kernels, "torch" for tensor operations, or "auto" for the first where it applies.
    """
    options = Options(solver, tol, max_iter, data_range, backward, backend)
    given = UserImage(image, channel_axis, spatial_dims)
    operator = Gradient(spatial_dims=spatial_dims, spacing=spacing)
    energy = Energy.of(given.batch, given.weight(weight), get_norm(norm), operator)
    check_weight_values(energy.weight)
    driver = Driver(energy, options, "image")
    result, _ = driver.finish(driver.run(), with_dual=False)
    del driver  # Free the solver's memory before the conversion takes more.
    return given.restore(result)
