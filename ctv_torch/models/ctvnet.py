"""`ctvnet`: dual ascent in which K is a learned filter bank, and the norm's radii adapt to the image.

    dual  ← project(memory · dual + step · K ahead, radii)
    image ← data − Kᵀ dual

The filters are 6×6 with stride two. So the image is folded to half its size and twelve channels, and all the work is
done there, at a quarter of the cost.
"""

import warnings

import torch
from torch import Tensor, nn
from torch.nn import functional

from ctv_torch.inputs.checks import check_count
from ctv_torch.models.base import Denoiser, norm_name
from ctv_torch.models.filters import MARGIN, first_filters, folded, taps
from ctv_torch.norms.table import get_norm
from ctv_torch.operators.base import Operator

_FIRST_LOG_RADIUS = -1.5


class CTVNet(Denoiser):
    """The network of the shipped model: `model(x, sigma)`, `(B, C, H, W) -> (B, C, H, W)`.

    Args:
        stages: How many iterations run. Each has a small network that sets its radii.
        banks: How many filter banks there are. Successive stages share one.
        filters: The filters in a bank.
        width: The channels of the networks, whose state passes from stage to stage.
        group: How many filters share a radius. They are the channels of `norm`.
        norm: How a group is coupled: "l111", "l211" or "linf11". A filter has one response at each place, so any other
            name without `_dpc` acts as one of these, and all act alike on groups of one. A warning says so.
    """

    architecture = "ctvnet"

    def __init__(
        self, *, stages: int = 7, banks: int = 2, filters: int = 80, width: int = 20, group: int = 1, norm: str = "l111"
    ) -> None:
        counts = {"stages": stages, "banks": banks, "filters": filters, "width": width, "group": group}
        super().__init__(**{name: check_count(name, n, minimum=1) for name, n in counts.items()}, norm=norm_name(norm))
        if filters % group or banks > stages or not get_norm(norm)._local:
            raise ValueError("group must divide filters, banks can't exceed stages, and norm can't be a '_dpc' one.")
        _warn_if_idle(self.settings["norm"], group)
        first = first_filters(filters)
        self.banks = nn.ParameterList([first.clone() for _ in range(banks)])
        self.stages = nn.ModuleList([_Stage(filters, width, group, dilation=1 + k % 3) for k in range(stages)])

    @property
    def _reach(self) -> int:
        return 6 * len(self.stages)

    @property
    def _copies_held(self) -> float:
        return 12 + 0.75 * self.settings["filters"] * (1 + (self.settings["group"] > 1)) + self.settings["width"] / 3

    def _denoise(self, image: Tensor, roughness: Tensor | None) -> Tensor:
        height, width = image.shape[2:]
        padding = (MARGIN, MARGIN + width % 2, MARGIN, MARGIN + height % 2)
        padded = functional.pad(image, padding, "reflect" if min(height, width) > MARGIN + 1 else "replicate")
        data = folded(padded)
        norm, banks = get_norm(self.settings["norm"]), [FilterBank(filters) for filters in self.banks]
        image = ahead = data
        dual = context = data.new_zeros(())
        log_radii = data.new_full((), _FIRST_LOG_RADIUS)
        for k, stage in enumerate(self.stages.children()):
            assert isinstance(stage, _Stage)
            bank = banks[k * len(banks) // len(self.stages)]
            response = bank(ahead)
            context, log_radii = stage(response, context, log_radii)
            point = torch.addcmul(stage.log_step.exp() * response, stage.log_memory.exp(), dual)
            # To the norm, a group's filters are channels, and the groups lie along one more spatial axis.
            radii = log_radii.clamp(-12, 3).exp().unsqueeze(1).to(point.dtype)
            groups = point.unflatten(1, (radii.shape[2], -1, 1)).movedim(1, 3)
            dual = norm.project_dual(groups, radii).movedim(3, 1).flatten(1, 3)
            previous, image = image, data - bank.adjoint(dual)
            ahead = image + stage.extrapolation * (image - previous)
        return functional.pixel_shuffle(ahead, 2)[..., MARGIN : MARGIN + height, MARGIN : MARGIN + width]


class FilterBank(Operator):
    """Filters `(F, 3, 6, 6)`, less their means, on a folded image: `(B, 12, h, w) -> (B, F, h − 2, w − 2)`."""

    def __init__(self, filters: Tensor) -> None:
        self._filters = taps(filters)

    def __call__(self, x: Tensor) -> Tensor:
        return functional.conv2d(x, self._filters)

    def adjoint(self, y: Tensor) -> Tensor:
        return functional.conv_transpose2d(y, self._filters)

    @property
    def norm_bound(self) -> Tensor:
        """The sum over the taps of each one's spectral norm."""
        return torch.linalg.matrix_norm(self._filters, 2, (0, 1)).sum()


class _Stage(nn.Module):
    """One iteration's step sizes, and the network that corrects the radii from the magnitudes of `K ahead`."""

    def __init__(self, filters: int, width: int, group: int, dilation: int) -> None:
        super().__init__()
        self.read = nn.Conv2d(filters, width, 1)
        self.spread = nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation)
        self.write = nn.Conv2d(width, filters // group, 1)
        for parameter in self.write.parameters():
            nn.init.zeros_(parameter)
        self.log_step, self.log_memory = (nn.Parameter(torch.zeros(filters, 1, 1)) for _ in range(2))
        self.own_share = nn.Parameter(torch.zeros(filters // group, 1, 1))
        self.extrapolation = nn.Parameter(torch.zeros(()))

    def forward(self, response: Tensor, context: Tensor, log_radii: Tensor) -> tuple[Tensor, Tensor]:
        sizes = torch.add(response.new_tensor(0.3), response.abs(), alpha=3).log()
        context = context + self.read(sizes)
        context = context + self.spread(context.relu())
        groups = len(self.own_share)
        own = sizes if groups == sizes.shape[1] else sizes.unflatten(1, (groups, -1)).mean(2)
        return context, torch.addcmul(log_radii + self.write(context), self.own_share, own)


def _warn_if_idle(norm: str, group: int) -> None:
    """A group is a matrix with one column, on which every norm is the ℓ1, ℓ2 or ℓ∞ norm."""
    ones = torch.ones(1, 4, 1, 1, device="cpu")
    acts_as = "l111" if group == 1 else {4: "l111", 2: "l211", 1: "linf11"}[round(float(get_norm(norm)(ones)))]
    if norm != acts_as:
        cause = "group=1 leaves it nothing to couple" if group == 1 else "a filter has one response at each place"
        advice = "Pass a larger group" if group == 1 else "Only 'l111', 'l211' and 'linf11' differ"
        warnings.warn(f"norm={norm!r} acts as {acts_as!r} in CTVNet, because {cause}. {advice}.", stacklevel=3)
