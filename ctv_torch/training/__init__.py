"""Training the models of `ctv.models` with Lightning. `ctv train` runs these two classes under `LightningCLI`."""

from ctv_torch.inputs.extras import require

require("train", "lightning", "jsonargparse", "rich", "torchmetrics", "torchvision")

from ctv_torch.training.data import ImageDataModule  # noqa: E402
from ctv_torch.training.module import RestorationModule  # noqa: E402

__all__ = ["ImageDataModule", "RestorationModule"]
