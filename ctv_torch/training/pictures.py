"""Example pictures from validation."""

from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from ctv_torch.io.picture import Picture
from ctv_torch.io.write import write


class Pictures(Callback):
    """Writes the first validation image side by side: degraded, restored and clean."""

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
            row = torch.cat([batch["degraded"], outputs, batch["clean"]], 3)[0].permute(1, 2, 0).float()
            pixels = (255 * row.nan_to_num().clamp(0, 1)).round().byte().contiguous().cpu().numpy()
            self._folder.mkdir(parents=True, exist_ok=True)
            write(self._folder / f"step-{trainer.global_step:07}.png", Picture(pixels), overwrite=True)
