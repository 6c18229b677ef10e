"""The argument `model`: what it may be, what it rules out, and what the tasks that run a model share."""

import copy
import inspect
import math
import os
from abc import abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, Self

import torch
from torch import Tensor, nn

import ctv_torch as ctv
from ctv_torch.inputs.checks import Bounds, check_bounds
from ctv_torch.inputs.images import ImageView, is_dask
from ctv_torch.inputs.sizes import Memory
from ctv_torch.noise.excerpt import Fragment
from ctv_torch.noise.model import Noise
from ctv_torch.noise.public import known_noise
from ctv_torch.parts import Selection
from ctv_torch.restore.gaps import Gaps, Missing, marked, nearest_filled
from ctv_torch.tiling.geometry import selection
from ctv_torch.tiling.task import Piece, Survey, Task
from ctv_torch.tiling.tiled import Tiler

#: The arguments that describe a variational problem or its solver, with what to do instead.
_NOT_FOR_MODELS = {
    "weight": "A model's strength is set by noise, a standard deviation",
    "spatial_dims": "Models take 2-D images, so pass a volume's pages as a batch",
    **dict.fromkeys(
        ("norm", "regularizer", "terms", "fidelity", "operator", "beta", "color_space", "spacing"),
        "A model has its own regulariser and fidelity",
    ),
    **dict.fromkeys(("solver", "tol", "max_iter", "backward", "backend"), "A model runs its own, fixed iterations"),
}


def refuse_with_model(function: Callable[..., Any], arguments: Mapping[str, Any]) -> None:
    """Refuse those `arguments` of a call of `function` that a model can't honour, unless they are the defaults."""
    for name, parameter in inspect.signature(function).parameters.items():
        value, default = arguments[name], parameter.default
        plain = value is None or isinstance(value, (str, int, float))
        is_default = value == default if plain else default == () and isinstance(value, (list, tuple)) and not value
        if name in _NOT_FOR_MODELS and not is_default:
            raise ValueError(f"{name} doesn't go with model. {_NOT_FOR_MODELS[name]}. Leave out {name} or model.")


def model_for(model: object, like: Tensor, differentiable: bool, *, may_deblur: bool = False) -> Any:
    """The model of a user's argument, for images `like` this. Gradients reach only one that the user has built."""
    if isinstance(model, (str, os.PathLike)):
        model = ctv.models.load(model).requires_grad_(False).to(like.device)
    if not (isinstance(model, nn.Module) and hasattr(model, "_task")):
        raise TypeError(
            f"model must be one of {', '.join(map(repr, ctv.models.PRETRAINED))}, a model file or a model of "
            f"ctv.models, not {type(model).__name__}."
        )
    if model._needs_kernel and not may_deblur:
        raise ValueError("model is a deblurrer, which only deblur takes.")
    if (device := next(model.parameters()).device) != like.device:
        raise ValueError(f"model is on {device}, but the image is on {like.device}. Move one of them.")
    return model if differentiable else copy.deepcopy(model).requires_grad_(False)


class ModelTask(Task):
    """A restoration by a trained model. Its weight is the noise level, which is measured if it is None.

    A model knows neither gaps nor complex values. It sees the nearest known values in the gaps, and real and imaginary
    parts as channels.
    """

    def __init__(self) -> None:
        self.gaps, self.bounds = Gaps(), check_bounds(None)
        self.noise: Noise | None = None

    @abstractmethod
    def _restored(self, data: Tensor, gaps: Tensor | None, weight: Tensor | None, survey: Survey | None) -> Tensor:
        """The result for real `data`, which has been filled in its `gaps`."""

    def restore(self, view: ImageView, noise: Any, missing: Missing, bounds: Bounds, max_memory: Memory) -> Any:
        """The restored image, of the kind that the user gave."""
        self.gaps, self.bounds = Gaps.of(view, missing), checked_bounds(bounds, view.outline)
        self.noise = None if noise is None else known_noise(noise, view.outline)
        if is_dask(view.pixels):
            from ctv_torch.tiling.lazy import restore_lazily

            return view.in_kind(restore_lazily(self, view, None, max_memory))
        return view.in_kind(Tiler(self, view, None, max_memory).run())

    def __call__(self, batch: Tensor, weight: Tensor | None, survey: Survey | None = None) -> Tensor:
        gaps = self.gaps.find(batch)
        result = self._restored(*_real_and_filled(batch, gaps), weight, survey)
        result = as_complex(result) if batch.is_complex() else result
        result = result.clamp(*self.bounds) if self.bounds else result
        return result if gaps is None else torch.where(gaps, batch, result)

    def restricted(self, select: Selection) -> Self:
        task = copy.copy(self)
        task.gaps = self.gaps.restricted(select)
        if self.noise:
            task.noise = self.noise.samples(
                select(torch.arange(len(self.noise.gain)).view(-1, 1, 1, 1)).view(-1).numpy()
            )
        return task

    def _seen(self, piece: Piece) -> tuple[Tensor, Tensor | None]:
        """A piece of a survey as the model sees it, and its gaps."""
        gaps = self.gaps.restricted(selection(slice(None), piece.region))
        return _real_and_filled(piece.values, gaps.find(piece.values))

    def _fragment(self, piece: Piece) -> Fragment | None:
        """A piece's part of the excerpt on which the noise is measured."""
        return Fragment.of(marked(*self._seen(piece)), piece.region, piece.space)


def checked_bounds(bounds: Bounds, image: Tensor) -> tuple[float, float] | None:
    """The user's `bounds` for a model's result."""
    checked = check_bounds(bounds)
    if checked and image.is_complex():
        raise ValueError("bounds are for real images, but this one is complex.")
    return checked


def as_real(image: Tensor) -> Tensor:
    """A complex channel becomes two, each with the variance of the whole's noise: `(B, C, ...) -> (B, 2 C, ...)`."""
    return math.sqrt(2) * torch.cat([image.real, image.imag], 1) if image.is_complex() else image


def as_complex(parts: Tensor) -> Tensor:
    """The inverse of `as_real`."""
    return torch.complex(*(parts / math.sqrt(2)).chunk(2, 1))


def _real_and_filled(batch: Tensor, gaps: Tensor | None) -> tuple[Tensor, Tensor | None]:
    if gaps is None:
        return as_real(batch), None
    return as_real(nearest_filled(batch, gaps)), gaps.repeat(1, 2, 1, 1) if batch.is_complex() else gaps
