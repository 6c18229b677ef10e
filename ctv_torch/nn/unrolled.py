"""What the layers that unroll a solver share: the grid, and the parts that they can learn."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ctv_torch.inputs.checks import Spacing, check_count
from ctv_torch.inputs.weights import Weight
from ctv_torch.nn.weighted import Weighted, check_learn, gain
from ctv_torch.norms.base import Norm
from ctv_torch.norms.table import get_norm
from ctv_torch.operators.base import Operator
from ctv_torch.operators.color import ColorMixed
from ctv_torch.operators.grid import Gradient


class Unrolled(Weighted):
    """A layer whose iterations each have `sizes` step sizes."""

    def __init__(
        self,
        weight: Weight,
        norm: str | Norm,
        iterations: int,
        sizes: int,
        spatial_dims: int,
        spacing: Spacing,
        learn: Iterable[str],
        channels: int | None,
        backward: str,
    ) -> None:
        learn = check_learn(learn, ("weight", "steps", "color"), backward)
        super().__init__(weight, "weight" in learn)
        # A pickle of the layer holds these, so they are plain values and not the package's private objects.
        self.norm, self.learn, self.backward = get_norm(norm).name, learn, backward
        self.iterations = check_count("iterations", iterations)
        gradient = Gradient(spatial_dims=spatial_dims, spacing=spacing)
        self.spatial_dims, self.spacing = gradient.spatial_dims, gradient.spacing
        self.channels = None if channels is None else check_count("channels", channels, minimum=1)
        if "color" in learn and self.channels is None:
            raise ValueError("learn includes 'color', which needs the number of channels. Pass channels=3 for RGB.")
        self.log_step_gains = nn.Parameter(torch.zeros(self.iterations, sizes)) if "steps" in learn else None
        self.color = nn.Parameter(torch.eye(self.channels)) if "color" in learn and self.channels else None

    def _check_channels(self, name: str, image: Tensor) -> None:
        if self.channels is not None and image.shape[1] != self.channels:
            raise ValueError(
                f"{name} has {image.shape[1]} channels, but the layer was made for {self.channels}. "
                f"Pass channels={image.shape[1]} when you make it."
            )

    def _learned(self, sizes: Tensor) -> Tensor:
        return sizes if self.log_step_gains is None else sizes * gain(self.log_step_gains, limit=6).to(sizes)

    def _operator(self, dtype: torch.dtype) -> Operator:
        gradient = Gradient(spatial_dims=self.spatial_dims, spacing=self.spacing)
        return gradient if self.color is None else ColorMixed(gradient, self.color.to(dtype))
