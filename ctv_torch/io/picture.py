"""An image file's pixels, and what else it holds that should survive."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np

_COLOR_CHANNELS = {"grey": 1, "rgb": 3, "cmyk": 4}


class ImageFileError(ValueError):
    """A file can't be read or written as an image. The message names the file and the cause."""


class FormatWarning(UserWarning):
    """A file is written without something that its format can't hold."""


@dataclass(frozen=True, eq=False)
class Picture:
    """An upright image or stack. To change it and keep the rest, use `dataclasses.replace(picture, pixels=...)`.

    Attributes:
        pixels: `(H, W, C)`, or `(..., H, W, C)` for a stack. Unsigned integers have white at their dtype's maximum.
            An `(H, W)` array is given its channel axis.
        alpha: The opacity, shaped like `pixels` without the channel axis, or None.
        axes: A letter for each axis of `pixels`, such as "YXC" or "TZYXC". Z is depth, T is time, and I counts pages.
        colors: "grey", "rgb", "cmyk", or "bands" for channels that aren't colours. By default, one channel is grey,
            three are RGB, and any other count are bands.
        white: The value that stands for white in the file, if not the dtype's maximum: 4095 for 12 bits, 1 for one.
        spacing: The distance between samples along those of the axes Z, Y and X for which the file gives one.
        unit: The unit of `spacing`.
        dpi: The horizontal and vertical resolution, in pixels per inch.
        icc_profile: The colour profile.
        exif: The EXIF block, from its TIFF header on.
        xmp: The XMP packet.
        others: A TIFF's further images, which don't form one stack with this one.
    """

    pixels: np.ndarray = field(repr=False)
    alpha: np.ndarray | None = field(default=None, repr=False)
    _: KW_ONLY
    axes: str = ""
    colors: str = ""
    white: int | None = None
    spacing: Mapping[str, float] = field(default_factory=dict)
    unit: str | None = None
    dpi: tuple[float, float] | None = None
    icc_profile: bytes | None = field(default=None, repr=False)
    exif: bytes | None = field(default=None, repr=False)
    xmp: bytes | None = field(default=None, repr=False)
    others: tuple["Picture", ...] = ()
    #: What only some formats have, as its decoder gave it, and what is known of the file that was read.
    _extras: Mapping[str, Any] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        for name, array in (("pixels", self.pixels), ("alpha", self.pixels if self.alpha is None else self.alpha)):
            if not isinstance(array, np.ndarray) or array.dtype.kind not in "biufc":
                found = array.dtype if isinstance(array, np.ndarray) else type(array).__name__
                raise TypeError(f"{name} must be a NumPy array of numbers, not {found}.")
        if self.pixels.ndim < 2 or not self.pixels.size:
            raise ValueError(f"pixels must have shape (H, W) or (..., H, W, C), not {self.pixels.shape}.")
        pixels = self.pixels[..., None] if self.pixels.ndim == 2 else self.pixels
        if self.alpha is not None and self.alpha.shape != pixels.shape[:-1]:
            raise ValueError(f"alpha has shape {self.alpha.shape}, but the pixels need {pixels.shape[:-1]}.")
        axes, channels = self.axes or "I" * (pixels.ndim - 3) + "YXC", pixels.shape[-1]
        if len(axes) != pixels.ndim or not axes.endswith("YXC"):
            raise ValueError(f"axes must be {pixels.ndim} letters that end in 'YXC', not {axes!r}.")
        colors = self.colors or {1: "grey", 3: "rgb"}.get(channels, "bands")
        if colors != "bands" and _COLOR_CHANNELS.get(colors) != channels:
            raise ValueError(
                f"colors={colors!r} doesn't fit {channels} channels. Pass 'grey', 'rgb', 'cmyk' or 'bands'."
            )
        if self.white is not None and not 0 < self.white < 65536:
            raise ValueError(f"white must be from 1 to 65535, not {self.white}.")
        for name, value in (("pixels", pixels), ("axes", axes), ("colors", colors)):
            object.__setattr__(self, name, value)


def with_alpha_apart(samples: np.ndarray, **metadata: Any) -> Picture:
    """The picture of `(..., H, W, S)` samples, which are grey or RGB and perhaps alpha."""
    if samples.shape[-1] in (2, 4):
        return Picture(samples[..., :-1], samples[..., -1], **metadata)
    return Picture(samples, **metadata)


def with_alpha_joined(picture: Picture) -> np.ndarray:
    """The inverse of `with_alpha_apart`."""
    return picture.pixels if picture.alpha is None else np.concatenate([picture.pixels, picture.alpha[..., None]], -1)
