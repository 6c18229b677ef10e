"""The images to train on: a folder, two folders of pairs, or scikit-image's photographs."""

import os
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import skimage.data
from lightning.pytorch.utilities import rank_zero_only
from PIL import Image

from ctv_torch.io import ImageFileError
from ctv_torch.io.formats import BY_SUFFIX
from ctv_torch.io.photographs import read_photograph
from ctv_torch.restore.measure import estimate_noise

#: Images beyond this many bytes are read from their files each time.
_MEMORY_BYTES = 2 << 30
_PHOTOGRAPHS = ("chelsea", "astronaut", "coffee", "rocket", "immunohistochemistry", "hubble_deep_field")


class SkippedImageWarning(UserWarning):
    """A file in a training folder can't be used."""


@dataclass
class Example:
    """A clean image and perhaps a noisy one, each `(H, W, 1 or 3)`, with the noisy one's noise level."""

    name: str
    paths: tuple[Path, ...] = ()
    kept: list[np.ndarray] = field(default_factory=list)
    sigma: float | None = None

    def images(self) -> list[np.ndarray]:
        """The pixels."""
        return self.kept or [read_photograph(path) for path in self.paths]


def photographs() -> list[Example]:
    """The colour photographs that come with scikit-image."""
    return [Example(name, kept=[getattr(skimage.data, name)()]) for name in _PHOTOGRAPHS]


def examples_in(folder: Path, noisy_folder: Path | None, patch_size: int) -> list[Example]:
    """Every usable image in a folder and those inside it. Each of the others is named in a warning."""
    groups = [(file,) for file in files_in(folder)] if noisy_folder is None else _pairs(folder, noisy_folder)
    examples, budget = [], _MEMORY_BYTES
    for paths in groups:
        try:
            images = [read_photograph(path) for path in paths]
        except ImageFileError as error:
            skip(str(error))
            continue
        sizes = [f"{image.shape[1]}x{image.shape[0]}" for image in images]
        if sizes[0] != sizes[-1]:
            raise ValueError(f"{paths[0]} is {sizes[0]}, but its pair {paths[1]} is {sizes[1]}.")
        if min(images[0].shape[:2]) < patch_size:
            skip(f"{paths[0]}: {sizes[0]} is smaller than patch_size={patch_size}")
            continue
        budget -= sum(image.nbytes for image in images)
        sigma = float(estimate_noise(images[1], channel_axis=-1)) if noisy_folder else None
        examples.append(Example(paths[0].relative_to(folder).as_posix(), paths, images if budget > 0 else [], sigma))
    if not examples:
        raise ValueError(f"{folder}: none of the folder's files is an image of at least {patch_size}x{patch_size}.")
    return examples


def files_in(folder: Path) -> list[Path]:
    if not os.path.isdir(folder):
        raise ValueError(f"{folder}: there is no such folder.")
    files = sorted(_walk(folder))
    if not files:
        raise ValueError(f"{folder}: the folder is empty.")
    return files


def _walk(folder: Path) -> Iterator[Path]:
    for root, folders, names in os.walk(folder):
        folders[:] = [name for name in folders if not name.startswith(".")]
        yield from (Path(root, name) for name in names if not name.startswith("."))


def _pairs(*folders: Path) -> list[tuple[Path, ...]]:
    """Files pair up by their names without the suffix."""
    named: list[dict[Path, Path]] = [{}, {}]
    for folder, files in zip(folders, named, strict=True):
        for file in files_in(folder):
            if file.suffix.lower() not in (*Image.registered_extensions(), *BY_SUFFIX):
                skip(f"{file}: not an image")
            elif (other := files.setdefault(file.relative_to(folder).with_suffix(""), file)) != file:
                raise ValueError(f"{other} and {file} have the same name, so they can't be paired.")
    for files, others, there in zip(named, named[::-1], folders[::-1], strict=True):
        if alone := [file for name, file in files.items() if name not in others]:
            raise ValueError(f"{alone[0]} has no image of the same name in {there} ({len(alone)} unmatched).")
    return [(file, named[1][name]) for name, file in named[0].items()]


@rank_zero_only
def skip(cause: str) -> None:
    """Warn of a file that is left out."""
    warnings.warn(f"Skipped {cause}", SkippedImageWarning, stacklevel=2)
