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
        epilog="example:\n  ctv denoise noisy.png -o clean.png",
    )
    parser.add_argument("inputs", metavar="INPUT", type=Path, nargs="+", help="image files, or folders of them")
    parser.add_argument("-o", "--output", required=True, help="a file, or a folder if there are several inputs")
    parser.add_argument(
        "--weight",
        metavar="W",
        type=non_negative,
        help="larger is smoother, with white as 1 (default: chosen from the noise in each file)",
    )
    names = (*NORMS, *ALIASES)
    parser.add_argument("--norm", metavar="N", choices=names, default="s1", help=f"{', '.join(names)} (default: s1)")
    parser.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    """Denoise each file. One that fails is reported, and the others are still done."""
    from ctv_torch.cli.paths import pair_up
    from ctv_torch.io.picture import ImageFileError

    status = 0
    for source, target in pair_up(options.inputs, options.output):
        try:
            _denoise_file(source, target, options)
        except (CommandError, ImageFileError, MemoryError) as error:
            report_error(f"{source}: there is not enough memory" if isinstance(error, MemoryError) else str(error))
            status = 1
    return status


def _denoise_file(source: Path, target: Path, options: argparse.Namespace) -> None:
    from ctv_torch.cli.paths import check_output, make_folder_for
    from ctv_torch.io.read import read
    from ctv_torch.io.write import write

    check_output(target, options.overwrite)
    picture = read(source)
    make_folder_for(target)
    denoise, started = ctv.denoise, time.perf_counter()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ctv.ConvergenceWarning)
        settings: dict[str, Any] = {"norm": options.norm, "channel_axis": -1}
        weight = float(ctv.choose_weight(picture.pixels, **settings)) if options.weight is None else options.weight
        pixels = denoise(picture.pixels, weight, **settings)
    seconds = time.perf_counter() - started
    notes = write(target, replace(picture, pixels=pixels), overwrite=options.overwrite)
    say(f"{source} -> {target} ({options.norm}, weight {weight:.3g}, {seconds:.2f} s)")
    for note in (*(str(warning.message) for warning in caught), *notes):
        report_note(f"{target}: {note}")
