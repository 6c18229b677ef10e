"""`ctv compare`: a labelled sheet of an image, denoised with several norms and weights."""

import argparse
import os
import warnings
from pathlib import Path
from typing import Any

import ctv_torch as ctv
from ctv_torch.cli.shared import flags
from ctv_torch.cli.shared.files import Outcome, Process, for_each_file
from ctv_torch.cli.shared.paths import check_output, image_files
from ctv_torch.cli.shared.report import Report, write_csv
from ctv_torch.cli.shared.terminal import CommandError

_NORMS = ("channelwise", "l221", "linf11", "s1")
_COLUMNS = 6


def register(commands: Any) -> None:
    """Add the command to the parser."""
    parser = flags.command(
        commands,
        "compare",
        "show norms or weights side by side",
        "Denoise an image with each norm at each weight, and write a labelled sheet with a detail enlarged.",
        "noisy.png -o norms.png",
        "noisy.png -o weights.png --weight 0.05 0.1 0.2 --reference clean.png",
    )
    flags.add_files(parser, "png")
    norms = f"default: {' '.join(_NORMS)}, or s1 for several weights"
    parser.add_argument("--norm", metavar="N", choices=flags.NORM_NAMES, help=norms, **flags.SEVERAL)
    weights = "with white as 1 (default: chosen from the noise, for each norm)"
    parser.add_argument("--weight", metavar="W", type=flags.non_negative, help=weights, **flags.SEVERAL)
    reference = "the clean image, or a folder of them under the inputs' names, for PSNR and SSIM"
    parser.add_argument("--reference", metavar="FILE", type=Path, help=reference)
    detail = "the square to enlarge, in pixels (default: the one with the most edges)"
    parser.add_argument("--crop", metavar=("LEFT", "TOP", "SIDE"), type=flags.index, nargs=3, help=detail)
    parser.add_argument("--csv", metavar="FILE", type=Path, help="write each panel's figures to this table")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace, report: Report) -> None:
    """Write a sheet for each file."""
    rows: list[dict[str, Any]] = []
    if options.csv:
        check_output(options.csv, options.overwrite)
    for_each_file(options, report, lambda: _prepare(options, report, rows), sheet=True)
    if options.csv and rows:
        write_csv(options.csv, rows, options.overwrite)


def _prepare(options: argparse.Namespace, report: Report, table: list[dict[str, Any]]) -> Process:
    from ctv_torch.cli.shared import scores, sheet
    from ctv_torch.io import Picture

    weights = list(dict.fromkeys(options.weight or [None]))
    norms = list(dict.fromkeys(options.norm or (_NORMS if len(weights) == 1 else ["s1"])))

    def process(picture: Picture, work: Any) -> Outcome:
        noisy, clean = _page(picture), _reference(options, work.job.source)
        if clean is not None and (clean.shape != noisy.shape or min(clean.shape[:2]) < scores.LEAST_SIDE):
            sizes = ("x".join(map(str, (x.shape[1], x.shape[0], x.shape[2]))) for x in (noisy, clean))
            raise ValueError(
                "the image is {} and its reference {}, but both must be one size, of 11x11 or more".format(*sizes)
            )
        (low, high), detail = _shown_range(noisy if clean is None else clean), _detail(options.crop, noisy)
        black, white = (0, 1) if low >= 0 and high <= 1 else (low, high)
        figures: list[dict[str, Any]] = []

        def drawn(title: str, image: Any) -> Any:
            return sheet.panel(title, (image[..., : 3 if image.shape[2] > 2 else 1] - low) / (high - low), detail)

        def panel(title: str, image: Any, **facts: Any) -> Any:
            if clean is not None:
                pair = [((x - black) / (white - black)).clip(0, 1) for x in (image, clean)]
                facts |= {"psnr": scores.psnr(*pair), "ssim": scores.ssim(*pair)}
                title += f"\n{facts['psnr']:.2f} dB, SSIM {facts['ssim']:.3f}"
            figures.append(facts)
            if facts["norm"] or clean is not None:
                report.say(f"{work.job.source}: " + title.replace("\n", ", "))
            return drawn(title, image)

        def restored(norm: str, weight: float | None) -> Any:
            weight = float(ctv.choose_weight(noisy, norm=norm, channel_axis=-1)) if weight is None else weight
            image = scores.on_device(ctv.denoise, noisy, options.device, weight, norm=norm, channel_axis=1)
            work.advance(1 / len(norms) / len(weights))
            return panel(f"{norm}, weight {weight:.3g}", image, norm=norm, weight=weight)

        given = [] if clean is None else [drawn("reference\n ", clean)]  # A blank line stands in for the scores.
        given.append(panel("input", noisy, norm=None, weight=None))
        results = [[restored(norm, weight) for weight in weights] for norm in norms]
        if len(norms) > 1 and len(weights) > 1:
            rows = [given, *results]
        else:
            panels = given + [x for row in results for x in row]
            rows = [panels[first : first + _COLUMNS] for first in range(0, len(panels), _COLUMNS)]
        table.extend({"input": work.job.source, **facts} for facts in figures)
        return Outcome([Picture(sheet.sheet(rows))], f"{len(figures) - 1} results", {"panels": figures})

    return process


def _page(picture: Any) -> Any:
    """The picture, or the middle page of a stack, as floats `(H, W, C)`."""
    import numpy as np

    from ctv_torch.io.depth import converted, is_wide_integer
    from ctv_torch.io.fitting import grey_or_rgb

    pixels = grey_or_rgb(picture)
    if pixels.dtype.kind == "c" or is_wide_integer(pixels.dtype):
        raise TypeError(f"the file holds {pixels.dtype}, but floats or integers of up to 16 bits are needed")
    if pixels.ndim > 3 or picture.others:
        warnings.warn("only one of the file's images is compared", stacklevel=1)
    page = converted(pixels[tuple(size // 2 for size in pixels.shape[:-3])], np.float32)
    if not np.isfinite(page).all():
        raise ValueError("an image contains NaN or infinite values")
    return page


def _reference(options: argparse.Namespace, source: Path) -> Any:
    from ctv_torch.io import read

    if options.reference is None:
        return None
    files = image_files(options.reference, lambda note: None)
    if os.path.isdir(options.reference):
        files = [x for x in files if x.name == source.name] or [x for x in files if x.stem == source.stem]
    if not files:
        raise CommandError(f"{source}: {options.reference} has no image of this name")
    return _page(read(files[0], max_pixels=options.max_pixels))


def _shown_range(image: Any) -> tuple[float, float]:
    """Zero to one, unless the values lie far outside that or fill little of it, as a microscope's do."""
    low, high = float(image.min()), float(image.max())
    return (0, 1) if low == high or (low > -1 and high < 2 and high - low > 0.25) else (low, high)


def _detail(crop: list[int] | None, image: Any) -> tuple[slice, slice]:
    from ctv_torch.cli.shared.sheet import busiest_detail

    if crop is None:
        return busiest_detail(image)
    (left, top, side), (height, width) = crop, image.shape[:2]
    if not side or left + side > width or top + side > height:
        raise ValueError(f"--crop {left} {top} {side} doesn't lie within the image, which is {width}x{height}")
    return slice(top, top + side), slice(left, left + side)
