"""One run of `ctv train`: a config and a folder for its results, under `LightningCLI`."""

import argparse
import itertools
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from lightning.pytorch import Trainer
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from ctv_torch.inputs.checks import check_count
from ctv_torch.inputs.files import writing
from ctv_torch.models.store import save
from ctv_torch.training.checkpoints import AtomicCheckpointIO, Keeper, read_checkpoint
from ctv_torch.training.data import ImageDataModule
from ctv_torch.training.module import RestorationModule
from ctv_torch.training.reports import Pictures, StepBar

_TRAINER = {
    "max_steps": 1000,
    "val_check_interval": 500,
    "check_val_every_n_epoch": None,
    "gradient_clip_val": 0.3,
    "num_sanity_val_steps": 0,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "use_distributed_sampler": False,
    "log_every_n_steps": 10,
}


class Run(LightningCLI):
    """Parses the YAML `text`, which errors call `source`, and then the `overrides` from the command line."""

    def __init__(self, text: str, source: str, overrides: Sequence[str], folder: Path) -> None:
        self._text, self._source, self._folder = text, source, folder
        self.checkpoint, self.model_file = folder / "last.ckpt", folder / "model.safetensors"
        super().__init__(
            RestorationModule,
            ImageDataModule,
            save_config_callback=None,
            trainer_defaults=_TRAINER,
            seed_everything_default=0,
            parser_kwargs={"prog": "ctv train", "exit_on_error": False, "allow_abbrev": False},
            args=list(overrides),
            run=False,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--checkpoint_steps", type=int, default=100, help="The steps between two checkpoints.")

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        source = self._source
        if not self._text.strip():
            raise ValueError(f"{source}: the config is empty.")
        try:
            config = parser.parse_string(self._text)
            source = "the command line"
            self.config = parser.parse_args(args, namespace=config)
        except (argparse.ArgumentError, TypeError) as error:
            raise ValueError(f"{source}: {' '.join(str(error).split())}") from error

    def instantiate_trainer(self, **options: Any) -> Trainer:
        given = self.config_init.trainer
        if self.config.trainer.max_steps < 1:
            raise ValueError("trainer.max_steps must be at least 1: a run is counted in steps, not in epochs.")
        if isinstance(given.val_check_interval, int):  # A run that is shorter is still validated, at its end.
            options["val_check_interval"] = min(given.val_check_interval, given.max_steps)
        plugins, callbacks = (x if isinstance(x, list) else [x] if x else [] for x in (given.plugins, given.callbacks))
        period = check_count("checkpoint_steps", self.config.checkpoint_steps, minimum=1)
        self._keeper = Keeper(self.checkpoint, period)
        needs_bar = given.enable_progress_bar is not False and not any(isinstance(x, ProgressBar) for x in callbacks)
        options["callbacks"] = [*callbacks, self._keeper, Pictures(self._folder / "pictures"), *[StepBar()] * needs_bar]
        options |= {"default_root_dir": self._folder, "plugins": [*plugins, AtomicCheckpointIO()]}
        options["logger"] = CSVLogger(self._folder, "logs") if given.logger in (None, True) else given.logger
        try:
            return super().instantiate_trainer(**options)
        except MisconfigurationException as error:
            raise ValueError(" ".join(str(error).split())) from error

    def train(self, overwrite: bool, tell: Callable[[str], None]) -> bool:
        """Train, from the checkpoint if there is one, and write the model. Return False if that was done already."""
        if (self.model.model.architecture == "deblurrer") != bool(self.datamodule.kernel_size):
            raise ValueError("data.kernel_size must be positive for the deblurrer, and zero for the other models.")
        self.datamodule.setup("fit")
        step, stored = read_checkpoint(self.checkpoint) if os.path.lexists(self.checkpoint) else (0, None)
        if stored is not None:
            self.datamodule._keep_to(stored)
        identity = {"architecture": self.model.model.architecture, "settings": self.model.model.settings}
        identity |= self.datamodule._identity()
        done = step if stored is not None and self._goes_on(stored, identity, overwrite) else 0
        if os.path.lexists(self.model_file) and done >= self.trainer.max_steps:
            return False
        if os.path.lexists(self.model_file) and not overwrite:
            raise ValueError(
                f"{self.model_file}: the file exists. Pass another --output, or --overwrite to replace it."
            )
        self._folder.mkdir(parents=True, exist_ok=True)
        self._write_config()
        images = self.datamodule.folder or "scikit-image's photographs, since there is no --data.folder"
        tell(f"Training {identity['architecture']} from step {done} to {self.trainer.max_steps} on {images}.")
        self._keeper.identity = identity
        self.trainer.fit(self.model, self.datamodule, ckpt_path=self.checkpoint if done else None, weights_only=True)
        if self.trainer.is_global_zero:
            save(self.model.model, self.model_file)
        return True

    def _goes_on(self, stored: dict[str, Any], identity: dict[str, Any], overwrite: bool) -> bool:
        changed = [name for name, value in identity.items() if stored.get(name) != value]
        if changed and not overwrite:
            raise ValueError(
                f"{self._folder}: the folder holds a run that differs in its {' and '.join(changed)}. "
                "Pass another --output, or --overwrite to start again."
            )
        return not changed

    def _write_config(self) -> None:
        """Each start of a run keeps its whole config, in a file of its own."""
        if self.trainer.is_global_zero:
            names = (self._folder / f"config-{number}.yaml" for number in itertools.count(1))
            with writing(next(name for name in names if not os.path.lexists(name)), overwrite=False) as file:
                file.write(self.parser.dump(self.config, skip_default=False).encode())
