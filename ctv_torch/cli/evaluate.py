"""`ctv evaluate`: degrade clean images, and score models and norms on restoring them."""

import argparse
import statistics
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import ctv_torch as ctv
from ctv_torch.cli.shared import flags
from ctv_torch.cli.shared.paths import check_output, image_files
from ctv_torch.cli.shared.report import Report, write_csv
from ctv_torch.cli.shared.runtime import start_torch
from ctv_torch.cli.shared.terminal import CommandError

#: Takes the pixels and the noise level.
Method = Callable[[Any, float], Any]


def register(commands: Any) -> None:
    """Add the command to the parser."""
    parser = flags.command(
        commands,
        "evaluate",
        "score models and norms on a folder of clean images",
        "Add unclipped Gaussian noise to clean images and restore them.\n"
        "Print each method's mean PSNR and SSIM, of the clipped result, and its mean time.",
        "photos --model ctvnet2 --norm s1 channelwise --noise 15 25 50",
    )
    number, several = flags.non_negative, flags.SEVERAL
    parser.add_argument("folder", metavar="FOLDER", type=Path, help="a folder of clean images, or one file")
    parser.add_argument("--model", metavar="M", help="ctvnet2, ctvnet, or files from ctv train", **several)
    norms = "norms (default, without --model: s1 and the shipped models)"
    parser.add_argument("--norm", metavar="N", choices=flags.NORM_NAMES, help=norms, **several)
    parser.add_argument("--weight", metavar="W", type=number, help="for the norms (default: chosen per image)")
    parser.add_argument("--noise", metavar="S", type=number, help="with white as 255 (default: 25)", **several)
    blur = "blur with a Gaussian of this many pixels first, to score deblurring"
    parser.add_argument("--gaussian", metavar="SIGMA", type=number, default=0, help=blur)
    parser.add_argument("--csv", metavar="FILE", type=Path, help="write each image's figures to this table")
    parser.add_argument("--overwrite", action="store_true", help="replace the table if it exists")
    flags.add_pixel_limit(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace, report: Report) -> None:
    """Print a row for each noise level and method. A file that can't be used is reported, and the others count."""
    paths = image_files(options.folder, report.note)
    if options.csv:
        check_output(options.csv, options.overwrite)
    start_torch(options)
    with report.noting():
        rows = list(_scores(paths, options, report))
    groups: dict[tuple[float, str], list[dict[str, Any]]] = {}
    for row in rows:
        groups.setdefault((row["noise"], row["method"]), []).append(row)
    width = max(map(len, ["method", *(name for _, name in groups)]))
    if rows:
        report.say(f"{'method':<{width}} {'noise':>5} {'images':>6} {'PSNR':>9} {'SSIM':>7} {'time':>9}")
    for (level, name), group in groups.items():
        mean = {key: statistics.fmean(row[key] for row in group) for key in ("psnr", "ssim", "seconds")}
        figures = f"{mean['psnr']:6.2f} dB {mean['ssim']:7.4f} {1000 * mean['seconds']:6.0f} ms"
        report.result(
            f"{name:<{width}} {level:5g} {len(group):6} {figures}", method=name, noise=level, images=len(group), **mean
        )
    if options.csv and rows:
        write_csv(options.csv, rows, options.overwrite)


def _scores(paths: list[Path], options: argparse.Namespace, report: Report) -> Iterator[dict[str, Any]]:
    import numpy as np

    from ctv_torch.cli.shared.scores import LEAST_SIDE, psnr, ssim
    from ctv_torch.io.depth import converted
    from ctv_torch.io.photographs import read_photograph
    from ctv_torch.restore.kernels import gaussian_kernel

    kernels = [gaussian_kernel(options.gaussian)] if options.gaussian else []
    methods, least = _methods(options, kernels), max([LEAST_SIDE, *[2 * len(kernel) for kernel in kernels]])
    cold = set(methods)
    with report.progress(len(paths)) as show:
        for number, path in enumerate(paths):
            show(number, path.name)
            try:
                clean = converted(read_photograph(path, options.max_pixels), np.float32)
                if min(clean.shape[:2]) < least:
                    raise ctv.io.ImageFileError(f"{path}: the image is too small to score, which needs {least}x{least}")
            except ctv.io.ImageFileError as error:
                report.error(str(error), path)
                continue
            clean, blurred = _blurred(clean, *kernels) if kernels else (clean, clean)
            for level in dict.fromkeys(options.noise or [25]):
                noisy = blurred + np.random.default_rng(number).normal(0, level / 255, clean.shape).astype(np.float32)
                for name, method in methods.items():
                    if name in cold:  # The first call loads or compiles the kernels.
                        cold.remove(name)
                        method(noisy, level / 255)
                    started, result = time.perf_counter(), method(noisy, level / 255)
                    seconds, result = time.perf_counter() - started, result.clip(0, 1)
                    figures = {"psnr": psnr(result, clean), "ssim": ssim(result, clean), "seconds": seconds}
                    yield {"input": path, "method": name, "noise": level, **figures}


def _methods(options: argparse.Namespace, kernels: list[Any]) -> dict[str, Method]:
    from ctv_torch.cli.shared.restoring import load_model
    from ctv_torch.cli.shared.scores import on_device

    def with_norm(norm: str) -> Method:
        restore: Any = ctv.deblur if kernels else ctv.denoise
        return lambda pixels, _: on_device(restore, pixels, options.device, *kernels, weight=options.weight, norm=norm)

    def with_model(name: str) -> Method:
        model = load_model(name, options.device, may_deblur=True)
        if model._needs_kernel and not kernels:
            raise CommandError(f"{name}: --gaussian is needed for a model that deblurs")
        if kernels and not model._needs_kernel:
            return lambda pixels, sigma: on_device(
                ctv.deblur, pixels, options.device, *kernels, model=model, noise=sigma
            )
        return lambda pixels, sigma: on_device(model, pixels, options.device, *kernels, sigma)

    norms, models = options.norm or [], options.model or []
    if not norms and not models:
        norms, models = ["s1"], [] if kernels else ["ctvnet", "ctvnet2"]
    return {norm: with_norm(norm) for norm in norms} | {name: with_model(name) for name in models}


def _blurred(scene: Any, kernel: Any) -> tuple[Any, Any]:
    """The part of a scene whose blur needs nothing from outside, and that blur."""
    from scipy import signal

    margin, blurred = len(kernel) // 2, signal.fftconvolve(scene, kernel[..., None], "valid")
    return scene[margin:-margin, margin:-margin], blurred.astype(scene.dtype)
