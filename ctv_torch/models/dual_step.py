"""One iteration of `ctvnet2` on the dual variable, and the small network that sets its norm.

At each place, the norm of the responses z is the sparse group norm of their distance from those of similar patches:

    Σ_filters radius · |z − pull · v|  +  Σ_groups radius · ‖z − pull · v‖₂,    v = the nonlocal mean of z

Its dual ball is a box plus a Euclidean ball for each group. The projection clips to the box, and projects what is left.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from ctv_torch.models.similar import mean_of_similar

#: The length of the description by which patches are compared.
_FEATURES = 16
_FIRST_LOG_GROUP_RADIUS = -1.5
#: A larger response has no square in float16. It is far beyond every radius anyway.
_LARGEST_HALF = 150


class DualState(NamedTuple):
    """What passes between the iterations of one scale: the networks' `(B, width, h, w)`, and two `(B, F, h, w)`."""

    context: Tensor
    log_radii: Tensor
    dual: Tensor


class Reading(NamedTuple):
    """The filters' responses `(B, F, h, w)`, their squares with a floor, and the logarithms of their sizes."""

    response: Tensor
    energies: Tensor
    sizes: Tensor

    @classmethod
    def of(cls, response: Tensor) -> "Reading":
        """`response` is in units of the noise."""
        bounded = response.clamp(-_LARGEST_HALF, _LARGEST_HALF) if response.dtype == torch.float16 else response
        energies = torch.addcmul(bounded.new_full((), 0.2), bounded, bounded, value=2)
        return cls(response, energies, 0.5 * energies.log())


class Pointwise(nn.Linear):
    """A 1×1 convolution as a matrix product, which is faster on few threads."""

    def forward(self, input: Tensor) -> Tensor:
        return super().forward(input.permute(0, 2, 3, 1)).permute(0, 3, 1, 2)


class DualStep(nn.Module):
    """A `group` or `window` of one switches that coupling off."""

    def __init__(self, filters: int, width: int, group: int, window: int, dilation: int) -> None:
        super().__init__()
        self.group, self.window = group, window
        self.read = Pointwise(filters, width)
        self.spread = nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation)
        self.write = _zeroed(Pointwise(width, filters))
        self.log_step, self.log_memory, self.own_share = (nn.Parameter(torch.zeros(filters, 1, 1)) for _ in range(3))
        self.extrapolation = nn.Parameter(torch.zeros(()))
        if group > 1:
            self.write_groups = _zeroed(Pointwise(width, filters // group))
        if window > 1:
            self.describe = Pointwise(filters, _FEATURES, bias=False)
            self.describe_context = Pointwise(width, _FEATURES, bias=False)
            self.write_pull = _zeroed(Pointwise(width, filters))

    def forward(self, response: Tensor, state: DualState, offset: int) -> DualState:
        """`response` is in units of the noise, and `offset` shifts the windows of similar patches."""
        reading = Reading.of(response)
        context = self.spread_context(state.context + self.read(reading.sizes))
        return self.ascend(reading, state._replace(context=context), offset)

    def spread_context(self, context: Tensor) -> Tensor:
        """Let each place see its neighbours."""
        return context + self.spread(context.relu())

    def ascend(self, reading: Reading, state: DualState, offset: int | tuple[int, int]) -> DualState:
        """The step itself, from a state whose context is up to date."""
        response, energies, sizes = reading
        context = state.context
        log_radii = torch.addcmul(state.log_radii + self.write(context), self.own_share, sizes)
        point = torch.addcmul(self.log_step.exp() * response, self.log_memory.exp(), state.dual)
        if self.window > 1:
            features = 2 * self.describe(response * energies.rsqrt()) + 0.3 * self.describe_context(context)
            pull = self.write_pull(context)
            similar = mean_of_similar(response, features, self.window, offset)
            point = torch.addcmul(point, pull * (1 + pull.square()).rsqrt(), similar, value=-1)
        group_radii = None
        if self.group > 1:
            group_radii = _radii(self.write_groups(context) + _FIRST_LOG_GROUP_RADIUS)
        return DualState(context, log_radii, project_sparse_group(point, _radii(log_radii), group_radii))


def project_sparse_group(point: Tensor, radii: Tensor, group_radii: Tensor | None) -> Tensor:
    """Project `(B, F, h, w)` on a box with these `radii`, plus a ball `(B, G, h, w)` for each run of F / G filters."""
    clipped = point.clamp(-radii, radii)
    if group_radii is None:
        return clipped
    rest = (point - clipped).permute(0, 2, 3, 1).unflatten(3, (group_radii.shape[1], -1))
    squares = rest.to(torch.promote_types(rest.dtype, torch.float32)).square().sum(4, keepdim=True)
    shares = (group_radii.permute(0, 2, 3, 1)[..., None] * (squares + 1e-8).rsqrt()).clamp_max(1).to(rest.dtype)
    return clipped + (shares * rest).flatten(3).permute(0, 3, 1, 2)


def _radii(logarithms: Tensor) -> Tensor:
    return logarithms.clamp(-12, 3).exp()


def _zeroed(layer: Pointwise) -> Pointwise:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
