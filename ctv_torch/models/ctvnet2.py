"""`ctvnet2`: dual ascent on two scales in turn, with a norm that couples filters and similar patches.

    dual  ← project(memory · dual + step · (K ahead − pull · v) / σ)        see `dual_step.py`
    image ← data − σ · (Kᵀ dual + the same for the coarse scale)

K is a learned bank of 6×6 filters with stride two, and σ is the noise level of each value.
"""

import math
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn import functional

from ctv_torch.inputs.checks import check_count
from ctv_torch.inputs.modes import wants_gradients
from ctv_torch.models.dual_step import DualState, DualStep, Pointwise
from ctv_torch.models.filters import MARGIN, FilterPair, doubled, first_filters, halved, interleaved, mirrored
from ctv_torch.models.fused_step import ascend_fused, has_kernels
from ctv_torch.models.noise_aware import NoiseAwareDenoiser

_FIRST_LOG_RADIUS, _FIRST_COARSE_LOG_RADIUS = -1.5, -2.5
#: The noise's correlation, the square of that, and whether the image is grey.
_TRAITS = 3


class CTVNet2(NoiseAwareDenoiser):
    """The network of the shipped `ctvnet2`: `model(x, sigma)`, `(B, C, H, W) -> (B, C, H, W)`.

    Args:
        cycles: How many times it runs one iteration at half the resolution, and then `stages` at the full one.
        stages: The iterations of a cycle at the full resolution.
        banks: How many filter banks there are at the full resolution. Successive cycles share one.
        filters: The filters in a bank.
        width: The channels of the networks that set the radii, whose state passes from iteration to iteration.
        group: How many filters the Euclidean norm couples. One couples none.
        window: From the second cycle on, a patch is compared with the others in a square of this many patches a side,
            which lie two pixels apart. One compares none.

    Attributes:
        passes: In evaluation mode, the result is the mean of this many runs, each with the image in another position.
    """

    architecture = "ctvnet2"
    _least_noise = 1e-9

    def __init__(
        self,
        *,
        cycles: int = 3,
        stages: int = 2,
        banks: int = 2,
        filters: int = 72,
        width: int = 24,
        group: int = 24,
        window: int = 8,
    ) -> None:
        counts = {"cycles": cycles, "stages": stages, "banks": banks, "filters": filters, "width": width}
        counts |= {"group": group, "window": window}
        super().__init__(**{name: check_count(name, count, minimum=1) for name, count in counts.items()})
        if filters % group or banks > cycles or window > 32 or cycles * stages > 256:
            raise ValueError(
                "group must divide filters, banks can't exceed cycles, window can't exceed 32, "
                "and cycles times stages can't exceed 256."
            )
        first = first_filters(filters)
        self.first_context = Pointwise(3 + _TRAITS, width, bias=False)
        self.coarse_bank = FilterPair(first, _TRAITS)
        self.banks = nn.ModuleList([FilterPair(first, _TRAITS) for _ in range(banks)])
        self.coarse_steps = nn.ModuleList([DualStep(filters, width, group, 1, 1 + k % 2) for k in range(cycles)])
        self.steps = nn.ModuleList(
            [DualStep(filters, width, group, window if k >= stages else 1, 1 + k % 2) for k in range(cycles * stages)]
        )

    @property
    def _reach(self) -> int:
        return 48

    @property
    def _period(self) -> int:
        return 2 * self.settings["window"]

    @property
    def _copies_held(self) -> float:
        filters, width = self.settings["filters"], self.settings["width"]
        return 18 + (0.35 * filters + width / 4 if self._is_fused() else 0.9 * filters + width / 2)

    def _change(self, image: Tensor, sigma: Tensor, correlation: Tensor, grey: Tensor, turn: int) -> Tensor:
        traits = torch.cat([correlation, correlation.square(), grey], 1)
        shift, transposes, flips = turn % 4, (turn + turn // 4) % 2, turn // 2 % 2
        image, sigma = (x.mT if transposes else x for x in (image, sigma.expand_as(image)))
        # A flipped image is first padded to whole windows, so that they lie alike in a tile and in the whole.
        (height, width), period = image.shape[2:], math.lcm(4, self._period) if flips else 4
        margins = MARGIN + shift, MARGIN + -(height + shift) % period, MARGIN + -(width + shift) % period

        def turned(x: Tensor) -> Tensor:
            return x.flip(2, 3) if flips else x

        data, levels = (functional.pixel_unshuffle(turned(mirrored(x, *margins)), 2) for x in (image, sigma))
        change = turned(functional.pixel_shuffle(self._iterate(data, levels, traits, turn) - data, 2))
        change = change[..., margins[0] : margins[0] + height, margins[0] : margins[0] + width]
        return change.mT if transposes else change

    def _iterate(self, data: Tensor, sigma: Tensor, traits: Tensor, turn: int) -> Tensor:
        """The denoised image for folded `data` and its noise levels."""
        fused = self._is_fused(data, sigma, traits)
        ascend, laid_out = (ascend_fused, Tensor.contiguous) if fused else (_ascend, interleaved)
        data, sigma, zero = laid_out(data), laid_out(sigma), data.new_zeros(())
        fine, scale, coarse_scale = self._start(sigma, traits)
        fine = fine._replace(context=laid_out(fine.context))
        coarse = DualState(zero, zero + _FIRST_COARSE_LOG_RADIUS, zero)
        image = ahead = data
        fine_part = coarse_part = zero
        cycles, stages, window = (self.settings[name] for name in ("cycles", "stages", "window"))
        for cycle in range(cycles):
            for stage in range(-1, stages):
                if stage < 0:
                    step, bank = cast(DualStep, self.coarse_steps[cycle]), self.coarse_bank
                    coarse = coarse._replace(context=coarse.context + 0.5 * functional.avg_pool2d(fine.context, 2))
                    coarse, part = ascend(step, bank, halved(ahead), bank.gains(traits), coarse_scale, coarse, 0)
                    coarse_part = laid_out(doubled(part))
                    fine = fine._replace(context=fine.context + functional.interpolate(0.5 * coarse.context, None, 2))
                else:
                    step = cast(DualStep, self.steps[cycle * stages + stage])
                    bank = cast(FilterPair, self.banks[cycle * len(self.banks) // cycles])
                    # A patch at the edge of one window lies inside the next. Training's small patches gain nothing.
                    offset = 0 if self.training else (stage * window // 2 + turn * window // 4) % step.window
                    fine, fine_part = ascend(step, bank, ahead, bank.gains(traits), scale, fine, offset)
                ahead, image = image, torch.addcmul(data, sigma, fine_part + coarse_part, value=-1)
                ahead = torch.addcmul(image, step.extrapolation, image - ahead)
        return ahead

    def _start(self, sigma: Tensor, traits: Tensor) -> tuple[DualState, Tensor, Tensor]:
        """The first state at the full resolution, and one over the noise level at each place of both scales."""
        variances = sigma[..., 1:-1, 1:-1].square().unflatten(1, (3, 4)).mean(2)
        variance, zero = variances.mean(1, keepdim=True), sigma.new_zeros(())
        conditions = torch.cat([(variances / variance).log().clamp_min(-3), traits.expand_as(variances)], 1)
        scales = variance.rsqrt(), functional.avg_pool2d(variance, 2).rsqrt()
        return DualState(self.first_context(conditions), zero + _FIRST_LOG_RADIUS, zero), *scales

    def _is_fused(self, *inputs: Tensor) -> bool:
        """Whether a call runs in the CPU kernels."""
        return not wants_gradients(*inputs, *self.parameters()) and has_kernels(cast(DualStep, self.steps[-1]))


def _ascend(
    step: DualStep, bank: FilterPair, image: Tensor, gains: Tensor, scale: Tensor, state: DualState, offset: int
) -> tuple[DualState, Tensor]:
    """The new state of one scale, and `Kᵀ dual`."""
    state = step(bank(image) * gains * scale, state, offset)
    return state, bank.adjoint(state.dual / gains)
