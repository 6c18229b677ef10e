"""Labelled sheets of pictures, which go to the folder `figures`."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from skimage import data


def face():
    """A public-domain photograph, `(192, 192, 3)`."""
    return data.astronaut()[30:222, 130:322].astype(np.float32) / 255


def arrows(angles, heads=True):
    """A panel that draws a field of angles from the horizontal axis, with the first axis pointing down."""

    def draw(axes):
        style = {} if heads else {"headlength": 0, "headaxislength": 0, "headwidth": 1}
        colors = np.mod(angles * (1 if heads else 2), 2 * np.pi)
        axes.imshow(colors, cmap="hsv", vmin=0, vmax=2 * np.pi, alpha=0.35)
        axes.quiver(np.cos(angles), -np.sin(angles), pivot="middle", units="xy", scale=1.1, width=0.13, **style)
        axes.set_axis_off()

    return draw


def sheet(name, panels, columns=4):
    """`panels` maps each label to an image on the 0–1 scale, or to a function that draws on axes."""
    rows = -(-len(panels) // columns)
    figure = Figure((2.6 * columns, 2.8 * rows), layout="constrained")
    for place, (label, panel) in enumerate(panels.items(), start=1):
        axes = figure.add_subplot(rows, columns, place)
        axes.set_title(label, fontsize=10)
        if callable(panel):
            panel(axes)
        else:
            axes.imshow(np.clip(panel, 0, 1), cmap="gray", vmin=0, vmax=1)
            axes.set_axis_off()
    Path("figures").mkdir(exist_ok=True)
    figure.savefig(f"figures/{name}.jpg", dpi=100, pil_kwargs={"quality": 88})
