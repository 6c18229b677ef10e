"""PDHG for a periodic blur and least squares, with the data term's exact prox in the Fourier domain."""

from dataclasses import replace

import torch
from torch import Tensor

from ctv_torch.methods.base import EVEN_DATA, NO_BOUNDS, Need, Start, State
from ctv_torch.methods.preconditioned import CONVOLUTION, SPECTRAL_PRODUCT, roughness, spectral_stiffness
from ctv_torch.methods.primal_dual import PrimalDual, Residuals
from ctv_torch.operators.spectral import SpectralMetric
from ctv_torch.pixelwise.safe import squared_lengths
from ctv_torch.problem.energy import Energy

PERIODIC = Need("needs boundary='periodic'", lambda energy: energy.forward is not None and energy.forward._is_periodic)
REAL_SQUARES = Need(
    "needs fidelity='l2' and real data", lambda energy: energy.fidelity._least_squares and not energy.data.is_complex()
)


class Periodic(PrimalDual):
    """`others` holds the image's spectrum."""

    name, needs = "periodic-pdhg", (CONVOLUTION, PERIODIC, REAL_SQUARES, NO_BOUNDS, EVEN_DATA)
    first_balance, period = 12.0, 5

    def __init__(self, energy: Energy, scale: Tensor | None = None) -> None:
        super().__init__(energy, scale)
        assert energy.forward is not None
        self.metric, self.grid = SpectralMetric(energy.forward, energy.data), energy.data.shape[2:]
        self.smoothing = spectral_stiffness(self, self.metric)
        #: The spectrum of `Aᵀdata`.
        self.backprojection = self.metric.transfer.conj() * torch.fft.rfftn(energy.data, self.grid)

    def start(self, at: Start | None = None) -> State:
        state = super().start(at)
        return replace(state, others=(torch.fft.rfftn(state.image, self.grid),))

    def descend(self, state: State, adjoint: Tensor, balance: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        inverse_step = balance / SPECTRAL_PRODUCT * self.smoothing
        # Real factors on the real and imaginary parts side by side are several times faster than complex products.
        spectrum = torch.view_as_real(state.others[0])
        right_side = torch.view_as_real(self.backprojection - torch.fft.rfftn(adjoint, self.grid))
        kept, inverse = (torch.stack([x, x], -1) for x in (inverse_step, 1 / (inverse_step + self.metric.blur)))
        spectrum = torch.view_as_complex(torch.addcmul(right_side, kept, spectrum) * inverse)
        return torch.fft.irfftn(spectrum, self.grid), (spectrum,)

    def residuals(self, old: State, new: State, dual: Tensor, fields: Tensor) -> Residuals:
        change = new.image - old.image
        return Residuals(squared_lengths(change), roughness(self, change) + fields, dual)
