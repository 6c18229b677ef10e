"""A model on an image of any size."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ctv_torch.inputs.modes import wants_gradients
from ctv_torch.inputs.noise import Noise, NoiseSamples, measure_noise, measure_noise_in_pieces
from ctv_torch.operators.grid import gradient
from ctv_torch.restore.pieces.task import Task, Whole

if TYPE_CHECKING:
    from ctv_torch.models.base import Model


class Scene(NamedTuple):
    """What a model takes from all of a sample: whether its channels are equal, and each one's mean squared slope."""

    grey: bool
    roughness: Tensor


class _Measure(NamedTuple):
    scene: Scene
    values: int
    noise: NoiseSamples | None


class Inference(Task):
    """A call of a model, with the kernel that a deblurring one needs. Its weight is the noise level."""

    def __init__(self, model: "Model", kernel: Tensor | None = None) -> None:
        self._model, self._kernel = model, kernel
        self.tensors = (*model.parameters(), *([] if kernel is None else [kernel]))
        if kernel is not None and kernel.ndim == 4 and len(kernel) > 1:
            self.obstacle, self.splits_batches = "each sample has its own kernel", False

    def __call__(self, batch: Tensor, weight: Tensor | None, whole: Whole | None = None) -> Tensor:
        levels = (self.automatic(batch) if weight is None else weight).expand(len(batch), 1, 1, 1)
        arguments = batch, levels, self._kernel, whole and whole.details
        if whole and wants_gradients(batch, levels, *self.tensors):  # Autograd would keep the work on every tile.
            return checkpoint(self._model._restore, *arguments, use_reentrant=False)
        return self._model._restore(*arguments)

    def automatic(self, batch: Tensor) -> Tensor:
        return batch.new_tensor([self._level(measure_noise(sample)) for sample in batch]).reshape(-1, 1, 1, 1)

    def value_bytes(self, outline: Tensor, weight: float, whole: Whole | None) -> float:
        itemsize = max(outline.element_size(), self.tensors[0].element_size())
        return self._model._copies_held * itemsize * (1 if outline.shape[1] == 3 else 3)

    def overlap(self, weight: float, scale: float) -> Sequence[int]:
        return [self._model._reach + 3 * size for size in ((0, 0) if self._kernel is None else self._kernel.shape[-2:])]

    def measure(self, piece: Tensor, automatic: bool) -> _Measure:
        scene = Scene(bool((piece == piece[:1]).all()), gradient(piece[None]).square().flatten(2).mean(2)[0])
        return _Measure(scene, piece.numel(), NoiseSamples.of(piece) if automatic else None)

    def conclude(self, measures: Sequence[_Measure], outline: Tensor) -> Whole:
        samples, total = [x.noise for x in measures if x.noise], sum(x.values for x in measures)
        roughness = torch.stack([x.scene.roughness * (x.values / total) for x in measures]).sum(0)
        scene = Scene(all(x.scene.grey for x in measures), roughness)
        return Whole(self._level(measure_noise_in_pieces(samples)) if samples else None, 1, scene)

    def _level(self, noise: Noise) -> float:
        """A blurred image has nothing but noise at the finest scale."""
        return noise.level if self._kernel is None else noise.fine
