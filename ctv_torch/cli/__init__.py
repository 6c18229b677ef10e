"""The `ctv` command. Each subcommand imports PyTorch only when it runs, so that help and errors come at once."""

import signal
import sys
from collections.abc import Sequence

from ctv_torch import __version__
from ctv_torch.cli import demo, denoise, evaluate, train
from ctv_torch.cli.terminal import CommandError, Parser, report_error

COMMANDS = (demo, denoise, train, evaluate)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    parser = Parser(prog="ctv", description="Restore images with collaborative total variation.")
    parser.add_argument("--version", action="version", version=f"ctv {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in COMMANDS:
        command.register(commands)
    options, rest = parser.parse_known_args(arguments)
    if rest and "overrides" not in options:
        parser.error(f"unrecognized arguments: {' '.join(rest)}")
    options.overrides = rest
    try:
        return options.run(options)
    except CommandError as error:
        report_error(str(error))
        return 1
    except KeyboardInterrupt:
        print("ctv: interrupted", file=sys.stderr)
        return 128 + signal.SIGINT
