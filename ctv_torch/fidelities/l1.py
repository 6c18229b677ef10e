"""`Σ |prediction − data|`, for impulses in single values."""

from torch import Tensor

from ctv_torch.fidelities.base import PixelFidelity
from ctv_torch.pixelwise.channels import Channels
from ctv_torch.pixelwise.safe import modulus
from ctv_torch.pixelwise.values import Value


class AbsoluteError(PixelFidelity):
    """`fidelity="l1"`."""

    _separable = _fits_data = True
    _degree, _noise = 1, "impulses"

    def value(self, prediction: Tensor, data: Tensor) -> Tensor:
        return modulus(prediction - data)

    @staticmethod
    def _pixel_prox(
        prediction: Channels[Value], data: Channels[Value], step: Channels[Value], parameter: Value
    ) -> Channels[Value]:
        residual = data.over(lambda c: prediction[c] - data[c])
        return data.over(lambda c: data[c] + (residual[c] - residual[c].clipped(step[c])))
