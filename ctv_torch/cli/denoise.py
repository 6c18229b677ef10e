"""`ctv denoise`: denoise image files."""

import argparse
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import ctv_torch as ctv
from ctv_torch.cli.terminal import CommandError, non_negative, report_error, report_note, say
from ctv_torch.norms.names import ALIASES, NORMS


def register(commands: Any) -> None:
    """Add the command to the parser."""
    parser = commands.add_parser(
        "denoise",
        help="denoise PNG and JPEG files",
        description="Denoise PNG and JPEG files. Bit depth, transparency, colour profile and EXIF data are kept.",
        epilog="example:\n  ctv denoise noisy.png -o clean.png\n  ctv denoise photos -o denoised --model ctvnet",
    )
    parser.add_argument("inputs", metavar="INPUT", type=Path, nargs="+", help="image files, or folders of them")
    parser.add_argument("-o", "--output", required=True, help="a file, or a folder if there are several inputs")
    automatic = "with white as 1 (default: chosen from the noise in each file)"
    parser.add_argument("--weight", metavar="W", type=non_negative, help=f"larger is smoother, {automatic}")
    names = (*NORMS, *ALIASES)
    parser.add_argument("--norm", metavar="N", choices=names, help=f"{', '.join(names)} (default: s1)")
    parser.add_argument("--model", metavar="M", help="ctvnet, or a file from ctv train, in place of a weight and norm")
    parser.add_argument("--sigma", metavar="S", type=non_negative, help=f"the noise level for a model, {automatic}")
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    """Denoise each file. One that fails is reported, and the others are still done."""
    if options.model is None and options.sigma is not None:
        raise CommandError("--sigma is the noise level for a model. Pass --model too, or --weight")
    if options.model is not None and (options.weight is not None or options.norm):
        raise CommandError("a model has its own weight and norm. Pass --sigma to set its strength")
    from ctv_torch.cli.models import load_denoiser
    from ctv_torch.cli.paths import pair_up
    from ctv_torch.io.picture import ImageFileError

    status, model = 0, None if options.model is None else load_denoiser(options.model)
    for source, target in pair_up(options.inputs, options.output):
        try:
            _denoise_file(source, target, model, options)
        except (CommandError, ImageFileError, MemoryError) as error:
            report_error(f"{source}: there is not enough memory" if isinstance(error, MemoryError) else str(error))
            status = 1
    return status


def _denoise_file(source: Path, target: Path, model: Any, options: argparse.Namespace) -> None:
    from ctv_torch.cli.paths import check_output, make_folder_for
    from ctv_torch.io.read import read
    from ctv_torch.io.write import write

    check_output(target, options.overwrite)
    picture = read(source)
    make_folder_for(target)
    started = time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ctv.ConvergenceWarning)
        pixels, method = _denoise(picture.pixels, model, options)
    seconds = time.perf_counter() - started
    notes = write(target, replace(picture, pixels=pixels), overwrite=options.overwrite)
    say(f"{source} -> {target} ({method}, {seconds:.2f} s)")
    for note in (*(str(warning.message) for warning in caught), *notes):
        report_note(f"{target}: {note}")


def _denoise(pixels: Any, model: Any, options: argparse.Namespace) -> tuple[Any, str]:
    """The result, and words for how it was made."""
    from ctv_torch.cli.models import apply_model

    if model is not None:
        sigma = float(ctv.estimate_noise(pixels, channel_axis=-1)) if options.sigma is None else options.sigma
        return apply_model(model, pixels, sigma), f"{options.model}, sigma {sigma:.3g}"
    settings: dict[str, Any] = {"norm": options.norm or "s1", "channel_axis": -1}
    weight = float(ctv.choose_weight(pixels, **settings)) if options.weight is None else options.weight
    return ctv.denoise(pixels, weight, **settings), f"{settings['norm']}, weight {weight:.3g}"
