"""The sum over the pixels of the residual's Euclidean length, for impulses that hit all of a pixel's channels."""

from torch import Tensor

from ctv_torch.fidelities.base import PixelFidelity
from ctv_torch.pixelwise.channels import Channels
from ctv_torch.pixelwise.safe import length
from ctv_torch.pixelwise.values import Value


class PixelDistance(PixelFidelity):
    """`fidelity="l21"`."""

    _fits_data, _degree, _noise = True, 1, "impulses"

    def value(self, prediction: Tensor, data: Tensor) -> Tensor:
        return length(prediction - data, 1)

    @staticmethod
    def _pixel_prox(
        prediction: Channels[Value], data: Channels[Value], step: Channels[Value], parameter: Value
    ) -> Channels[Value]:
        """A pixel's channels have one step, except that it is zero in those that are missing."""
        residual = data.over(lambda c: prediction[c] - data[c])
        square = data.over(lambda c: (step[c] > 0).choose(residual[c])).sum(lambda known: known.squared())
        kept = step.map(lambda own: (own > 0).choose(1 - square.shrinkage(own), 1))
        return data.over(lambda c: data[c] + residual[c] * kept[c])

    def _weight_factor(self, channels: int) -> float:
        return channels**-0.2
