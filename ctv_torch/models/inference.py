"""A model on an image of any size."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ctv_torch.inputs.modes import reads_values, runs_eagerly, wants_gradients
from ctv_torch.noise.excerpt import Excerpt, Fragment, joined
from ctv_torch.noise.fit import fit
from ctv_torch.noise.model import difference_variance
from ctv_torch.operators.grid import gradient
from ctv_torch.pixelwise.safe import quotient
from ctv_torch.restore.gaps import marked_excerpt
from ctv_torch.restore.trained import ModelTask
from ctv_torch.tiling.task import Piece, Survey

#: The side of the blocks whose means show how strong a correlated noise looks to a model.
_COARSER = 8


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
    fragment: Fragment | None


class Inference(ModelTask):
    """A call of a model that knows one level of white noise, with the kernel that a deblurring one needs."""

    def __init__(self, model: Restorer, kernel: Tensor | None = None) -> None:
        super().__init__()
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

    def _restored(self, data: Tensor, gaps: Tensor | None, weight: Tensor | None, survey: Survey | None) -> Tensor:
        if weight is None:
            found = [survey.weight] if survey else self._levels(marked_excerpt(data, gaps), data)
            weight = data.new_tensor(found).reshape(-1, 1, 1, 1)
        if weight.shape[1] == 1:
            return self._run(self._model._restore, data, weight.expand(len(data), 1, 1, 1), self._kernel, survey)
        # Each channel has a level of its own, and is brought to the largest.
        largest = weight.amax(1, keepdim=True).expand(len(data), 1, 1, 1)
        scales = torch.where(weight > 0, quotient(weight, largest), 1)
        return scales * self._run(self._model._restore, data / scales, largest, self._kernel, survey)

    def _run(
        self, restore: Callable[..., Tensor], data: Tensor, levels: Tensor, kernel: Tensor | None, survey: Survey | None
    ) -> Tensor:
        arguments = data, levels, kernel, survey and survey.details
        if survey and wants_gradients(data, levels, *self.tensors):  # Autograd would keep the work on every tile.
            return checkpoint(restore, *arguments, use_reentrant=False)
        return restore(*arguments)

    def value_bytes(self, outline: Tensor, weight: float, survey: Survey | None) -> float:
        itemsize = max(outline.real.element_size(), self.tensors[0].element_size())
        greys = 6 if outline.is_complex() else 1 if outline.shape[1] == 3 else 3
        return self._model._copies_held * itemsize * greys

    def overlap(self, weight: float, scale: float) -> Sequence[int]:
        return [self._model._reach + 3 * size for size in ((0, 0) if self._kernel is None else self._kernel.shape[-2:])]

    def measure(self, piece: Piece, automatic: bool) -> _Measure:
        data = self._seen(piece)[0]
        scene = Scene(bool((data == data[:, :1]).all()), gradient(data).square().flatten(2).mean(2)[0])
        return _Measure(scene, data.numel(), self._fragment(piece) if automatic else None)

    def conclude(self, measures: Sequence[_Measure], outline: Tensor) -> Survey:
        fragments, total = [x.fragment for x in measures if x.fragment], sum(x.values for x in measures)
        roughness = torch.stack([x.scene.roughness * (x.values / total) for x in measures]).sum(0)
        survey = Survey(None, 1, Scene(all(x.scene.grey for x in measures), roughness))
        return self._with_noise(survey, joined(fragments), outline) if fragments else survey

    def _with_noise(self, survey: Survey, sample: Tensor, outline: Tensor) -> Survey:
        return survey._replace(weight=float(self._levels(sample, outline)[0]))

    @runs_eagerly
    @reads_values
    def _levels(self, sample: Tensor, outline: Tensor) -> np.ndarray:
        """These models know only white noise, so they are told of that which is as strong at a coarser scale."""
        excerpt = Excerpt(sample, outline.shape[2:])
        noise = self.noise or fit(excerpt, white_only=self._kernel is not None)
        return noise.level(excerpt.mean()) * np.sqrt(difference_variance(noise.correlation, _COARSER, 2))
