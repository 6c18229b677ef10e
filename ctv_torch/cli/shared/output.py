"""The pixels of a result, in the input's dtype or in that of `--dtype`."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ctv_torch.cli.shared.files import Work
from ctv_torch.cli.shared.stacks import Stack
from ctv_torch.inputs import scratch
from ctv_torch.inputs.images import ImageView
from ctv_torch.io.depth import narrowed, white_of
from ctv_torch.io.formats import format_for
from ctv_torch.io.picture import Picture
from ctv_torch.restore.gaps import Gaps

#: Rounding loses a result if it moves it by more than this share of both its contrast and what the command changed.
_NOTICEABLE = 0.1
#: Values beyond this range aren't a picture with white at one that overshoots a little.
_LOWEST, _HIGHEST = -0.5, 1.5


def file_unit(picture: Picture) -> float:
    """The value in the file that is 1 once it is loaded: white for integers."""
    return white_of(picture) or (np.iinfo(picture.pixels.dtype).max if picture.pixels.dtype.kind in "iu" else 1)


class Output:
    """Takes a picture's result piece by piece. Floats keep the file's units, and integers its white."""

    def __init__(self, stack: Stack, work: Work, dtype: str | None, gaps: Gaps) -> None:
        self._stack, self._work, self._gaps, source = stack, work, gaps, stack.picture.pixels
        self._dtype = np.dtype(dtype or source.dtype)
        self._converts = self._dtype != source.dtype.newbyteorder("=") and dtype is not None
        if dtype:
            self._check()
        self._pixels = work.limits.zeros(source.shape, self._dtype)
        #: The number of known values, and the sums of the result, its square, and the squares of change and rounding.
        self._sums = np.zeros(5)

    def samples(self) -> Iterator[tuple[ImageView, ImageView]]:
        """Each sample of the input, and the same of the output."""
        return zip(self._stack.views(), self._stack.views(self._pixels), strict=True)

    def put(self, source: ImageView, target: ImageView, result: Tensor, index: tuple[slice, ...] = ()) -> None:
        """Store the `result`, which may be overwritten, for the part `index` of a sample."""
        if self._dtype.kind in "iu":
            self._watch_rounding(source.load(index), result)
        values = self._as_floats(source, result, index) if self._converts and self._dtype.kind == "f" else None
        self._work.advance(result.numel() / self._pixels.size)
        scratch.copy(target.pixels[index], target.stored(result) if values is None else values)

    def picture(self) -> Picture:
        """The finished picture. This notes it if rounding has lost the result."""
        count, total, squares, change, rounding = self._sums
        contrast = squares - total**2 / max(count, 1)
        if rounding > _NOTICEABLE**2 * max(contrast, change) and rounding > 0.05**2 * count:
            self._work.note(
                f"{self._work.job.source}: rounding to whole numbers loses much of the result, which spans only a few. "
                "--dtype float32 keeps it, in a .tif or .npy file"
            )
        picture = self._stack.picture
        if not self._converts:
            return replace(picture, pixels=self._pixels)
        extras, white = dict(picture._extras), white_of(picture)
        if white and extras.get("no_data") is not None and 0 <= extras["no_data"] < 1 << 16:
            extras["no_data"] = float(narrowed(np.array(extras["no_data"], picture.pixels.dtype), white))
        return replace(picture, pixels=self._pixels, white=None, _extras=extras)

    def _check(self) -> None:
        picture, flag = self._stack.picture, f"--dtype {self._dtype}"
        kind, marker = format_for(self._work.job.targets[0]), picture._extras.get("no_data")
        if not ("any-dtype" in kind.holds or self._dtype == "u1" or (self._dtype == "u2" and "16-bit" in kind.holds)):
            raise ValueError(f"{kind.name} can't hold {flag}. Write a .tif file")
        if picture.pixels.dtype.kind == "c":
            raise ValueError(f"the file holds complex numbers, which {flag} can't")
        if self._converts and self._dtype.kind == "u" and (marker is not None or self._gaps.are_possible):
            raise ValueError(f"the file marks gaps, and {flag} can't keep their value. Pass --dtype float32")
        if self._converts and marker is not None and float(np.finfo(self._dtype).max) < abs(marker) < math.inf:
            raise ValueError(f"{flag} can't hold the file's no-data value, {marker:g}")

    def _as_floats(self, source: ImageView, result: Tensor, index: tuple[slice, ...]) -> np.ndarray:
        """A value that didn't change is the file's own, exactly."""
        picture, original = self._stack.picture, scratch.loaded(source.pixels[index])
        values = result.cpu().numpy().astype(self._dtype) * self._dtype.type(file_unit(picture))
        white, same = white_of(picture), (result == source.load(index)).cpu().numpy()
        np.copyto(values, narrowed(original, white) if white else original, where=same)
        return values

    def _watch_rounding(self, before: Tensor, result: Tensor) -> None:
        if self._converts:
            low, high = (float(extreme) for extreme in result.aminmax())
            signed = self._stack.picture.pixels.dtype.kind == "i"
            if low < (0 if signed else _LOWEST) or high > _HIGHEST:
                unit = file_unit(self._stack.picture)
                raise ValueError(
                    f"the values reach from {low * unit:.4g} to {high * unit:.4g}, but --dtype {self._dtype} holds "
                    f"only 0 to {unit:g}, which is white. Pass --dtype float32"
                )
        levels = np.iinfo(self._dtype).max if self._converts else file_unit(self._stack.picture)
        gaps = self._gaps.find(before)
        known = 1 if gaps is None else ~gaps
        after = result * levels * known
        parts = after, (result - before) * levels * known, after - after.round()
        count = result.numel() - (0 if gaps is None else int(gaps.sum()))
        self._sums += [count, float(after.sum()), *[float(torch.linalg.vector_norm(part)) ** 2 for part in parts]]
