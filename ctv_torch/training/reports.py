"""What a run shows: a progress bar, and example pictures from validation."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import RichProgressBar

from ctv_torch.io import write


class StepBar(RichProgressBar):
    """Counts steps, since a run has no epochs."""

    def get_metrics(self, trainer: Trainer, pl_module: LightningModule) -> dict[str, Any]:
        return {name: value for name, value in super().get_metrics(trainer, pl_module).items() if name != "v_num"}

    def _get_train_description(self, current_epoch: int) -> str:
        return "Step"


class Pictures(Callback):
    """Writes the first validation image side by side: degraded, restored and, if there is one, clean."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def on_validation_batch_end(
        self,
        trainer: Trainer,
        pl_module: LightningModule,
        outputs: Any,
        batch: Any,
        batch_idx: int,
        dataloader_idx: int = 0,
    ) -> None:
        if batch_idx == 0 and trainer.is_global_zero and not trainer.sanity_checking:
            row = torch.cat([batch["degraded"], outputs, *([batch["clean"]] if "clean" in batch else [])], 3)
            row = row[0].permute(1, 2, 0).float()
            pixels = (255 * row.nan_to_num().clamp(0, 1)).round().byte().contiguous().cpu().numpy()
            self._folder.mkdir(parents=True, exist_ok=True)
            write(self._folder / f"step-{trainer.global_step:07}.png", pixels)
