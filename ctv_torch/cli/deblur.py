"""`ctv deblur`: undo a known blur."""

import argparse
from pathlib import Path
from typing import Any

from ctv_torch.cli.shared import flags
from ctv_torch.cli.shared.files import Process, for_each_file
from ctv_torch.cli.shared.report import Report
from ctv_torch.cli.shared.terminal import CommandError

_WIDEST_GAUSSIAN = 1000


def register(commands: Any) -> None:
    """Add the command to the parser."""
    parser = flags.command(
        commands,
        "deblur",
        "undo a known blur",
        "Undo a convolution with a kernel, which is divided by its sum. Its origin is at index size // 2.",
        "soft.png -o sharp.png --gaussian 1.5",
        "shaken -o sharp --kernel shake.csv",
        "shaken.png -o sharp.png --kernel shake.csv --model ctvnet2",
    )
    flags.add_files(parser)
    blur = parser.add_mutually_exclusive_group(required=True)
    blur.add_argument(
        "--kernel", metavar="FILE", type=Path, help="an image, a .npy array, or a table of numbers as text"
    )
    blur.add_argument("--gaussian", metavar="SIGMA", type=flags.positive, help="a Gaussian kernel of this many pixels")
    boundaries = "what lies outside the frame: unknown, periodic or reflect (default: unknown)"
    parser.add_argument("--boundary", metavar="B", choices=("unknown", "periodic", "reflect"), help=boundaries)
    flags.add_strength(parser, "ctvnet2 or another denoiser as the prior, or a deblurrer from ctv train")
    flags.add_stack(parser, "3 if the kernel is a stack")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace, report: Report) -> None:
    """Deblur each file."""
    flags.check_strength(options)
    if (options.gaussian or 0) > _WIDEST_GAUSSIAN:
        raise CommandError(f"--gaussian must be at most {_WIDEST_GAUSSIAN} pixels, not {options.gaussian:g}")
    volume = (options.spatial_dims or 2) > 2 or bool(options.spacing)
    kernel = None if options.kernel is None else _read_kernel(options.kernel, volume, options.max_pixels)
    if kernel is not None and kernel.ndim == 4 and (options.spatial_dims == 2 or options.model):
        raise CommandError(f"{options.kernel}: the kernel is a stack, but each page is to be deblurred alone")
    for_each_file(options, report, lambda: _prepare(options, kernel, volume))


def _read_kernel(path: Path, volume: bool, max_pixels: float) -> Any:
    """`(h, w, C or 1)`, or `(d, h, w, C or 1)` for a volume."""
    import numpy as np

    from ctv_torch.io import formats, read
    from ctv_torch.io.depth import converted
    from ctv_torch.io.tables import read_table

    try:
        if kind := formats.format_of(path):
            picture = read(path, max_pixels=max_pixels)
            kernel = picture.pixels * (1.0 if picture.alpha is None else converted(picture.alpha, float)[..., None])
            if volume and kind is formats.NPY and kernel.ndim == 3 and kernel.shape[2] > 1:
                kernel = kernel[..., None]
        else:
            kernel = read_table(path)[..., None]
    except (ValueError, OSError) as error:
        raise CommandError(f"{path}: {error.strerror}" if isinstance(error, OSError) else str(error)) from error
    kernel = kernel[..., :1] if (kernel == kernel[..., :1]).all() else kernel
    if kernel.ndim > 4 or kernel.dtype.kind == "c" or not np.isfinite(kernel).all():
        raise CommandError(f"{path}: a kernel must be an image or a volume of finite, real numbers")
    values = kernel.reshape(-1, kernel.shape[-1]).astype(float)
    if (np.abs(values.sum(0)) <= 1e-6 * np.abs(values).sum(0)).any():
        raise CommandError(f"{path}: the kernel sums to zero, so it loses the image's mean and can't be undone")
    kernel = values.reshape(kernel.shape) / values.sum(0)
    return kernel[None] if volume and kernel.ndim == 3 else kernel


def _prepare(options: argparse.Namespace, kernel: Any, volume: bool) -> Process:
    from ctv_torch.cli.shared.restoring import load_model, problem_of, restore
    from ctv_torch.cli.shared.stacks import Stack
    from ctv_torch.restore.deblur import Deblurring
    from ctv_torch.restore.kernels import blur_for, gaussian_kernel
    from ctv_torch.restore.priors import deblurring_task

    model = options.model and load_model(options.model, options.device, may_deblur=True)
    if model and model._needs_kernel and options.boundary not in (None, "unknown"):
        raise CommandError("a deblurrer assumes nothing outside the frame. Leave out --boundary")

    def process(picture: Any, work: Any) -> Any:
        stack = Stack(picture, options, 2 + volume if kernel is None else kernel.ndim - 1)
        values = (
            gaussian_kernel(options.gaussian, (stack.spacing or (1, 1))[-3:])[..., None] if kernel is None else kernel
        )
        values = values[None] if stack.dims == 4 else values  # Nothing is blurred in time.
        if values.shape[-1] not in (1, channels := picture.pixels.shape[-1]):
            raise ValueError(f"the image has {channels} channels, but {options.kernel} has {values.shape[-1]}")
        blur = blur_for(next(stack.views()), values, options.boundary or "unknown")
        if model:
            return restore(deblurring_task(model, blur), stack, work, options)
        return restore(Deblurring(*problem_of(stack, options), blur), stack, work, options)

    return process
