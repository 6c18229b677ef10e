"""A model, its loss and its optimiser as a Lightning module."""

from collections.abc import Callable
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torchmetrics.functional.image import peak_signal_noise_ratio, structural_similarity_index_measure

from ctv_torch.inputs.checks import check_number, computing_dtype
from ctv_torch.models.base import Model
from ctv_torch.models.noise_aware import NoiseAwareDenoiser
from ctv_torch.models.store import build, load
from ctv_torch.training.patches import Batch
from ctv_torch.training.self_supervised import recorrupted
from ctv_torch.training.soap import SOAP

_WARM_UP_STEPS = 30


class RestorationModule(LightningModule):
    """Trains `self.model` on the batches of `ImageDataModule`, and logs `loss`, `psnr` and `ssim`.

    Without clean images there are no such scores, so validation logs `validation_loss`.

    Args:
        architecture: "ctvnet", "ctvnet2", "tuned", "weight-map" or "deblurrer".
        settings: The arguments of that model's class in `ctv.models`.
        learning_rate: The peak of the learning rate.
        compile: Whether to train through `torch.compile`, which needs a C++ compiler and minutes to start.
        decay_share: The share of the steps, at the end, over which the learning rate falls to zero.
        start: A shipped model's name or a model file, whose settings and weights to start from.
    """

    def __init__(
        self,
        architecture: str = "ctvnet",
        settings: dict[str, Any] | None = None,
        *,
        learning_rate: float = 5e-3,
        compile: bool = False,
        decay_share: float = 0.8,
        start: str | None = None,
    ) -> None:
        super().__init__()
        self.model = build(architecture, settings or {}) if start is None else _started(start, architecture, settings)
        self.learning_rate = check_number("learning_rate", learning_rate, positive=True)
        self.decay_share = check_number("decay_share", decay_share, positive=True)
        if decay_share > 1:
            raise ValueError(f"decay_share must be at most 1, not {decay_share}.")
        settings = self.model.settings
        self.save_hyperparameters({"architecture": architecture, "settings": settings, "learning_rate": learning_rate})
        self._restore = torch.compile(self.forward, dynamic=False) if compile else self.forward

    def forward(self, batch: Batch) -> Tensor:
        """The restored images, `(B, 3, H, W)`."""
        if "noise_map" in batch and isinstance(self.model, NoiseAwareDenoiser):
            return self.model(batch["degraded"], batch["noise_map"], correlation=batch.get("correlation"))
        return self.model(*[batch[key] for key in ("degraded", "kernel", "sigma") if key in batch])

    def training_step(self, batch: Batch, index: int) -> Tensor:
        """The squared error, scaled so that every noise level counts about as much."""
        loss = _loss(self._restore, batch)
        self.log("loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: Batch, index: int) -> Tensor:
        """Log PSNR and SSIM, and return the clipped result."""
        if "probe" in batch:
            self.log("validation_loss", _loss(self, batch), prog_bar=True, batch_size=1, sync_dist=True)
            return self(batch).clamp(0, 1)
        restored, clean = self(batch).clamp(0, 1), batch["clean"]
        # SSIM subtracts squares that are nearly equal, of which half precision leaves nothing.
        with torch.autocast(self.device.type, enabled=False):
            pair = [image.to(computing_dtype(image.dtype)) for image in (restored, clean)]
            scores = {
                "psnr": peak_signal_noise_ratio(pair[0], pair[1], data_range=1.0).clamp_max(100),
                "ssim": structural_similarity_index_measure(pair[0], pair[1], data_range=1.0),
            }
        self.log_dict(scores, prog_bar=True, batch_size=len(clean), sync_dist=True)  # type: ignore[arg-type]
        return restored

    def configure_optimizers(self) -> torch.optim.Optimizer:
        """SOAP."""
        return SOAP(self.parameters(), self.learning_rate)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        """The schedule has no state, so a resumed run can change its length and its rate."""
        step, steps = self.global_step, self.trainer.estimated_stepping_batches
        for group in optimizer.param_groups:
            group["lr"] = self.learning_rate * min(
                (step + 1) / _WARM_UP_STEPS, 1, (1 - step / steps) / self.decay_share
            )


def _loss(restore: Callable[[Batch], Tensor], batch: Batch) -> Tensor:
    batch = recorrupted(batch) if "probe" in batch else batch
    errors = (restore(batch) - batch["clean"]).square().mean((1, 2, 3))
    if "correlation" in batch:  # Correlated noise leaves larger errors than white noise of its level.
        errors = errors * (1 - 0.7 * batch["correlation"])
    return (errors / batch["sigma"].clamp_min(1 / 255) ** 1.3).mean()


def _started(start: str, architecture: str, settings: dict[str, Any] | None) -> Model:
    model = load(start)
    if model.architecture != architecture or (settings or {}).items() - model.settings.items():
        raise ValueError(
            f"start is {model.architecture!r} with the settings {model.settings}, which differ from those given. "
            "Pass --model.start null to train from scratch."
        )
    return model.train()
