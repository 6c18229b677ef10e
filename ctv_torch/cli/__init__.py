"""The `ctv` command. Each subcommand imports PyTorch only when it runs, so that help and errors come at once."""

import signal
import sys
from collections.abc import Sequence

from ctv_torch import __version__
from ctv_torch.cli import benchmark, compare, deblur, decompose, demo, denoise, evaluate, flow, inpaint, train
from ctv_torch.cli.shared.report import Report
from ctv_torch.cli.shared.terminal import CommandError, Parser

COMMANDS = (demo, denoise, deblur, inpaint, decompose, flow, compare, train, evaluate, benchmark)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    parser = Parser(
        prog="ctv",
        description="Restore images with collaborative total variation.",
        epilog="example:\n  ctv demo\n  ctv denoise noisy.png -o clean.png\n  ctv denoise --help",
    )
    parser.add_argument("--version", action="version", version=f"ctv {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command", required=True)
    for command in COMMANDS:
        command.register(commands)
    options, rest = parser.parse_known_args(arguments)
    if rest and "overrides" not in options:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    options.overrides = rest
    report = Report(options.command, quiet=options.quiet, as_json=options.json)
    try:
        options.run(options, report)
    except CommandError as error:
        report.error(str(error))
    except KeyboardInterrupt:
        print("ctv: interrupted", file=sys.stderr)
        report.status = 128 + signal.SIGINT
    return report.close()
