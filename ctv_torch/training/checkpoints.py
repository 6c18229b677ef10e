"""Checkpoints that survive anything: they are written whole, on a signal too, and never after a NaN."""

import math
import signal
from collections.abc import Iterable
from pathlib import Path
from types import FrameType
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins import TorchCheckpointIO
from torch import Tensor

from ctv_torch.inputs.files import writing

FORMAT_VERSION = 1
STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
#: Below this loss scale, float16 gradients that aren't finite are no longer put down to the scale.
_LEAST_SCALE = 2.0**-14


class Interrupted(BaseException):
    """A signal stopped the run, after its checkpoint was written."""

    def __init__(self, number: int) -> None:
        self.number = number


class AtomicCheckpointIO(TorchCheckpointIO):
    """Writes a checkpoint whole or not at all, and runs no code when it reads one."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with writing(Path(path), overwrite=True) as file:
            torch.save(checkpoint, file)

    def load_checkpoint(self, path: Any, map_location: Any = None, weights_only: bool | None = None) -> dict[str, Any]:
        return torch.load(path, map_location="cpu", weights_only=True)


class Keeper(Callback):
    """Writes `path` every `period` steps, at the end, and on a signal. `identity` says which run it belongs to."""

    def __init__(self, path: Path, period: int) -> None:
        self._path, self._period, self.identity = path, period, dict[str, Any]()
        self._signal, self._saved_step, self._loss = 0, 0, torch.zeros(())
        self._handlers: dict[int, Any] = {}

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._saved_step = trainer.global_step
        self._handlers = {number: signal.signal(number, self._note_signal) for number in STOP_SIGNALS}

    def on_before_backward(self, trainer: Trainer, pl_module: LightningModule, loss: Tensor) -> None:
        self._loss = loss.detach()

    def on_before_optimizer_step(self, trainer: Trainer, pl_module: LightningModule, optimizer: Any) -> None:
        gradients = [parameter.grad for parameter in pl_module.parameters() if parameter.grad is not None]
        # In float16, the scaler raises the loss's scale until the gradients overflow. It then skips the step.
        scaler = getattr(trainer.precision_plugin, "scaler", None)
        skips = scaler is not None and scaler.is_enabled() and scaler.get_scale() > _LEAST_SCALE
        self._check_finite(trainer, self._loss if skips else self._loss + _norm(gradients))

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *batch: Any, **names: Any) -> None:
        step, stops = trainer.global_step, trainer.strategy.reduce_boolean_decision(bool(self._signal), all=False)
        if step != self._saved_step and (stops or step % self._period == 0 or step == trainer.max_steps):
            self._check_finite(trainer, _norm(pl_module.parameters()))
            trainer.save_checkpoint(self._path)
            self._saved_step = step
        if stops:
            raise Interrupted(self._signal or signal.SIGTERM)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint["ctv"] = {"format_version": FORMAT_VERSION, "identity": self.identity}

    def on_train_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._restore_handlers()

    def on_exception(self, trainer: Trainer, pl_module: LightningModule, exception: BaseException) -> None:
        self._restore_handlers()

    def _note_signal(self, number: int, frame: FrameType | None) -> None:
        if self._signal == number == signal.SIGINT:  # The second Ctrl-C doesn't wait.
            raise KeyboardInterrupt
        self._signal = number

    def _restore_handlers(self) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler or signal.SIG_DFL)

    def _check_finite(self, trainer: Trainer, value: Tensor) -> None:
        if not trainer.strategy.reduce_boolean_decision(bool(value.isfinite()), all=True):
            kept = f"{self._path} keeps step {self._saved_step}" if self._saved_step else "There is no checkpoint yet"
            raise FloatingPointError(
                f"The loss turned NaN or infinite at step {trainer.global_step}. {kept}. "
                "Run again with a lower --model.learning_rate."
            )


def _norm(tensors: Iterable[Tensor]) -> Tensor:
    """The largest magnitude, which unlike a sum of squares can't overflow in half precision."""
    return torch.nn.utils.get_total_norm(tensors, math.inf)


def read_checkpoint(path: Path) -> tuple[int, dict[str, Any]]:
    """A checkpoint's step and the identity of its run."""
    try:
        checkpoint = AtomicCheckpointIO().load_checkpoint(path)
        step, version = checkpoint["global_step"], checkpoint["ctv"]["format_version"]
    except Exception as error:  # Unpickling raises nearly every type on a damaged file.
        raise ValueError(f"{path}: the checkpoint is damaged, or ctv train didn't write it. Move it away.") from error
    if version > FORMAT_VERSION:
        raise ValueError(f"{path}: the checkpoint has the newer format version {version}. Upgrade ctv-torch.")
    return step, checkpoint["ctv"]["identity"]
