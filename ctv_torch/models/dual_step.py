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
FEATURES = 16
#: What the responses and the context count for in that description when training starts.
RESPONSE_GAIN, CONTEXT_GAIN = 2, 0.3
FIRST_LOG_GROUP_RADIUS = -1.5
#: A larger response has no square in float16. It is far beyond every radius anyway.
_LARGEST_HALF = 150


class DualState(NamedTuple):
    """What passes between the iterations of one scale: the networks' `(B, width, h, w)`, and two `(B, F, h, w)`."""

    context: Tensor
    log_radii: Tensor
    dual: Tensor
    #: Where the kernels keep the responses. Fresh memory for each iteration would cost a sixth of their time.
    scratch: Tensor | None = None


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
            self.describe = Pointwise(filters, FEATURES, bias=False)
            self.describe_context = Pointwise(width, FEATURES, bias=False)
            self.write_pull = _zeroed(Pointwise(width, filters))

    def forward(self, response: Tensor, state: DualState, offset: int) -> DualState:
        """`response` is in units of the noise, and `offset` shifts the windows of similar patches."""
        context, log_radii = self._read(response, state)
        point = torch.addcmul(self.log_step.exp() * response, self.log_memory.exp(), state.dual)
        if self.window > 1:
            point = point - self._pull_to_similar(response, context, offset)
        group_radii = None
        if self.group > 1:
            group_radii = _radii(self.write_groups(context) + FIRST_LOG_GROUP_RADIUS)
        return DualState(context, log_radii, project_sparse_group(point, _radii(log_radii), group_radii))

    def _read(self, response: Tensor, state: DualState) -> tuple[Tensor, Tensor]:
        """The new context, in which each place has seen its neighbours, and the new `log_radii`."""
        sizes = 0.5 * _energies(response).log()
        seen = state.context + self.read(sizes)
        context = seen + self.spread(seen.relu())
        return context, torch.addcmul(state.log_radii + self.write(context), self.own_share, sizes)

    def _pull_to_similar(self, response: Tensor, context: Tensor, offset: int) -> Tensor:
        features = RESPONSE_GAIN * self.describe(response * _energies(response).rsqrt())
        features = features + CONTEXT_GAIN * self.describe_context(context)
        similar, pull = mean_of_similar(response, features, self.window, offset), self.write_pull(context)
        return pull * (1 + pull.square()).rsqrt() * similar


def project_sparse_group(point: Tensor, radii: Tensor, group_radii: Tensor | None) -> Tensor:
    """Project `(B, F, h, w)` on a box with these `radii`, plus a ball `(B, G, h, w)` for each run of F / G filters."""
    clipped = point.clamp(-radii, radii)
    if group_radii is None:
        return clipped
    rest = (point - clipped).permute(0, 2, 3, 1).unflatten(3, (group_radii.shape[1], -1))
    squares = rest.to(torch.promote_types(rest.dtype, torch.float32)).square().sum(4, keepdim=True)
    shares = (group_radii.permute(0, 2, 3, 1)[..., None] * (squares + 1e-8).rsqrt()).clamp_max(1).to(rest.dtype)
    return clipped + (shares * rest).flatten(3).permute(0, 3, 1, 2)


def _energies(response: Tensor) -> Tensor:
    """The squares, with a floor."""
    bounded = response.clamp(-_LARGEST_HALF, _LARGEST_HALF) if response.dtype == torch.float16 else response
    return torch.addcmul(bounded.new_full((), 0.2), bounded, bounded, value=2)


def _radii(logarithms: Tensor) -> Tensor:
    return logarithms.clamp(-12, 3).exp()


def _zeroed(layer: Pointwise) -> Pointwise:
    for parameter in layer.parameters():
        nn.init.zeros_(parameter)
    return layer
