"""Training on noisy images alone, by recorrupting them (Pang et al., Recorrupted-to-Recorrupted).

If z is fresh noise like that of an image y, the noises of `y + α z` and `y − z / α` are uncorrelated. So the squared
error between the model's result for the first and the second is, on average, that against the clean image plus a
constant. Each patch is used with z and with −z, whose mean is much less random than that of two unrelated ones.
"""

import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ctv_torch.io import ImageFileError, read
from ctv_torch.restore.gaps import marked_excerpt
from ctv_torch.restore.levels import are_colors, measure_noise, noise_levels, typical_levels
from ctv_torch.training.folders import Example, files_in, skip
from ctv_torch.training.patches import Batch

_ALPHA = 0.4
#: Beyond this correlation of neighbours, a model would learn to keep much of the noise.
_MOST_CORRELATION = 0.3


def noisy_examples(folder: Path, patch_size: int) -> list[Example]:
    """Each colour image, and each other page and channel, with its noise levels. Both are in units of its range."""
    examples = []
    for path in files_in(folder):
        try:
            picture = read(path)
        except ImageFileError as error:
            skip(str(error))
            continue
        pixels, name = picture.pixels, path.relative_to(folder).as_posix()
        if min(pixels.shape[-3:-1]) < patch_size:
            skip(f"{path}: {pixels.shape[-2]}x{pixels.shape[-3]} is smaller than patch_size={patch_size}")
        elif pixels.dtype.kind == "c" or not np.isfinite(pixels).all():
            skip(f"{path}: the image has complex, NaN or infinite values")
        else:
            pages = torch.from_numpy(pixels.astype(np.float32)).reshape(-1, 1, *pixels.shape[-3:]).movedim(-1, 2)
            found = [pair for page in pages for pair in _with_levels(page, path)]
            examples += [Example(f"{name} {number}", kept=pair) for number, pair in enumerate(found)]
            if not found:
                skip(f"{path}: no noise was found in it")
    if not examples:
        raise ValueError(
            f"{folder}: none of the folder's files is a noisy image of at least {patch_size}x{patch_size}."
        )
    return examples


def _with_levels(page: Tensor, path: Path) -> Iterator[list[np.ndarray]]:
    """The images `(H, W, 1 or 3)` of a page `(1, C, H, W)` that have noise, each with its levels."""
    page = page[:, :1] if (page == page[:, :1]).all() else page
    choice = measure_noise(marked_excerpt(page, None), page.shape[2:], None)
    assert choice.noise is not None
    if choice.noise.correlation[0] > _MOST_CORRELATION:
        message = f"{path}: its noise is correlated, as a camera's is, so a model would learn to keep much of it"
        warnings.warn(message, stacklevel=1)
    typical, levels = typical_levels(choice, page), noise_levels(choice, page).expand_as(page)
    for channels in [slice(3)] if are_colors(typical) else [slice(c, c + 1) for c in range(page.shape[1])]:
        if typical[0, channels].all():
            brightness = choice.weighting.brightness[0, channels]
            low, span = brightness.min(), np.ptp(brightness) or 1
            yield [(x / span).permute(1, 2, 0).numpy() for x in (page[0, channels] - low, levels[0, channels])]


def with_probe(images: Tensor, sigma: float | None) -> Batch:
    """A noisy patch and its levels `(2, 3, H, W)`, with the fresh noise z."""
    noisy, levels = images
    probe = levels * torch.randn_like(noisy[:1] if (noisy == noisy[:1]).all() else noisy)
    return {"degraded": noisy, "noise_map": levels, "sigma": levels.square().mean().sqrt(), "probe": probe}


def recorrupted(batch: Batch) -> Batch:
    """The batch of `with_probe`, twice as large, with a noisy target in place of the clean one."""
    noisy, probe = batch["degraded"].repeat(2, 1, 1, 1), torch.cat([batch["probe"], -batch["probe"]])
    levels = {name: (1 + _ALPHA**2) ** 0.5 * torch.cat([batch[name]] * 2) for name in ("noise_map", "sigma")}
    return {"degraded": noisy + _ALPHA * probe, "clean": noisy - probe / _ALPHA, **levels}
