"""Denoisers that take a noise level for each value, and the noise's correlation."""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from ctv_torch.inputs.checks import broadcasts, check_batch, check_count, computing_dtype
from ctv_torch.inputs.sizes import Memory
from ctv_torch.inputs.weights import Weight, weight_tensor
from ctv_torch.models.base import Model, Sigma, per_sample
from ctv_torch.models.inference import Inference, Scene
from ctv_torch.noise.public import MOST_CORRELATION
from ctv_torch.parts import Selection
from ctv_torch.restore.choose import Choice
from ctv_torch.restore.gaps import marked_excerpt
from ctv_torch.restore.levels import are_colors, measure_noise, noise_levels, typical_levels
from ctv_torch.tiling.task import Survey

#: A fit sees little of a camera's slow blotches, so a noise model's level is raised by this times its correlation.
_UNSEEN_BLOTCHES = 0.5


class NoiseAwareDenoiser(Model, ABC):
    """A model that is called as `model(x, sigma, correlation=...)`."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        self.passes = 2

    def forward(
        self, x: Tensor, sigma: Sigma = None, *, correlation: Weight | None = None, max_memory: Memory = None
    ) -> Tensor:
        """Denoise `(B, C, H, W)`. Three channels are RGB, and any other count is taken as that many grey images.

        Args:
            sigma: The noise's standard deviation in the units of `x`: a number, `(B,)`, a map `(H, W)`, or anything
                with four axes that broadcasts to `x`. Values whose level is zero come back unchanged. None fits the
                noise, as `ctv.denoise` does.
            correlation: That of the noise of neighbouring pixels, as in `ctv.NoiseModel`: a number or `(B,)`. It goes
                with a `sigma`, whose noise is otherwise white.
            max_memory: That of `ctv.denoise`.
        """
        task = self._task()
        if correlation is not None:
            if sigma is None:
                raise ValueError("correlation goes with a sigma. Leave out both to have them measured.")
            if isinstance(correlation, (int, float)) and not 0 <= correlation < 1:
                raise ValueError(f"correlation must be at least 0 and below 1, not {correlation}.")
            task.correlation = per_sample("correlation", correlation, check_batch("x", x, 2)).clamp(0, MOST_CORRELATION)
        return self._run(task, x, sigma, max_memory, "x")

    @property
    @abstractmethod
    def _period(self) -> int:
        """The shifts of an image by multiples of this shift the result likewise."""

    def _task(self, kernel: Tensor | None = None, *, turn: int | None = None) -> "NoiseAwareInference":
        return NoiseAwareInference(self, turn)

    def _levels(self, sigma: Weight, image: Tensor) -> Tensor:
        levels = weight_tensor(sigma, image.new_zeros((), dtype=computing_dtype(image.dtype)), "sigma")
        if levels.ndim < 2:
            return super()._levels(levels, image)
        if not (levels.shape == image.shape[2:] or (levels.ndim == 4 and broadcasts(levels.shape, image.shape))):
            raise ValueError(
                f"sigma has shape {tuple(levels.shape)}. Pass a number, one per sample {(len(image),)}, a map of shape "
                f"{tuple(image.shape[2:])}, or four axes that broadcast to {tuple(image.shape)}."
            )
        levels = (levels if levels.ndim == 4 else levels[None, None]).clamp_min(0)
        return levels if levels.shape[2:] == (1, 1) else levels.expand(-1, -1, *image.shape[2:])

    def _restore(
        self,
        x: Tensor,
        levels: Tensor,
        kernel: Tensor | None,
        scene: Scene | None,
        correlation: Tensor | None = None,
        turn: int | None = None,
    ) -> Tensor:
        """`levels` broadcasts to `x`, and `correlation` is `(B, 1, 1, 1)`. A `turn` runs that one pass alone."""
        images, sigma = x, levels.expand(*x.shape[:2], -1, -1)
        rho = (x.new_zeros(()) if correlation is None else correlation).expand(len(x), 1, 1, 1)
        if x.shape[1] != 3:
            images, sigma = (tensor.flatten(0, 1)[:, None] for tensor in (x, sigma))
            rho = rho.repeat_interleave(x.shape[1], 0)
        largest = sigma.amax((1, 2, 3), keepdim=True)
        turns = range(1 if self.training else check_count("passes", self.passes, minimum=1)) if turn is None else [turn]

        def restore(image: Tensor, grey: Tensor) -> Tensor:
            # The network squares the responses in units of the local noise, and the result must be finite.
            least = 1e-2 if _in_half_precision(image) else 1e-4
            relative = (sigma / largest.masked_fill(largest == 0, 1)).clamp_min(least).to(image.dtype)
            changes = (self._change(image, relative, rho.to(image.dtype), grey.to(image.dtype), k) for k in turns)
            return image + sum(changes) / len(turns)

        result = self._in_noise_units(lambda image, _, grey: restore(image, grey), images, largest, scene)
        return torch.where(levels == 0, x, result.reshape(x.shape))

    @abstractmethod
    def _change(self, image: Tensor, sigma: Tensor, correlation: Tensor, grey: Tensor, turn: int) -> Tensor:
        """What removes noise of the levels `sigma`, at most one, from `(B, 3, H, W)`.

        `correlation` and `grey` are `(B, 1, 1, 1)`. Each `turn` meets the image in another position.
        """


class NoiseAwareInference(Inference):
    """A call of such a model. Its weight may be a map, and goes with the `correlation` `(B or 1, 1, 1, 1)`."""

    choice: Choice | None
    _model: NoiseAwareDenoiser

    def __init__(self, model: NoiseAwareDenoiser, turn: int | None) -> None:
        super().__init__(model)
        self._turn = turn
        self.correlation: Tensor | None = None

    @property
    def alignment(self) -> int:
        return math.lcm(super().alignment, self._model._period)

    def restricted(self, select: Selection) -> Self:
        task = super().restricted(select)
        task.correlation = None if self.correlation is None else select(self.correlation)
        return task

    def _restored(self, data: Tensor, gaps: Tensor | None, weight: Tensor | None, survey: Survey | None) -> Tensor:
        levels, typical, correlation = weight, weight, self.correlation
        if levels is None or typical is None:
            choice = self.choice or (survey.choice if survey else self._choose(marked_excerpt(data, gaps), data))
            assert choice.noise is not None
            correlation = data.new_tensor(choice.noise.correlation).view(-1, 1, 1, 1)
            levels = noise_levels(choice, data) * (1 + _UNSEEN_BLOTCHES * correlation)
            typical = typical_levels(choice, data)
        restore = functools.partial(self._model._restore, correlation=correlation, turn=self._turn)
        levels = levels.expand(*data.shape[:2], -1, -1)
        colors = None if typical.shape[1:] != (3, 1, 1) or torch.compiler.is_compiling() else are_colors(typical)
        if colors is None or colors.all():
            return self._run(restore, data, levels, None, survey)
        # Channels with very different noise, as a microscope's have, are no colours.
        alone = torch.cat([self._run(restore, data[:, [c]], levels[:, [c]], None, None) for c in range(3)], 1)
        if not colors.any():
            return alone
        return torch.where(colors.view(-1, 1, 1, 1), self._run(restore, data, levels, None, survey), alone)

    def _with_noise(self, survey: Survey, sample: Tensor, outline: Tensor) -> Survey:
        choice = self._choose(sample, outline)
        return survey._replace(weight=float(choice.weighting.weight[0]), choice=choice)

    def _choose(self, sample: Tensor, outline: Tensor) -> Choice:
        return measure_noise(sample, outline.shape[2:], self.noise)


def _in_half_precision(image: Tensor) -> bool:
    device = image.device.type
    casts = torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device)
    return torch.float16 in (image.dtype, casts and torch.get_autocast_dtype(device))
