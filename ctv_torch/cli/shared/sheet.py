"""A labelled sheet of images, each whole and with a detail enlarged."""

from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageFont

Detail = tuple[slice, slice]

_WIDTH, _MARGIN, _LINE, _TALLEST = 256, 6, 24, 512
#: The side of a detail, unless the user names one. It is shown at twice its size.
_DETAIL_SIDE = _WIDTH // 2


def panel(label: str, image: np.ndarray, detail: Detail) -> np.ndarray:
    """The lines of a label, over an `(H, W, 1 or 3)` image on the 0–1 scale in which `detail` is framed, over that."""
    lines = label.splitlines()
    heading = Image.new("RGB", (_WIDTH, _LINE * len(lines) + _MARGIN), "white")
    for number, line in enumerate(lines):
        font = ImageFont.load_default(19 if len(line) < 26 else 15)
        ImageDraw.Draw(heading).text(
            (_WIDTH / 2, _LINE * (number + 0.5) + _MARGIN / 2), line, "black", font, anchor="mm"
        )
    pixels = np.rint(255 * image.clip(0, 1)).astype(np.uint8).repeat(3 // image.shape[2], 2)
    whole, (rows, columns) = _fit(pixels, Image.Resampling.LANCZOS), detail
    scale = whole.width / image.shape[1]
    frame = [scale * edge for edge in (columns.start, rows.start, columns.stop, rows.stop)]
    ImageDraw.Draw(whole).rectangle(frame, outline="yellow")
    parts = [np.array(part) for part in (heading, whole, _fit(pixels[detail], Image.Resampling.NEAREST))]
    return np.vstack([_padded(part, len(part) + _MARGIN * (part is not parts[0]), _WIDTH) for part in parts])


def sheet(rows: Sequence[Sequence[np.ndarray]]) -> np.ndarray:
    """Rows of panels, as one RGB image."""
    width = max(map(len, rows)) * (_WIDTH + _MARGIN)
    joined = [np.hstack([_padded(x, max(map(len, row)), _WIDTH + _MARGIN) for x in row]) for row in rows]
    return np.pad(
        np.vstack([_padded(row, len(row), width) for row in joined]),
        ((0, 0), (_MARGIN, 0), (0, 0)),
        constant_values=255,
    )


def busiest_detail(image: np.ndarray) -> Detail:
    """The square with the strongest edges. They are measured on block means, where noise counts for little."""
    side = min(_DETAIL_SIDE, max(min(image.shape[:2]) // 2, 1))
    block = max(side // 16, 1)
    height, width = (size // block for size in image.shape[:2])
    means = image[: height * block, : width * block].reshape(height, block, width, block, -1).mean((1, 3))
    edges = sum(np.abs(np.diff(means, axis=axis, prepend=means.take([0], axis))).sum(2) for axis in (0, 1))
    sums = np.lib.stride_tricks.sliding_window_view(edges, (side // block,) * 2).sum((2, 3))
    top, left = (
        min(block * int(x), size - side)
        for x, size in zip(np.unravel_index(sums.argmax(), sums.shape), image.shape, strict=False)
    )
    return slice(top, top + side), slice(left, left + side)


def _fit(pixels: np.ndarray, resampling: Image.Resampling) -> Image.Image:
    scale = min(_WIDTH / pixels.shape[1], _TALLEST / pixels.shape[0])
    height, width = (max(round(scale * size), 1) for size in pixels.shape[:2])
    return Image.fromarray(pixels).resize((width, height), resampling)


def _padded(pixels: np.ndarray, height: int, width: int) -> np.ndarray:
    return np.pad(pixels, ((0, height - len(pixels)), (0, width - pixels.shape[1]), (0, 0)), constant_values=255)
