"""A problem as the kernels see it: contiguous planes, each the channels of one sample that the norm couples."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ctv_torch.backends.triton import launch
from ctv_torch.backends.triton.program import Variant
from ctv_torch.pixelwise.projections import PIXEL_NORMS

#: Larger weights are lowered to this, in units of the data's peak. It changes no result and keeps squares finite.
_LARGEST_WEIGHT = 1e15


class Planes:
    """For tensors `(B, C, ...)` whose last axes are `space`. The weight is shaped by `batch_weight`.

    Each sample is scaled by a power of two that brings the peak of `sized` near one, so that fourth powers stay in
    range. Nothing here waits for the device.
    """

    def __init__(
        self,
        sized: Tensor,
        space: Sequence[int],
        weight: Tensor,
        norm: str,
        spacing: Sequence[float],
        function: str = "WeightedNorm",
        parameter: float = 0.0,
        form: str = "projected",
    ) -> None:
        (self.samples, channels), self.space, self._parameter = sized.shape[:2], tuple(space), parameter
        self.groups = channels if PIXEL_NORMS[norm].separable else 1
        self.count, self._weight_shape = self.samples * self.groups, weight.shape
        self.variant = Variant(norm, function, form, channels // self.groups, tuple(spacing), sized.element_size())
        peaks = sized.detach().abs().flatten(1).amax(1).nan_to_num(1, 1)
        self.scale = (-peaks.masked_fill(peaks == 0, 1).log2().ceil().clamp(-120, 120)).exp2()
        scaled = (weight.detach().flatten(1) * self.scale[:, None]).clamp_max(_LARGEST_WEIGHT)
        self.weight = self._repeated(scaled).contiguous()

    def scaled(self, x: Tensor, power: int = 1) -> Tensor:
        """A contiguous copy of `(B, ...)` in the kernels' units or, with the power −1, back in the user's."""
        return (x.detach() * (self.scale**power).reshape(-1, *[1] * (x.ndim - 1))).contiguous()

    def steps(self, rows: Tensor) -> Tensor:
        """The kernels' `steps` for each iteration, from `(σ, β, α, γ)` as `(iterations, B or 1, 4)`."""
        own = torch.stack([(self._parameter * self.scale).clamp_max(_LARGEST_WEIGHT), self.scale], 1)
        table = torch.cat([rows.detach().expand(-1, self.samples, -1), own.expand(len(rows), -1, -1)], 2)
        return self._repeated(table, 1).contiguous()

    def launch(self, name: str, **buffers: Tensor) -> None:
        """Run a kernel on every plane."""
        launch.launch(name, self.variant, self.count, self.space, weight=self.weight, **buffers)

    def pixel_buffer(self) -> Tensor:
        """Zeros, one for each plane and pixel, as `(B, groups, *space)`."""
        return self.scale.new_zeros(self.samples, self.groups, *self.space)

    def sums_buffer(self, *leading: int) -> Tensor:
        """Room for two sums from each program, as `(*leading, B, programs of a sample, 2)`."""
        return self.scale.new_zeros(*leading, self.samples, launch.program_count(self.groups, self.space), 2)

    def weight_gradient(self, by_pixel: Tensor) -> Tensor:
        """Sum a `pixel_buffer` to the weight's shape."""
        return by_pixel.sum_to_size(self._weight_shape).contiguous()

    def _repeated(self, x: Tensor, axis: int = 0) -> Tensor:
        return (
            x.unsqueeze(axis + 1)
            .expand(*x.shape[: axis + 1], self.groups, *x.shape[axis + 1 :])
            .flatten(axis, axis + 1)
        )
