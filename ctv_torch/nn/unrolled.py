"""What the layers that unroll a solver share: what they can learn, and how they iterate."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from ctv_torch.inputs.checks import check_count
from ctv_torch.inputs.weights import Weight
from ctv_torch.nn.parts import HoldsParts
from ctv_torch.nn.weighted import Weighted, check_learn, gain
from ctv_torch.problem.energy import Energy
from ctv_torch.solvers import fixed
from ctv_torch.solvers.plan import choose_for_layer

#: The iterations of plain denoising on whose result `operator="nonlocal"` compares patches.
_ESTIMATE_ITERATIONS = 20


class Unrolled(Weighted, HoldsParts):
    """A subclass holds its parts, and then calls `_add_parameters`."""

    def __init__(
        self, weight: Weight, iterations: int, learn: Iterable[str], channels: int | None, backward: str
    ) -> None:
        learn = check_learn(learn, ("weight", "steps", "color"), backward)
        super().__init__(weight, "weight" in learn)
        self.learn, self.backward, self.iterations = learn, backward, check_count("iterations", iterations)
        self.channels = None if channels is None else check_count("channels", channels, minimum=1)
        if "color" in learn and self.channels is None:
            raise ValueError("learn includes 'color', which needs the number of channels. Pass channels=3 for RGB.")

    def _add_parameters(self, sizes: int) -> None:
        """For iterations that have this many step sizes each."""
        self.log_step_gains = nn.Parameter(torch.zeros(self.iterations, sizes)) if "steps" in self.learn else None
        self.color = nn.Parameter(torch.eye(self.channels)) if "color" in self.learn and self.channels else None

    def _check_channels(self, name: str, image: Tensor) -> None:
        if self.channels is not None and image.shape[1] != self.channels:
            raise ValueError(
                f"{name} has {image.shape[1]} channels, but the layer was made for {self.channels}. "
                f"Pass channels={image.shape[1]} when you make it."
            )

    def _iterate(self, energy: Energy, solver: str, backend: str) -> Tensor:
        return fixed.iterate(
            energy, choose_for_layer(energy, solver, backend), self.iterations, self._learned, self.backward
        )

    def _learned(self, sizes: Tensor) -> Tensor:
        return sizes if self.log_step_gains is None else sizes * gain(self.log_step_gains, limit=6).to(sizes)


def rough_minimiser(energy: Energy) -> Tensor:
    """An estimate for the operators that adapt to one, without gradients."""
    with torch.no_grad():
        choice = choose_for_layer(energy, "pdhg", "auto")
        return fixed.iterate(energy.detach(), choice, _ESTIMATE_ITERATIONS, lambda sizes: sizes, "unrolled")
