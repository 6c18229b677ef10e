"""`ctv inpaint`: fill in what a mask marks as missing."""

import argparse
from pathlib import Path
from typing import Any

import ctv_torch as ctv
from ctv_torch.cli.shared import flags
from ctv_torch.cli.shared.files import Outcome, Process, for_each_file
from ctv_torch.cli.shared.report import Report
from ctv_torch.cli.shared.terminal import CommandError


def register(commands: Any) -> None:
    """Add the command to the parser."""
    parser = flags.command(
        commands,
        "inpaint",
        "fill in scratches, text and dead pixels",
        "Fill in the pixels where a mask is white.",
        "scratched.png -o whole.png --mask scratches.png",
        "frames -o mended --mask dead-pixels.png --weight 0.05",
        "speckled.png -o whole.png --mask specks.png --model ctvnet2",
    )
    flags.add_files(parser)
    parser.add_argument("--mask", metavar="FILE", type=Path, required=True, help="white where data is missing")
    flags.add_weight(parser, "denoises the known pixels too, with white as 1 (default: 0, which keeps them)", 0.0)
    flags.add_parts(parser)
    words = "ctvnet2 or another denoiser as the prior, in place of a weight and norm"
    parser.add_argument("--model", metavar="M", help=words)
    words = "with --model: the noise to remove from the known pixels too, as in ctv denoise (default: they are kept)"
    parser.add_argument("--noise", metavar="S", type=flags.non_negative, help=words)
    flags.add_stack(parser)
    flags.add_dtype(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace, report: Report) -> None:
    """Inpaint each file."""
    if options.model is None and options.noise is not None:
        raise CommandError("--noise is for a model. Pass --model too, or --weight")
    flags.check_model(options, options.weight or None, "--noise")
    missing = _read_mask(options.mask, options.max_pixels)
    if not missing.any():
        report.note(f"{options.mask}: the mask has no white pixels, so nothing is filled in")
    for_each_file(options, report, lambda: _prepare(options, missing), fills_gaps=True)


def _read_mask(path: Path, max_pixels: float) -> Any:
    """`(..., H, W, 1)`: where some channel is more than half white, or is one in a mask of zeros and ones."""
    import numpy as np

    from ctv_torch.io import ImageFileError, read
    from ctv_torch.io.depth import converted, is_wide_integer
    from ctv_torch.io.fitting import grey_or_rgb

    try:
        picture = read(path, max_pixels=max_pixels)
    except ImageFileError as error:
        raise CommandError(str(error)) from error
    values = grey_or_rgb(picture).real.max(-1)
    if values.dtype.kind == "f":
        missing = values > 0.5
    elif values.max() == 1 or is_wide_integer(values.dtype):
        missing = values > 0
    else:
        missing = values > min(np.iinfo(values.dtype).max, max(255, int(values.max()))) // 2
    missing &= picture.alpha is None or converted(picture.alpha, np.float32) > 0.5
    if missing.all():
        raise CommandError(f"{path}: the mask is white everywhere, but must be white only where data is missing")
    return missing[..., None]


def _prepare(options: argparse.Namespace, missing: Any) -> Process:
    import numpy as np

    from ctv_torch.cli.shared import parts
    from ctv_torch.cli.shared.gaps import gaps_of
    from ctv_torch.cli.shared.output import Output
    from ctv_torch.cli.shared.restoring import load_model, noise_level
    from ctv_torch.cli.shared.stacks import Stack

    model = options.model and load_model(options.model, options.device).requires_grad_(False)

    def process(picture: Any, work: Any) -> Outcome:
        shape, norm = picture.pixels.shape, options.norm or "s1"
        if missing.shape[:-1] not in (shape[-3:-1], shape[:-1]):
            given, needed = ("x".join(map(str, sizes[-2::-1])) for sizes in (missing.shape, shape))
            raise ValueError(f"the image is {needed}, but the mask {options.mask} is {given}")
        stack, gaps = Stack(picture, options, 2 if model else None), gaps_of(picture, options.device)
        output = Output(stack, work, options.dtype, gaps)
        settings: dict[str, Any]
        if model:
            settings = {"model": model, "noise": noise_level(picture, options.noise)}
            method, facts = options.model, settings | {"model": options.model}
        else:
            settings = {**parts.arguments(stack, options), "tol": options.tol or 1e-3}
            method, facts = (
                f"{parts.words(options)}, weight {options.weight:.3g}",
                {"norm": norm, "weight": options.weight},
            )
        masks = stack.views(np.broadcast_to(missing.astype(np.uint8), (*shape[:-1], 1)))
        for (source, target), mask in zip(output.samples(), masks, strict=True):
            batch, wanted = source.load(), mask.load() > 0
            found = gaps.find(batch)  # The file's other gaps are no data either, and stay.
            filled = ctv.inpaint(batch, wanted if found is None else wanted | found, options.weight, **settings)
            output.put(source, target, filled if found is None else filled.where(wanted | ~found, batch))
        words = f"{method}, {100 * missing.mean():.3g}% filled in{stack.words()}"
        return Outcome([output.picture()], words, facts | stack.grid())

    return process
