"""A labelled sheet of images side by side."""

from collections.abc import Mapping

import numpy as np
from PIL import Image, ImageDraw, ImageFont

_WIDTH, _MARGIN, _LABEL = 256, 6, 30


def comparison_sheet(panels: Mapping[str, np.ndarray], detail: tuple[slice, slice]) -> np.ndarray:
    """A column for each `(H, W, 3)` image on the 0–1 scale: its label, the whole of it, and `detail` enlarged."""
    columns = [_column(label, image, detail) for label, image in panels.items()]
    sheet = np.hstack([np.pad(column, ((0, 0), (0, _MARGIN), (0, 0)), constant_values=255) for column in columns])
    return np.pad(sheet, ((0, 0), (_MARGIN, 0), (0, 0)), constant_values=255)


def _column(label: str, image: np.ndarray, detail: tuple[slice, slice]) -> np.ndarray:
    heading = Image.new("RGB", (_WIDTH, _LABEL), "white")
    ImageDraw.Draw(heading).text((_WIDTH / 2, _LABEL / 2), label, "black", ImageFont.load_default(19), anchor="mm")
    pixels, gap = np.rint(255 * image.clip(0, 1)).astype(np.uint8), np.full((_MARGIN, _WIDTH, 3), 255, np.uint8)
    whole, enlarged = _fit(pixels, Image.Resampling.LANCZOS), _fit(pixels[detail], Image.Resampling.NEAREST)
    return np.vstack([np.array(heading), whole, gap, enlarged, gap])


def _fit(pixels: np.ndarray, resampling: Image.Resampling) -> np.ndarray:
    height = max(round(_WIDTH * pixels.shape[0] / pixels.shape[1]), 1)
    return np.array(Image.fromarray(pixels).resize((_WIDTH, height), resampling))
