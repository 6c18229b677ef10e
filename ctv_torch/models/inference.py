"""A model on an image of any size."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ctv_torch.inputs.modes import reads_values, runs_eagerly, wants_gradients
from ctv_torch.noise.excerpt import Excerpt, Fragment, excerpt_of, joined
from ctv_torch.noise.fit import fit
from ctv_torch.noise.model import difference_variance
from ctv_torch.operators.grid import gradient
from ctv_torch.restore.gaps import Gaps, marked, nearest_filled
from ctv_torch.tiling.task import Piece, Survey, Task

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


class Inference(Task):
    """A call of a model, with the kernel that a deblurring one needs. Its weight is the noise level."""

    def __init__(self, model: Restorer, kernel: Tensor | None = None) -> None:
        self._model, self._kernel = model, kernel
        #: Those that the values mark. A model knows no gaps, so it sees the nearest known values there.
        self.gaps = Gaps()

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
        gaps = self.gaps.find(batch)
        if weight is None:
            found = [survey.weight] if survey else self._levels(excerpt_of(marked(batch, gaps)), batch)
            weight = batch.new_tensor(found).reshape(-1, 1, 1, 1)
        data, levels = batch if gaps is None else nearest_filled(batch, gaps), weight.expand(len(batch), 1, 1, 1)
        arguments = data, levels, self._kernel, survey and survey.details
        if survey and wants_gradients(batch, levels, *self.tensors):  # Autograd would keep the work on every tile.
            result = checkpoint(self._model._restore, *arguments, use_reentrant=False)
        else:
            result = self._model._restore(*arguments)
        return result if gaps is None else torch.where(gaps, batch, result)

    def value_bytes(self, outline: Tensor, weight: float, survey: Survey | None) -> float:
        itemsize = max(outline.element_size(), self.tensors[0].element_size())
        return self._model._copies_held * itemsize * (1 if outline.shape[1] == 3 else 3)

    def overlap(self, weight: float, scale: float) -> Sequence[int]:
        return [self._model._reach + 3 * size for size in ((0, 0) if self._kernel is None else self._kernel.shape[-2:])]

    def measure(self, piece: Piece, automatic: bool) -> _Measure:
        gaps = self.gaps.find(piece.values)
        data = piece.values if gaps is None else nearest_filled(piece.values, gaps)
        scene = Scene(bool((data == data[:, :1]).all()), gradient(data).square().flatten(2).mean(2)[0])
        fragment = Fragment.of(marked(piece.values, gaps), *piece[1:]) if automatic else None
        return _Measure(scene, data.numel(), fragment)

    def conclude(self, measures: Sequence[_Measure], outline: Tensor) -> Survey:
        fragments, total = [x.fragment for x in measures if x.fragment], sum(x.values for x in measures)
        roughness = torch.stack([x.scene.roughness * (x.values / total) for x in measures]).sum(0)
        scene = Scene(all(x.scene.grey for x in measures), roughness)
        return Survey(float(self._levels(joined(fragments), outline)[0]) if fragments else None, 1, scene)

    @runs_eagerly
    @reads_values
    def _levels(self, sample: Tensor, outline: Tensor) -> np.ndarray:
        """The models know only white noise, so they are told of that which is as strong at a coarser scale."""
        excerpt = Excerpt(sample, outline.shape[2:])
        noise = fit(excerpt, white_only=self._kernel is not None)
        return noise.level(excerpt.mean()) * np.sqrt(difference_variance(noise.correlation, _COARSER, 2))
