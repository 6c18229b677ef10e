"""`ctv denoise`: denoise image files."""

import argparse
from typing import Any

from ctv_torch.cli.shared import flags
from ctv_torch.cli.shared.files import Process, for_each_file
from ctv_torch.cli.shared.report import Report


def register(commands: Any) -> None:
    """Add the command to the parser."""
    parser = flags.command(
        commands,
        "denoise",
        "remove noise",
        "Denoise images, stacks and volumes of any size. Bit depth, transparency and metadata are kept.",
        "noisy.png -o clean.png",
        "photos -o denoised --model ctvnet2 --skip-existing",
        "scan.tif -o smooth.tif --weight 0.1 --max-memory 2G",
    )
    flags.add_files(parser)
    flags.add_strength(parser, "ctvnet2, ctvnet, or a file from ctv train")
    flags.add_stack(parser)
    parser.set_defaults(run=run)


def run(options: argparse.Namespace, report: Report) -> None:
    """Denoise each file."""
    flags.check_strength(options)
    for_each_file(options, report, lambda: _prepare(options))


def _prepare(options: argparse.Namespace) -> Process:
    from ctv_torch.cli.shared.restoring import load_model, problem_of, restore
    from ctv_torch.cli.shared.stacks import Stack
    from ctv_torch.restore.denoise import Denoising

    if options.model:
        inference = load_model(options.model, options.device)._task()
        return lambda picture, work: restore(inference, Stack(picture, options, 2), work, options)

    def process(picture: Any, work: Any) -> Any:
        stack = Stack(picture, options)
        return restore(Denoising(*problem_of(stack, options)), stack, work, options)

    return process
