"""An inverse problem as a layer."""

import functools
from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ctv_torch.inputs.checks import Bounds, Spacing, check_bounds, check_choice, check_float_tensor, computing_dtype
from ctv_torch.inputs.weights import Weight
from ctv_torch.nn.unrolled import Unrolled
from ctv_torch.norms.base import Norm
from ctv_torch.norms.safe import root
from ctv_torch.norms.table import get_norm
from ctv_torch.operators.foreign import ForwardModel
from ctv_torch.operators.mask import Mask
from ctv_torch.solvers import fixed_point
from ctv_torch.solvers.assemble import Model
from ctv_torch.solvers.energy import Energy
from ctv_torch.solvers.fidelities import FIDELITIES
from ctv_torch.solvers.guess import first_guess, forward_operator, image_zeros
from ctv_torch.solvers.schemes import EXTRAPOLATION, Iterate, choose_scheme, total

_CHECKPOINT_EVERY = 4


class CTVReconstructor(Unrolled):
    """A fixed number of PDHG iterations towards `ctv.reconstruct(y, forward, weight, shape=shape)`.

    Args:
        weight: The initial weight. It is learned as a positive multiple of this, so zero stays zero.
        iterations: How many iterations run.
        learn: Any of "weight", "steps" (each iteration's ratio of the steps, and its extrapolation) and "color" (a
            channel transform inside the norm).
        channels: The image's number of channels C, which "color" needs.
        backward: "unrolled" is the exact derivative of the iterations that ran. "implicit" is that of the
            minimiser, in memory that doesn't grow with the iterations.

    The other arguments are those of `ctv.denoise`.
    """

    def __init__(
        self,
        weight: Weight = 0.01,
        *,
        norm: str | Norm = "s1",
        fidelity: str = "l2",
        bounds: Bounds = None,
        iterations: int = 50,
        spatial_dims: int = 2,
        spacing: Spacing = None,
        learn: Iterable[str] = ("weight",),
        channels: int | None = None,
        backward: str = "unrolled",
    ) -> None:
        super().__init__(weight, norm, iterations, 2, spatial_dims, spacing, learn, channels, backward)
        self.fidelity, self.bounds = check_choice("fidelity", fidelity, FIDELITIES), check_bounds(bounds)

    def forward(
        self,
        y: Tensor,
        forward: ForwardModel,
        shape: Sequence[int] | None = None,
        weight: Weight | None = None,
        *,
        dtype: torch.dtype | None = None,
    ) -> Tensor:
        """Reconstruct an image of `shape`, `(B, C, *space)` and by default that of the data `y`, which is `(B, ...)`.

        `forward` and `dtype` are as in `ctv.reconstruct`, and `weight` as in `CTVDenoiser`. Gradients reach `y`, the
        weight and the tensors that `forward` uses. Nothing checks that `forward` is linear.
        """
        data = check_float_tensor("y", y).to(computing_dtype(y.dtype))
        energy = self._energy(forward(data) if isinstance(forward, Mask) else data, forward, shape, weight, dtype)
        if not len(data):  # The FFT refuses an empty batch.
            return (energy.image + energy.weight.sum()).to(dtype or y.dtype)
        # Twice the root mean square stands for the range, since it is smooth.
        scale = 2 * root(total(energy.image) / energy.image.shape[1:].numel())
        scheme = choose_scheme(energy, scale.masked_fill(scale == 0, 1))
        balance = torch.full_like(scale, scheme.balance)
        gains = self._learned(scale.new_ones(self.iterations, 2))

        def segment(rows: Tensor, state: Iterate) -> Iterate:
            for row in rows.unbind():
                state = scheme.step(state, row[0] * balance, extrapolation=row[1] * EXTRAPOLATION)
            return state

        segments = [functools.partial(segment, rows) for rows in gains.split(_CHECKPOINT_EVERY)]
        with torch.set_grad_enabled(torch.is_grad_enabled() and self.backward == "unrolled"):
            start = scheme.start(energy.clip(energy.image), torch.zeros_like(energy.operator(energy.image)))
            state = fixed_point.unrolled(start, segments)
            image = scheme.result(state)
        if self.backward == "implicit" and torch.is_grad_enabled():
            step = functools.partial(scheme.step, balance=balance)
            image = image.detach() + fixed_point.perturbation(step, state, [self.iterations] * len(image))
        return image.to(dtype or y.dtype)

    def extra_repr(self) -> str:
        return f"norm={self.norm!r}, fidelity={self.fidelity!r}, iterations={self.iterations}, learn={self.learn}"

    def _energy(
        self,
        data: Tensor,
        forward: ForwardModel,
        shape: Sequence[int] | None,
        weight: Weight | None,
        dtype: torch.dtype | None,
    ) -> Energy:
        zeros, norm = image_zeros(data, shape, dtype, self.spatial_dims), get_norm(self.norm)
        self._check_channels("shape", zeros)
        Model(bounds=self.bounds).check_image(zeros)
        operator = forward_operator(forward, zeros)
        if (modelled := operator(zeros).shape) != data.shape:
            raise ValueError(
                f"forward maps shape {tuple(zeros.shape)} to {tuple(modelled)}, but y has shape {tuple(data.shape)}."
            )
        weights = norm._weight(self._weight_for(weight, zeros), zeros, zeros.shape[2:])
        guess = first_guess(operator, data, zeros)
        return Energy(
            data, weights, norm, self._operator(weights.dtype), self.fidelity, self.bounds, None, operator, guess
        )
