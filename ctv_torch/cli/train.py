"""`ctv train`: train a model from a config."""

import argparse
import logging
import os
import warnings
from pathlib import Path
from typing import Any

from ctv_torch.cli.shared import flags
from ctv_torch.cli.shared.report import Report
from ctv_torch.cli.shared.runtime import start_torch
from ctv_torch.cli.shared.terminal import CommandError
from ctv_torch.inputs.text import read_text

_PACKAGE = Path(__file__).parents[1]
#: A wheel has the configs inside the package, and a checkout beside it.
_CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
#: Lightning's advice that doesn't apply: the batches are cheap, and its own calls are not the user's to change.
_NEEDLESS_ADVICE = "(?s).*(does not have many workers|treespec|smaller than the logging interval)"


def register(commands: Any) -> None:
    """Add the command to the parser."""
    parser = flags.command(
        commands,
        "train",
        "train a model",
        "Train a model. After an interruption, the same command resumes.\n"
        "Any key of the config can be set as --KEY VALUE, and --print_config lists them all.",
        "",
        "--config ctvnet --data.folder photos --trainer.max_steps 5000",
        "--config ctvnet --data.folder clean --data.noisy_folder noisy -o runs/camera",
    )
    shipped = ", ".join(_shipped())
    parser.add_argument("--config", default="quick", help=f"a YAML file, or one of {shipped} (default: quick)")
    parser.add_argument("-o", "--output", type=Path, help="the run's folder (default: runs/CONFIG)")
    parser.add_argument("--overwrite", action="store_true", help="replace the results of another run in that folder")
    parser.set_defaults(run=run, overrides=[])


def run(options: argparse.Namespace, report: Report) -> None:
    """Train, or go on training."""
    path = _shipped().get(options.config, Path(options.config))
    if not os.path.isfile(path):
        raise CommandError(f"{path}: there is no such config. The shipped ones are {', '.join(_shipped())}")
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", _NEEDLESS_ADVICE)
            warnings.simplefilter("ignore", DeprecationWarning)
            warnings.showwarning = lambda message, *place: report.note(str(message))  # type: ignore[assignment]
            _train(read_text(path), options.output or Path("runs", path.stem), options, report)
    except (ValueError, TypeError, FloatingPointError, ModuleNotFoundError) as error:
        raise CommandError(" ".join(str(error).split())) from error
    except OSError as error:
        raise CommandError(f"{error.filename}: {error.strerror}" if error.filename else str(error)) from error


def _train(text: str, folder: Path, options: argparse.Namespace, report: Report) -> None:
    from ctv_torch.training.checkpoints import Interrupted
    from ctv_torch.training.run import Run

    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    start_torch(options)
    overrides = [*_device_overrides(options.device), *["--trainer.enable_progress_bar=false"] * (not report.talks)]
    training = Run(text, options.config, [*overrides, *options.overrides], folder)
    if not training.trainer.is_global_zero:
        report.fall_silent()
    try:
        trained = training.train(options.overwrite, report.say)
    except Interrupted as interruption:
        report.say(f"Stopped at step {training.trainer.global_step}. The same command resumes.")
        report.status = 128 + interruption.number
    else:
        line = f"Wrote {training.model_file}" if trained else f"The run is finished: see {training.model_file}"
        report.result(line, outputs=[training.model_file], skipped=not trained)


def _device_overrides(device: str | None) -> list[str]:
    kind, _, number = (device or "").partition(":")
    return [f"--trainer.accelerator={kind}"] * bool(kind) + [f"--trainer.devices=[{number}]"] * bool(
        number and kind != "cpu"
    )


def _shipped() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_CONFIGS.glob("*.yaml"))}
