"""`ctv decompose`: split images into cartoon and texture."""

import argparse
import warnings
from dataclasses import replace
from typing import Any

import ctv_torch as ctv
from ctv_torch.cli.shared import flags
from ctv_torch.cli.shared.files import Outcome, Process, for_each_file
from ctv_torch.cli.shared.report import Report
from ctv_torch.cli.shared.terminal import CommandError

#: Each model's default weight.
_WEIGHTS = {"a2bc": 0.1, "rof": 0.1, "osv": 0.3, "tv-l1": 1.0}


def register(commands: Any) -> None:
    """Add the command to the parser."""
    parser = flags.command(
        commands,
        "decompose",
        "split cartoon from texture",
        "Write OUTPUT-cartoon, OUTPUT-texture and, with a2bc, OUTPUT-residual.\n"
        "The last two are signed: floats with white as 1 in TIFF and .npy files, and around mid-grey in others.",
        "fabric.png -o parts/fabric.png",
        "photos -o parts --model tv-l1 --weight 2 --format tif",
    )
    flags.add_files(parser)
    parser.add_argument(
        "--model", metavar="M", choices=_WEIGHTS, default="a2bc", help=f"{', '.join(_WEIGHTS)} (default: a2bc)"
    )
    defaults = ", ".join(f"{weight:g} for {model}" for model, weight in _WEIGHTS.items())
    flags.add_weight(parser, f"larger moves more into the texture (default: {defaults})")
    residual = "in a2bc, larger moves more into the residual (default: a tenth of the weight)"
    parser.add_argument("--residual-weight", metavar="W", type=flags.positive, help=residual)
    flags.add_stack(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace, report: Report) -> None:
    """Decompose each file."""
    if options.residual_weight and options.model != "a2bc":
        raise CommandError("--residual-weight is only for --model a2bc")
    parts = ("-cartoon", "-texture", "-residual")[: 3 if options.model == "a2bc" else 2]
    for_each_file(options, report, lambda: _prepare(options), parts)


def _prepare(options: argparse.Namespace) -> Process:
    import numpy as np

    from ctv_torch.cli.shared.gaps import around_gaps, gaps_of
    from ctv_torch.cli.shared.stacks import Stack

    facts = {"model": options.model, "norm": options.norm or "s1", "residual_weight": options.residual_weight}
    facts["weight"] = _WEIGHTS[options.model] if options.weight is None else options.weight

    def process(picture: Any, work: Any) -> Outcome:
        stack, cartoon = Stack(picture, options), np.empty_like(picture.pixels, subok=False)
        signed = [np.empty(cartoon.shape, np.result_type(cartoon, np.float32)) for _ in work.job.targets[1:]]
        gaps, settings = gaps_of(picture, options.device), {**facts, "tol": options.tol or 1e-3, **stack.grid()}
        for view, *outs in zip(stack.views(), *map(stack.views, [cartoon, *signed]), strict=True):
            parts = around_gaps(lambda x: list(ctv.decompose(x, **settings)), view.load(), gaps)
            for out, part in zip(outs, parts, strict=False):
                out.pixels[...] = out.stored(part)
            work.advance(1 / stack.count)
        pictures = [replace(picture, pixels=cartoon), *(_signed(picture, part, work.job.targets[0]) for part in signed)]
        words = f"{options.model}, {facts['norm']}, weight {facts['weight']:.3g}{stack.words()}"
        return Outcome(pictures, words, facts | stack.grid())

    return process


def _signed(picture: Any, values: Any, target: Any) -> Any:
    """A picture of values around zero, in the form that the target's format can hold."""
    from ctv_torch.io.depth import converted
    from ctv_torch.io.formats import format_for

    if "any-dtype" in format_for(target).holds:
        return replace(picture, pixels=values, white=None)
    if abs(values).max() > 0.5:
        warnings.warn("the texture reaches beyond black or white, and was clipped. A .tif file holds it", stacklevel=1)
    return replace(picture, pixels=converted(values + 0.5, picture.pixels.dtype), white=None)
