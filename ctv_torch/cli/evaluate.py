"""`ctv evaluate`: degrade clean images, and score models and norms on restoring them."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ctv_torch as ctv
from ctv_torch.cli.terminal import CommandError, non_negative, report_error, say
from ctv_torch.norms.names import ALIASES, NORMS

#: SSIM needs this many pixels along each axis.
_LEAST_SIDE = 11


def register(commands: Any) -> None:
    """Add the command to the parser."""
    parser = commands.add_parser(
        "evaluate",
        help="score models and norms on a folder of clean images",
        description=(
            "Add unclipped Gaussian noise to clean images and restore them.\n"
            "Print each method's mean PSNR and SSIM, of the clipped result, and its mean time."
        ),
        epilog="example:\n  ctv evaluate photos --model ctvnet --norm s1 channelwise --noise 15 25 50",
    )
    several: dict[str, Any] = {"nargs": "+", "action": "extend"}
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="a folder of clean images, or one file")
    parser.add_argument("--model", metavar="M", help="ctvnet, or files from ctv train", **several)
    norms = "norms (default, without --model: s1 and the model ctvnet)"
    parser.add_argument("--norm", metavar="N", choices=(*NORMS, *ALIASES), help=norms, **several)
    parser.add_argument("--weight", metavar="W", type=non_negative, help="for the norms (default: chosen per image)")
    parser.add_argument("--noise", metavar="S", type=non_negative, help="with white as 255 (default: 25)", **several)
    blur = "blur with a Gaussian of this many pixels first, to score deblurring"
    parser.add_argument("--gaussian", metavar="SIGMA", type=non_negative, default=0, help=blur)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    """Print a row for each noise level and method. A file that can't be used is reported, and the others count."""
    import numpy as np
    from skimage.util import img_as_float32

    from ctv_torch.cli.paths import image_files
    from ctv_torch.io.picture import ImageFileError
    from ctv_torch.io.read import read
    from ctv_torch.restore.kernels import gaussian_kernel

    paths, status = image_files(options.folder), 0
    kernels = [gaussian_kernel(options.gaussian)] if options.gaussian else []
    methods, least = _methods(options, kernels), max([_LEAST_SIDE, *[2 * len(kernel) for kernel in kernels]])
    scores: dict[tuple[float, str], list[tuple[float, ...]]] = {}
    for number, path in enumerate(paths):
        try:
            clean = img_as_float32(read(path).grey_or_rgb())
            if min(clean.shape[:2]) < least:
                raise ImageFileError(f"{path}: the image is too small to score, which needs {least}x{least}")
        except ImageFileError as error:
            report_error(str(error))
            status = 1
            continue
        clean, blurred = _blurred(clean, *kernels) if kernels else (clean, clean)
        for level in dict.fromkeys(options.noise or [25]):
            noisy = blurred + np.random.default_rng(number).normal(0, level / 255, clean.shape).astype(np.float32)
            for name, method in methods.items():
                if (level, name) not in scores:
                    method(noisy, level / 255)  # The first call loads or compiles the kernels.
                started, result = time.perf_counter(), method(noisy, level / 255)
                seconds = time.perf_counter() - started
                scores.setdefault((level, name), []).append((*_quality(result.clip(0, 1), clean), seconds))
    width = max(map(len, ["method", *methods]))
    if scores:
        say(f"{'method':<{width}} {'noise':>5} {'images':>6} {'PSNR':>9} {'SSIM':>7} {'time':>9}")
    for (level, name), rows in scores.items():
        psnr, ssim, seconds = np.mean(rows, 0)
        say(f"{name:<{width}} {level:5g} {len(rows):6} {psnr:6.2f} dB {ssim:7.4f} {1000 * seconds:6.0f} ms")
    return status


def _methods(options: argparse.Namespace, kernels: list[Any]) -> dict[str, Callable[[Any, float], Any]]:
    """Each takes the pixels and the noise level."""
    from ctv_torch.cli.models import apply_model, load_model

    def with_norm(norm: str) -> Callable[[Any, float], Any]:
        restore: Any = ctv.deblur if kernels else ctv.denoise
        return lambda pixels, sigma: restore(pixels, *kernels, weight=options.weight, norm=norm, channel_axis=-1)

    def with_model(name: str) -> Callable[[Any, float], Any]:
        model = load_model(name)
        if isinstance(model, ctv.models.UnrolledDeblurrer) != bool(kernels):
            raise CommandError(f"{name}: --gaussian is needed for a model that deblurs, and only for one")
        return lambda pixels, sigma: apply_model(model, pixels, *kernels, sigma)

    norms, models = options.norm or [], options.model or []
    if not norms and not models:
        norms, models = ["s1"], [] if kernels else ["ctvnet"]
    return {norm: with_norm(norm) for norm in norms} | {name: with_model(name) for name in models}


def _blurred(scene: Any, kernel: Any) -> tuple[Any, Any]:
    """The part of a scene whose blur needs nothing from outside, and that blur."""
    from scipy import signal

    margin = len(kernel) // 2
    return scene[margin:-margin, margin:-margin], signal.fftconvolve(scene, kernel[..., None], "valid").astype(
        scene.dtype
    )


def _quality(image: Any, clean: Any) -> tuple[float, float]:
    import numpy as np
    from skimage.metrics import structural_similarity

    window = {"gaussian_weights": True, "use_sample_covariance": False}
    psnr = -10 * np.log10(max(np.mean((image - clean) ** 2, dtype=np.float64), 1e-10))
    return psnr, structural_similarity(image, clean, data_range=1, channel_axis=-1, **window)
