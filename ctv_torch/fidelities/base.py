"""What every fidelity offers, and what it may declare."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from torch import Tensor

from ctv_torch.parts import Part
from ctv_torch.pixelwise.channels import Channels
from ctv_torch.pixelwise.tensors import Tensors, tensor_of
from ctv_torch.pixelwise.values import Value

#: The prox at one pixel, from its prediction, data and step, and the fidelity's parameter.
PixelProx = Callable[[Channels[Value], Channels[Value], Channels[Value], Value], Channels[Value]]


class Fidelity(Part):
    """A data term: a convex function of the prediction `forward(image)`, which is `(B, C, *space)` in denoising.

    For a fidelity of your own, subclass it and define `value` and `prox`.
    """

    _definition = ("value", "prox")
    _claims = ("_has_formula", "_least_squares", "_separable", "_local", "_fits_data", "_noise", "_restricted")

    #: Whether `_pixel_prox` is its prox, so that kernels can be made from it. Its parameter is in the data's units.
    _has_formula = False
    _pixel_prox: PixelProx
    _parameter: float | Tensor = 0.0
    #: Whether its class takes the grid's spacing as its argument.
    _takes_spacing = False
    #: Whether it is `½⟨r, H r⟩` of the residual r. H is the identity unless there is an `_inverse_metric`.
    _least_squares = False
    #: Whether it is a sum over single values, and whether over pixels.
    _separable = _local = False
    #: Whether it is least where the prediction equals the data.
    _fits_data = False
    #: Scaling the prediction and the data scales it by this power, so the weight has the image's units to one less.
    _degree = 2
    #: What the automatic weight takes the noise for: "gaussian", "impulses", "photons", or nothing if there is no rule.
    _noise = ""
    #: The least value that the image may have, if the fidelity sets one.
    _lowest: float | None = None
    _inverse_metric: Callable[[Tensor], Tensor] | None = None
    #: A bound on the norm of the inverse metric.
    _inverse_metric_bound: float | Tensor = 1.0

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"

    @abstractmethod
    def value(self, prediction: Tensor, data: Tensor) -> Tensor:
        """Terms that sum to the fidelity: shaped like the data, or with one channel if it couples them."""

    @abstractmethod
    def prox(self, prediction: Tensor, data: Tensor, step: Tensor) -> Tensor:
        """The minimiser m of `step · value(m, data) + ½‖m − prediction‖²`, shaped like the data.

        `step` broadcasts to the data. It is zero where a value is missing, and up to 1e30 where one must be kept.
        """

    def _weight_factor(self, channels: int) -> float:
        """A factor on the automatic weight."""
        return 1.0

    def _texture_factor(self, strength: np.ndarray) -> np.ndarray | float:
        """A further one, from the strength that least squares would have: below one on texture, and two when flat."""
        return 1.0


class PixelFidelity(Fidelity):
    """A fidelity of the package. Its prox is written once, as the formula `_pixel_prox`, for tensors and kernels."""

    def __init_subclass__(cls, **options: Any) -> None:
        if "_pixel_prox" in vars(cls):  # The class brings a formula, so it has the claims that follow from one.
            cls._built_in = cls._local = cls._has_formula = True
        super().__init_subclass__(**options)

    def prox(self, prediction: Tensor, data: Tensor, step: Tensor) -> Tensor:
        """See `Fidelity.prox`. All three broadcast to the data's shape `(B, ...)`."""
        target = Tensors(prediction)
        channels = [target.channels(x) for x in (prediction, data, step)]
        return tensor_of(self._pixel_prox(channels[0], channels[1], channels[2], target.value(self._parameter)))
