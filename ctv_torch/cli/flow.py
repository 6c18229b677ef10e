"""`ctv flow`: diffuse or sharpen images."""

import argparse
from typing import Any

import ctv_torch as ctv
from ctv_torch.cli.shared import flags
from ctv_torch.cli.shared.files import Outcome, Process, for_each_file
from ctv_torch.cli.shared.report import Report

MODELS = ("tschumperle-deriche", "sapiro-ringach", "blomgren-chan", "beltrami", "phi", "shock")
PHI = ("hebert-leahy", "total-variation", "perona-malik", "geman-mcclure", "green")
_SETTINGS = ("model", "steps", "threshold", "phi", "shock", "attachment", "preserve_norm")


def register(commands: Any) -> None:
    """Add the command to the parser."""
    parser = flags.command(
        commands,
        "flow",
        "smooth along edges, or sharpen them",
        "Follow a colour diffusion or the shock filter. Each page of a stack is taken alone.",
        "noisy.png -o smooth.png --steps 20",
        "soft.png -o crisp.png --model shock",
    )
    flags.add_files(parser)
    for name, choices, words in (("--model", MODELS, ""), ("--phi", PHI, "for the model phi: ")):
        words += f"{', '.join(choices)} (default: {choices[0]})"
        parser.add_argument(name, metavar=name[2].upper(), choices=choices, default=choices[0], help=words)
    steps = "more are smoother (default: 10, whose length follows the noise)"
    parser.add_argument("--steps", metavar="N", type=flags.index, default=10, help=steps)
    edge = "the change per pixel that counts as an edge, with white as 1 (default: chosen from the noise)"
    parser.add_argument("--threshold", metavar="T", type=flags.positive, help=edge)
    for name, words in (("--shock", "edges are sharpened"), ("--attachment", "the image pulls back")):
        parser.add_argument(
            name, metavar="S", type=flags.non_negative, default=0.0, help=f"how strongly {words} (default: 0)"
        )
    parser.add_argument("--preserve-norm", action="store_true", help="keep each pixel's brightness")
    flags.add_dtype(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace, report: Report) -> None:
    """Evolve each file."""
    for_each_file(options, report, lambda: _prepare(options))


def _prepare(options: argparse.Namespace) -> Process:
    from ctv_torch.cli.shared.gaps import around_gaps, gaps_of
    from ctv_torch.cli.shared.output import Output
    from ctv_torch.cli.shared.stacks import Stack

    settings = {name: getattr(options, name) for name in _SETTINGS}

    def process(picture: Any, work: Any) -> Outcome:
        gaps = gaps_of(picture, options.device)
        output = Output(Stack(picture, options, 2), work, options.dtype, gaps)
        for source, target in output.samples():
            output.put(source, target, around_gaps(lambda x: [ctv.flows.evolve(x, **settings)], source.load(), gaps)[0])
        return Outcome([output.picture()], f"{options.model}, {options.steps} steps", settings)

    return process
