"""A model on an image of any size."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ctv_torch.inputs.modes import wants_gradients
from ctv_torch.inputs.noise import Noise, NoiseSamples, measure_noise, measure_noise_in_pieces
from ctv_torch.operators.grid import gradient
from ctv_torch.tiling.task import Survey, Task


class Scene(NamedTuple):
    """What a model takes from all of a sample: whether its channels are equal, and each one's mean squared slope."""

    grey: bool
    roughness: Tensor


class Restorer(Protocol):
    """What is needed of a `base.Model`."""

    @property
    def _reach(self) -> int: ...

    @property
    def _copies_held(self) -> float: ...

    def _restore(self, x: Tensor, levels: Tensor, kernel: Tensor | None, scene: Scene | None) -> Tensor: ...

    def parameters(self) -> Iterator[Tensor]: ...


class _Measure(NamedTuple):
    scene: Scene
    values: int
    noise: NoiseSamples | None


class Inference(Task):
    """A call of a model, with the kernel that a deblurring one needs. Its weight is the noise level."""

    def __init__(self, model: Restorer, kernel: Tensor | None = None) -> None:
        self._model, self._kernel = model, kernel

    @property
    def obstacle(self) -> str | None:
        return None if self.splits_batches else "each sample has its own kernel"

    @property
    def splits_batches(self) -> bool:
        return self._kernel is None or self._kernel.ndim < 4 or len(self._kernel) == 1

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return *self._model.parameters(), *([] if self._kernel is None else [self._kernel])

    def __call__(self, batch: Tensor, weight: Tensor | None, survey: Survey | None = None) -> Tensor:
        levels = (self.automatic(batch) if weight is None else weight).expand(len(batch), 1, 1, 1)
        arguments = batch, levels, self._kernel, survey and survey.details
        if survey and wants_gradients(batch, levels, *self.tensors):  # Autograd would keep the work on every tile.
            return checkpoint(self._model._restore, *arguments, use_reentrant=False)
        return self._model._restore(*arguments)

    def automatic(self, batch: Tensor) -> Tensor:
        return batch.new_tensor([self._level(measure_noise(sample)) for sample in batch]).reshape(-1, 1, 1, 1)

    def value_bytes(self, outline: Tensor, weight: float, survey: Survey | None) -> float:
        itemsize = max(outline.element_size(), self.tensors[0].element_size())
        return self._model._copies_held * itemsize * (1 if outline.shape[1] == 3 else 3)

    def overlap(self, weight: float, scale: float) -> Sequence[int]:
        return [self._model._reach + 3 * size for size in ((0, 0) if self._kernel is None else self._kernel.shape[-2:])]

    def measure(self, piece: Tensor, automatic: bool) -> _Measure:
        scene = Scene(bool((piece == piece[:1]).all()), gradient(piece[None]).square().flatten(2).mean(2)[0])
        return _Measure(scene, piece.numel(), NoiseSamples.of(piece) if automatic else None)

    def conclude(self, measures: Sequence[_Measure], outline: Tensor) -> Survey:
        samples, total = [x.noise for x in measures if x.noise], sum(x.values for x in measures)
        roughness = torch.stack([x.scene.roughness * (x.values / total) for x in measures]).sum(0)
        scene = Scene(all(x.scene.grey for x in measures), roughness)
        return Survey(self._level(measure_noise_in_pieces(samples)) if samples else None, 1, scene)

    def _level(self, noise: Noise) -> float:
        """A blurred image has nothing but noise at the finest scale."""
        return noise.level if self._kernel is None else noise.fine
