"""Folders of images as a Lightning data module."""

import atexit
import hashlib
import itertools
import os
import signal
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from lightning.pytorch import LightningDataModule, Trainer
from torch.utils.data import DataLoader

from ctv_torch.inputs.checks import check_count, check_number
from ctv_torch.io.formats import JPEG, PNG, format_of
from ctv_torch.training.checkpoints import STOP_SIGNALS
from ctv_torch.training.folders import Example, examples_in, photographs, skip
from ctv_torch.training.patches import Centres, Degradation, Degrade, Patches
from ctv_torch.training.self_supervised import noisy_examples, with_probe

_VALIDATION_SIZE = 256


class ImageDataModule(LightningDataModule):
    """Patches of images, as batches with `clean` and `degraded` `(B, 3, H, W)`, `sigma` `(B,)` and perhaps `kernel`.

    Training is one endless epoch, so give the trainer `max_steps`. The seed is that of `seed_everything`.

    Args:
        folder: Clean images, in this folder and those inside it. By default, scikit-image's photographs.
        noisy_folder: Noisy images with the same names. Without it, the clean ones are degraded on the fly.
        noise: The least and greatest standard deviation of that noise, with white as 255.
        kernel_size: The side of the random blur kernels for a deblurrer, or zero for no blur.
        grey_share: The share of the patches that are turned grey before they are degraded.
        patch_size: The side of a patch.
        batch_size: The patches of one step, in each process.
        validation_share: The share of the images that is kept for validation. It is at least one image.
        workers: The processes that prepare batches, besides the one that trains.
        photon_share: The share of the patches whose noise grows with the signal. With this or the next, batches also
            have a `noise_map` `(B, 3, H, W)` and a `correlation` `(B,)`.
        camera_share: The share whose noise is correlated by demosaicking and compression. Its level is 0.3 of `noise`.
        jpeg_share: The share of the clean patches that are first stored as a good JPEG, as most photographs are.
        candidates: Each patch is the most detailed of this many random ones.
        self_supervised: Whether `folder` holds noisy images, and there are no clean ones. Their noise is fitted, and
            batches have its `noise_map` and a `probe` of fresh noise in place of `clean`.
    """

    def __init__(
        self,
        folder: str | Path | None = None,
        *,
        noisy_folder: str | Path | None = None,
        noise: tuple[float, float] = (0.0, 60.0),
        kernel_size: int = 0,
        grey_share: float = 0.0,
        patch_size: int = 48,
        batch_size: int = 4,
        validation_share: float = 0.04,
        workers: int = 0,
        photon_share: float = 0.0,
        camera_share: float = 0.0,
        jpeg_share: float = 0.0,
        candidates: int = 1,
        self_supervised: bool = False,
    ) -> None:
        super().__init__()
        if check_number("noise", noise[0]) > check_number("noise", noise[1]):
            raise ValueError(f"noise must be the least level and then the greatest, not {noise}.")
        shares = {"grey_share": grey_share, "photon_share": photon_share, "camera_share": camera_share}
        shares |= {"jpeg_share": jpeg_share}
        for name, share in (*shares.items(), ("validation_share", validation_share)):
            if check_number(name, share) > 1:
                raise ValueError(f"{name} must be between 0 and 1, not {share}.")
        if photon_share + camera_share > 1:
            raise ValueError("photon_share and camera_share must add up to at most 1.")
        if self_supervised and folder is None:
            raise ValueError("self_supervised needs folder, with the noisy images. Pass --data.folder.")
        if self_supervised and (noisy_folder is not None or kernel_size or any(shares.values())):
            raise ValueError(
                f"self_supervised takes the images as they are. Leave out "
                f"noisy_folder, kernel_size, {', '.join(shares)}."
            )
        if kernel_size and (photon_share or camera_share):
            raise ValueError("A deblurrer knows only white noise, so photon_share and camera_share need kernel_size=0.")
        if noisy_folder is not None and (folder is None or kernel_size):
            raise ValueError("noisy_folder needs folder, with the clean images, and kernel_size=0.")
        self.folder, self.noisy_folder = (None if x is None else Path(x).expanduser() for x in (folder, noisy_folder))
        self._degrade = Degradation((noise[0], noise[1]), check_count("kernel_size", kernel_size), **shares)
        self.self_supervised = bool(self_supervised)
        self._prepare: Degrade = with_probe if self_supervised else self._degrade
        self.candidates = check_count("candidates", candidates, minimum=1)
        self.patch_size = check_count("patch_size", patch_size, minimum=max(2 * kernel_size, 12))
        self.batch_size, self.workers = check_count("batch_size", batch_size, 1), check_count("workers", workers)
        self.kernel_size, self.validation_share = kernel_size, validation_share
        self._examples: list[Example] = []
        self._training: list[Example] = []
        self._validation: list[Example] = []

    def setup(self, stage: str) -> None:
        """Read the folders, once. Files that can't be used are named in warnings."""
        if self._training:
            return
        if self.folder and self.self_supervised:
            examples = noisy_examples(self.folder, self.patch_size)
        else:
            examples = examples_in(self.folder, self.noisy_folder, self.patch_size) if self.folder else photographs()
        if not self.folder and self.patch_size > 300:
            raise ValueError(f"patch_size={self.patch_size} is too large for the sample photographs. Give a folder.")
        self._examples = examples
        self._split(examples)

    def _split(self, examples: list[Example]) -> None:
        count = max(round(self.validation_share * len(examples)), 1)
        self._validation = [examples[k * len(examples) // count] for k in range(count)]
        # Noisy images need none held out, as they are themselves what the model is wanted for.
        held_out = set() if self.self_supervised else {example.name for example in self._validation}
        self._training = [example for example in examples if example.name not in held_out] or examples

    def train_dataloader(self) -> DataLoader:
        """Batches for the trainer's steps from its current one on."""
        seed = int(os.environ.get("PL_GLOBAL_SEED", 0))
        patches: Any = Patches(self._training, self._prepare, self.patch_size, self.batch_size, seed, self.candidates)
        return _Resumable(patches, None, sampler=_Numbers(self.trainer), num_workers=self.workers, worker_init_fn=_deaf)

    def val_dataloader(self) -> DataLoader:
        """The middle of each validation image, with fixed noise."""
        centres: Any = Centres(self._validation, self._prepare, max(_VALIDATION_SIZE, self.patch_size))
        return DataLoader(centres, None)

    def _keep_to(self, identity: dict[str, Any]) -> None:
        """Use only the PNG and JPEG files if a run began with those alone, as it did before others could be read."""
        older = [x for x in self._examples if all(format_of(path) in (PNG, JPEG) for path in x.paths)]
        self._split(older or self._examples)
        if self._identity()["images"] != identity.get("images"):
            self._split(self._examples)
        elif 0 < len(older) < len(self._examples):
            skip(f"{len(self._examples) - len(older)} images that the run began without")

    def _identity(self) -> dict[str, Any]:
        """What must be the same for a run to be resumed. The folder may move."""
        names = "\0".join(f"{example.name} {example.sigma is None}" for example in self._training + self._validation)
        images = hashlib.sha256(os.fsencode(names)).hexdigest()
        identity = {"images": images, "noise": list(self._degrade.noise), "kernel_size": self.kernel_size}
        # Older checkpoints lack these, which is the same as their being zero.
        shares = {name: getattr(self._degrade, name) for name in ("photon_share", "camera_share", "jpeg_share")}
        return identity | {name: value or None for name, value in shares.items()}


class _Numbers:
    """The numbers of one process's batches."""

    def __init__(self, trainer: Trainer | None) -> None:
        self._trainer = trainer

    def __iter__(self) -> Iterator[int]:
        if (trainer := self._trainer) is None:
            return itertools.count()
        done = trainer.global_step * trainer.accumulate_grad_batches
        return itertools.count(done * trainer.world_size + trainer.global_rank, trainer.world_size)

    def __len__(self) -> int:
        trainer = self._trainer
        return trainer.max_steps * trainer.accumulate_grad_batches if trainer and trainer.max_steps > 0 else 1000


class _Resumable(DataLoader):
    """The trainer's step is all the state that there is, but Lightning wants these two methods as proof."""

    def __iter__(self) -> Any:
        batches: Any = super().__iter__()
        if self.num_workers:
            # At exit, Python sends SIGTERM to the workers that are left, and waits for them. These ignore it, so they
            # are stopped first. A traceback may hold on to the iterator until then.
            atexit.register(_stop_workers, weakref.ref(batches))
        return batches

    def state_dict(self) -> dict[str, Any]:
        return {}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        pass


def _stop_workers(reference: weakref.ref) -> None:
    if (batches := reference()) is not None:
        batches._shutdown_workers()


def _deaf(worker: int) -> None:
    """Ctrl-C and a scheduler's SIGTERM reach every process, but workers must go on until the checkpoint is written."""
    for number in STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)
