"""What the models share. Each sees RGB in units of the noise, so it serves every noise level and intensity scale."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from ctv_torch.inputs.checks import broadcasts, check_batch, computing_dtype
from ctv_torch.inputs.images import ImageView
from ctv_torch.inputs.modes import needs_plain_operations
from ctv_torch.inputs.sizes import Memory
from ctv_torch.inputs.weights import Weight, weight_tensor
from ctv_torch.models.inference import Inference, Scene
from ctv_torch.nn.parts import stored_norm
from ctv_torch.norms.table import get_norm
from ctv_torch.operators.grid import gradient
from ctv_torch.pixelwise.safe import root
from ctv_torch.tiling.tiled import Tiler

Sigma = Weight | None
#: Takes RGB with unit noise and zero mean; if that is a tile, its whole image's mean squared slope `(B,)`; and
#: whether its channels are equal, `(B, 1, 1, 1)`.
Restore = Callable[[Tensor, Tensor | None, Tensor], Tensor]


class Model(nn.Module, ABC):
    """A model that a file can describe by its `architecture` and the `settings` that it was made with."""

    architecture: ClassVar[str]
    #: The least noise level that the model computes with, relative to the image's largest deviation from its mean.
    _least_noise = 1e-6
    _needs_kernel: ClassVar[bool] = False

    def __init__(self, **settings: Any) -> None:
        super().__init__()
        self.settings = settings

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.settings.items())

    @property
    @abstractmethod
    def _reach(self) -> int:
        """How many pixels tiles overlap by."""

    @property
    def _copies_held(self) -> float:
        """How many arrays of an RGB image's size a call without gradients holds at once, at most."""
        return 40

    @abstractmethod
    def _restore(self, x: Tensor, levels: Tensor, kernel: Tensor | None, scene: Scene | None) -> Tensor:
        """Restore whole images with these noise `levels` `(B, 1, 1, 1)`, or one tile of a `scene`."""

    def _task(self, kernel: Tensor | None = None, *, turn: int | None = None) -> Inference:
        """A call of this model. One that averages several passes runs only that of a `turn`."""
        return Inference(self, kernel)

    def _levels(self, sigma: Weight, image: Tensor) -> Tensor:
        """The noise levels, with four axes. A tensor's negative values count as zero, as in the layers."""
        return per_sample("sigma", sigma, image).clamp_min(0)

    def _run(self, task: Inference, x: Tensor, sigma: Sigma, max_memory: Memory, name: str) -> Tensor:
        if check_batch(name, x, 2).is_complex():
            raise TypeError(f"{name} must be real, not {x.dtype}. Restore its real and imaginary parts separately.")
        if not len(x):
            return x + 0 * sum(parameter.sum() for parameter in self.parameters())
        levels = None if sigma is None else self._levels(sigma, x)
        if torch.compiler.is_compiling() or needs_plain_operations():
            return task(x.to(computing_dtype(x.dtype)), levels).to(x.dtype)
        return Tiler(task, ImageView(x, 1, 2), levels, max_memory).run()

    def _in_noise_units(self, restore: Restore, x: Tensor, levels: Tensor, scene: Scene | None) -> Tensor:
        """Call `restore`. Other channel counts than three go through it as grey images."""
        rgb, colored = x, x.shape[1] == 3
        if not colored:
            rgb, levels = rgb.flatten(0, 1)[:, None].expand(-1, 3, -1, -1), levels.repeat_interleave(x.shape[1], 0)
        # Equal channels have the same noise, and all of it lies along the grey axis.
        grey = (rgb == rgb[:, :1]).flatten(1).all(1).reshape(-1, 1, 1, 1) & (not (scene and colored) or scene.grey)
        centred = rgb - rgb.mean((2, 3), keepdim=True)
        peak, dtype, device = centred.detach().abs().amax((1, 2, 3), True), next(self.parameters()).dtype, x.device.type
        peak = peak.masked_fill(peak == 0, 1).clamp_min(torch.finfo(peak.dtype).tiny / self._least_noise)
        unit = noise = torch.where(grey, 3**0.5 * levels, levels).maximum(self._least_noise * peak)
        # float16 ends at 65504, which an image soon passes in units of a tiny noise. It is then restored as if it had
        # more noise, and a denoiser's change is scaled down. Autocast squares in float32, so it needs less room.
        if dtype == torch.float16:
            unit = noise.maximum(1e-2 * peak)
        elif torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
            unit = noise.maximum(1e-3 * peak) if torch.get_autocast_dtype(device) == torch.float16 else noise
        scaled = (centred / unit).to(dtype)
        roughness = None
        if scene:
            roughness = ((scene.roughness.mean() if colored else scene.roughness) / unit.flatten() ** 2).to(scaled)
        change = (unit if self._needs_kernel else noise) * (restore(scaled, roughness, grey) - scaled)
        result = rgb + torch.where(grey, change.mean(1, keepdim=True), change)
        return result if colored else result[:, 0].reshape(x.shape)


class Denoiser(Model, ABC):
    """A model that is called as `model(x, sigma)`."""

    def forward(self, x: Tensor, sigma: Sigma = None, *, max_memory: Memory = None) -> Tensor:
        """Denoise `(B, C, H, W)`. Three channels are RGB, and any other count is taken as that many grey images.

        `sigma` is the noise's standard deviation in the units of `x`: a number, `(B,)`, or None to estimate it.
        Zero returns the input. `max_memory` is that of `ctv.denoise`.
        """
        return self._run(self._task(), x, sigma, max_memory, "x")

    def _restore(self, x: Tensor, levels: Tensor, kernel: Tensor | None, scene: Scene | None) -> Tensor:
        result = self._in_noise_units(lambda image, roughness, _: self._denoise(image, roughness), x, levels, scene)
        return torch.where(levels == 0, x, result)

    @abstractmethod
    def _denoise(self, image: Tensor, roughness: Tensor | None) -> Tensor:
        """Remove unit noise from `(B, 3, H, W)`. See `Restore`."""


def norm_name(norm: str) -> str:
    """The name of one of the package's norms, which is all that a model file can hold."""
    name = stored_norm(get_norm(norm))
    if not isinstance(name, str):
        raise TypeError(f"norm must be one of ctv.NORMS in a model, not {norm!r}. Use it in a ctv.nn layer.")
    return name


def log_contrast(image: Tensor, roughness: Tensor | None) -> Tensor:
    """How far the gradient exceeds that of unit noise, as a logarithm: `(B, 3, H, W) -> (B,)`."""
    return (root((gradient(image).square().flatten(1).mean(1) if roughness is None else roughness) / 2) + 0.1).log()


def per_sample(name: str, values: Weight, image: Tensor) -> Tensor:
    """A number, or one for each sample of `image`, as `(B or 1, 1, 1, 1)`."""
    tensor = weight_tensor(values, image.new_zeros((), dtype=computing_dtype(image.dtype)), name)
    if not (broadcasts(tensor.shape, (len(image),)) or broadcasts(tensor.shape, (len(image), 1, 1, 1))):
        raise ValueError(f"{name} has shape {tuple(tensor.shape)}. Pass a number, or one per sample {(len(image),)}.")
    return tensor.reshape(tensor.numel(), 1, 1, 1)
