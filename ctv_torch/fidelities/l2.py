"""`½‖prediction − data‖²`, for Gaussian noise."""

from torch import Tensor

from ctv_torch.fidelities.base import PixelFidelity
from ctv_torch.pixelwise.channels import Channels
from ctv_torch.pixelwise.safe import squared
from ctv_torch.pixelwise.values import Value


class LeastSquares(PixelFidelity):
    """`fidelity="l2"`."""

    _least_squares = _separable = _fits_data = True
    _noise = "gaussian"

    def value(self, prediction: Tensor, data: Tensor) -> Tensor:
        return squared(prediction - data) / 2

    @staticmethod
    def _pixel_prox(
        prediction: Channels[Value], data: Channels[Value], step: Channels[Value], parameter: Value
    ) -> Channels[Value]:
        return data.over(lambda c: data[c] + (prediction[c] - data[c]) * (1 + step[c]).inverse())
