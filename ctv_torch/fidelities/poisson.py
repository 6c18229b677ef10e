"""`Σ (m − data · log m)` with `m = prediction + background`: the negative log-likelihood of photon counts."""

import copy

import numpy as np
import torch
from torch import Tensor

from ctv_torch.fidelities.base import Fidelity, PixelFidelity
from ctv_torch.inputs.checks import broadcasts, check_number
from ctv_torch.inputs.weights import check_weight_values, weight_tensor
from ctv_torch.parts import Selection
from ctv_torch.pixelwise.channels import Channels, Index
from ctv_torch.pixelwise.values import Value

#: A longer step changes nothing, and its square would overflow.
_LONGEST_STEP = 1e17


class Poisson(PixelFidelity):
    """The fidelity for photon counts, `Σ (m − data · log m)` with `m = forward(u) + background` and `u ≥ 0`.

    Pass it as `fidelity`. Its weight has no unit, so the detector's gain doesn't matter, but its offset must have been
    subtracted or be given as the background. Functions refuse negative data, and layers count it as zero.

    Args:
        background: The mean of what is counted without any signal, in the units of `bounds`: a number, or values that
            broadcast to the data as a batch `(B, C, *space)`. Gradients reach a tensor.
    """

    _separable, _degree, _noise, _lowest = True, 1, "photons", 0.0

    def __init__(self, background: float | Tensor | np.ndarray = 0.0) -> None:
        self.background: float | Tensor
        if isinstance(background, (Tensor, np.ndarray, list, tuple)):
            like = background if isinstance(background, Tensor) else torch.empty(0, dtype=torch.float64)
            self.background = weight_tensor(
                background, like if like.is_floating_point() else like.float(), "background"
            )
            check_weight_values(self.background, "background")
        else:
            self.background = check_number("background", background)

    def __repr__(self) -> str:
        shown = f"<{tuple(self.background.shape)}>" if isinstance(self.background, Tensor) else self.background
        return f"Poisson(background={shown})"

    def value(self, prediction: Tensor, data: Tensor) -> Tensor:
        """Each value's term, shaped like the data `(B, ...)`. It is infinite where the counts are impossible."""
        mean = prediction + self.background
        terms = mean - data * mean.masked_fill(data == 0, 1).log()
        return terms.masked_fill(mean < 0, torch.inf)

    @staticmethod
    def _pixel_prox(
        prediction: Channels[Value], data: Channels[Value], step: Channels[Value], parameter: Value
    ) -> Channels[Value]:
        """The mean exceeds the count f by the larger root e of `e² + (f + step − d) e − d f`, where d is the present
        excess. Solving for that keeps all the digits of high counts, and of a mean that already fits.
        """

        def prox(c: Index) -> Value:
            count, length = data[c].at_least(0), step[c].at_most(_LONGEST_STEP)
            mean = prediction[c] + parameter
            excess = mean - count
            linear = count + length - excess
            # Each sign of the linear term has its own form of the root that doesn't cancel.
            total = abs(linear) + ((mean - length).squared() + 4 * length * count).root()
            small_root = 2 * excess * count * (total > 0).choose(total, 1).inverse()
            return count - parameter + (linear > 0).choose(small_root, 0.5 * total)

        return data.over(prox)

    @property
    def _parameter(self) -> float | Tensor:  # type: ignore[override]
        return self.background

    @property
    def _fits_data(self) -> bool:  # type: ignore[override]
        return not isinstance(self.background, Tensor) and self.background == 0

    def _prepared(self, data: Tensor) -> Fidelity:
        if not isinstance(self.background, Tensor):
            return self
        if not broadcasts(self.background.shape, data.shape):
            raise ValueError(
                f"background has shape {tuple(self.background.shape)}, which doesn't broadcast to the data as a batch, "
                f"{tuple(data.shape)}."
            )
        return self._with(
            self.background.to(data.real.dtype).to(data.device)[(None,) * (data.ndim - self.background.ndim)]
        )

    def _check_values(self, data: Tensor, name: str) -> None:
        if data.is_complex() or (data < 0).any():
            raise ValueError(
                f"{name} has {'complex' if data.is_complex() else 'negative'} values, but fidelity='poisson' is for "
                "counts. If a dark level was subtracted, add it back and pass it as ctv.Poisson(background)."
            )

    def _restricted(self, select: Selection) -> Fidelity:
        return self._with(select(self.background)) if isinstance(self.background, Tensor) else self

    def _tensors(self) -> tuple[Tensor, ...]:
        return (self.background,) if isinstance(self.background, Tensor) else ()

    def _with(self, background: Tensor) -> Fidelity:
        """A copy with this background, whose values aren't read."""
        fidelity = copy.copy(self)
        fidelity.background = background
        return fidelity
