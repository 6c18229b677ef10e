"""Batches of degraded patches. Each is a function of its number alone, so a resumed run sees what it would have."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import default_collate
from torchvision.transforms import v2

from ctv_torch.operators.blur import Blur
from ctv_torch.training.folders import Example
from ctv_torch.training.simulation import Noisy, as_photograph, with_camera_noise, with_photon_noise

Batch = dict[str, Tensor]
#: Makes one sample of a batch from the patches of an example's images, and its `sigma`.
Degrade = Callable[[Tensor, float | None], Batch]
#: A camera's noise is this share of the white noise's level, since it is much more visible.
_CAMERA_LEVEL = 0.3


@dataclass(frozen=True)
class Degradation:
    """The arguments of `ImageDataModule` with these names."""

    noise: tuple[float, float]
    kernel_size: int
    grey_share: float
    photon_share: float = 0.0
    camera_share: float = 0.0
    jpeg_share: float = 0.0

    def __call__(self, images: Tensor, sigma: float | None) -> Batch:
        """`images` is a clean patch `(1, C, H, W)`, or that and a noisy one with the noise level `sigma`."""
        if sigma is not None:
            return {
                "clean": images[0].expand(3, -1, -1),
                "degraded": images[1].expand(3, -1, -1),
                "sigma": torch.tensor(sigma),
            }
        clean, extras = v2.RandomGrayscale(self.grey_share)(images), {}
        # A grey image has one channel of noise.
        degraded = clean = clean[:, :1] if (clean == clean[:, :1]).all() else clean
        if self.jpeg_share and torch.rand(()) < self.jpeg_share:
            degraded = clean = as_photograph(clean[0])[None]
        if self.kernel_size:
            blur = Blur(random_kernel(self.kernel_size))
            clean, degraded, extras = blur._cropped(clean), blur(clean), {"kernel": blur.kernel[None]}
        level = torch.empty(()).uniform_(*self.noise) / 255
        if self.photon_share or self.camera_share:
            noisy = self._with_any_noise(degraded[0], level.item())
            degraded, level = noisy.image[None], noisy.levels.square().mean().sqrt()
            extras |= {"noise_map": noisy.levels.expand(3, -1, -1), "correlation": torch.tensor(noisy.correlation)}
        else:
            degraded = v2.functional.gaussian_noise(degraded, sigma=level.item(), clip=False)
        return {
            "clean": clean[0].expand(3, -1, -1),
            "degraded": degraded[0].expand(3, -1, -1),
            "sigma": level,
            **extras,
        }

    def _with_any_noise(self, clean: Tensor, level: float) -> Noisy:
        kind = torch.rand(())
        if kind < self.photon_share:
            return with_photon_noise(clean, level)
        if kind < self.photon_share + self.camera_share:
            return with_camera_noise(clean, _CAMERA_LEVEL * level)
        return Noisy(clean + level * torch.randn_like(clean), torch.full_like(clean, level))


@dataclass(frozen=True)
class Patches:
    """Random crops of random examples, flipped and transposed at random."""

    examples: Sequence[Example]
    degrade: Degrade
    size: int
    batch_size: int
    seed: int
    #: Each patch is the most detailed of this many.
    candidates: int = 1

    def __getitem__(self, number: int) -> Batch:
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(int(np.random.SeedSequence([self.seed, number]).generate_state(1)[0]))
            chosen = torch.randint(len(self.examples), (self.batch_size, self.candidates)).tolist()
            return default_collate([self._patch([self.examples[index] for index in row]) for row in chosen])

    def _patch(self, examples: list[Example]) -> Batch:
        crops = [(self._crop(example), example.sigma) for example in examples]
        patches, sigma = max(crops, key=lambda crop: float(crop[0][0].diff().abs().mean()))
        return self.degrade(_FLIPS(patches.mT if torch.rand(()) < 0.5 else patches), sigma)

    def _crop(self, example: Example) -> Tensor:
        images = [torch.from_numpy(image).permute(2, 0, 1) for image in example.images()]
        window = v2.RandomCrop.get_params(images[0], (self.size, self.size))
        return _stacked([v2.functional.crop(image, *window) for image in images])


@dataclass(frozen=True)
class Centres:
    """The middle of each example as a batch of one, degraded in the same way in every run."""

    examples: Sequence[Example]
    degrade: Degrade
    size: int

    def __len__(self) -> int:
        return len(self.examples)

    def __getitem__(self, number: int) -> Batch:
        images = [torch.from_numpy(image).permute(2, 0, 1) for image in self.examples[number].images()]
        size = [min(side, self.size) for side in images[0].shape[1:]]
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(number)
            patches = _stacked([v2.functional.center_crop(image, size) for image in images])
            return default_collate([self.degrade(patches, self.examples[number].sigma)])


_FLIPS = v2.Compose([v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()])


def _stacked(patches: list[Tensor]) -> Tensor:
    return torch.stack(
        [v2.functional.to_dtype(patch, torch.float32, scale=True).expand(3, -1, -1) for patch in patches]
    )


def random_kernel(size: int) -> Tensor:
    """The path of a shaking camera, seen through a lens that may be out of focus: `(size, size)`, with sum one."""
    headings = 2 * math.pi * torch.rand(()) + (0.35 * torch.randn(64)).cumsum(0)
    path = torch.stack([headings.cos(), headings.sin()]).cumsum(1)
    path -= path.mean(1, keepdim=True)
    path *= torch.rand(()).sqrt() * 0.4 * size / path.abs().max()
    spread = 0.4 + size / 10 * torch.rand(()) ** 4
    rows, columns = (-((torch.arange(size) - size // 2 - path[..., None]) / spread).square() / 2).exp()
    kernel = rows.T @ columns
    return kernel / kernel.sum()
