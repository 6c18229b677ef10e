"""A picture as the images or volumes that are restored one at a time."""

import argparse
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ctv_torch.inputs.images import ImageView
from ctv_torch.io.depth import is_wide_integer
from ctv_torch.io.picture import Picture


class Stack:
    """The samples of a picture. The pages along its depth axis form a volume, and all others are independent."""

    def __init__(self, picture: Picture, options: argparse.Namespace, dims: int | None = None) -> None:
        """`dims` is the number of spatial axes if the flags don't give one, and by default the file says."""
        self.picture, self._options, pages = picture, options, picture.axes[:-3]
        spacing = getattr(options, "spacing", None)
        self.dims = getattr(options, "spatial_dims", None) or dims or (3 if "Z" in pages or spacing else 2)
        if self.dims == 3 and not pages:
            raise ValueError("the file holds one image, so it is not a volume")
        if self.dims == 4 and len(pages) < 2:
            raise ValueError("the file has fewer than two axes of pages, so it is not a series of volumes")
        time_spacing = getattr(options, "time_spacing", None)
        if time_spacing and self.dims != 4:
            raise ValueError("--time-spacing is for a series of volumes. Pass --spatial-dims 4 too")
        depth = pages.index("Z") if "Z" in pages else len(pages) - 1
        others = [axis for axis in range(len(pages)) if axis != depth]
        time = [axis for axis in others if pages[axis] == "T"] or others[-1:]
        #: The axes of pages that are spatial axes.
        self._joined = {2: [], 3: [depth], 4: [*time, depth]}[self.dims]
        across = picture.spacing.get("X", 1)
        sizes = spacing or [picture.spacing.get(axis, across) for axis in "ZYX"]
        #: In pixels across, so that a weight means the same in any unit.
        self.spacing = (
            (time_spacing or 1.0, *[size / sizes[2] for size in sizes])[-self.dims :] if self.dims > 2 else None
        )
        self.count = math.prod(self._ordered(picture.pixels).shape[: -1 - self.dims])
        if is_wide_integer(picture.pixels.dtype):
            raise TypeError(
                f"the file holds {picture.pixels.dtype}, but floats or integers of up to 16 bits are needed"
            )

    def views(self, pixels: np.ndarray | None = None) -> Iterator[ImageView]:
        """Each sample of the picture's pixels, or of another array that is laid out like them."""
        ordered = self._ordered(self.picture.pixels if pixels is None else pixels)
        for index in np.ndindex(ordered.shape[: -1 - self.dims]):
            yield ImageView(ordered[index], -1, self.dims, self._options.device)

    def grid(self) -> dict[str, Any]:
        """The arguments that describe a sample's axes."""
        return {"spatial_dims": self.dims, "spacing": self.spacing}

    def words(self) -> str:
        """What to add to a result's description."""
        kind = "a volume" if self.dims == 3 else "a series of volumes"
        return f", {kind} with spacing {' '.join(f'{x:.3g}' for x in self.spacing)}" if self.spacing else ""

    def color_space(self) -> str:
        """That of the flag, for a picture that is RGB."""
        return (self._options.color_space or "rgb") if self.picture.colors == "rgb" else "rgb"

    def _ordered(self, pixels: np.ndarray) -> np.ndarray:
        return np.moveaxis(pixels, self._joined, range(-3 - len(self._joined), -3))
