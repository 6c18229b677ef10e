"""When a diffusion should stop: where Stein's estimate of its error is least."""

from collections.abc import Callable

import torch
from torch import Tensor

from ctv_torch.noise.risk import Probe

#: Pure noise would be smoothed for ever.
_MOST_STEPS = 60


def best_steps(probe: Probe, step: Callable[[Tensor, int], Tensor]) -> Tensor:
    """How many steps each sample should take, `(B,)`. The last of them may be a part of one.

    `step(images, number)` advances `probe.inputs()`, or what they have become. Along one step the risk is a parabola,
    and the flow ends at the first vertex. It takes no step at all on an image without noise.
    """
    current = probe.inputs()
    risk, steps = probe.risk(current), current.new_zeros(len(probe.image))
    going = probe.draw.flatten(1).any(1)
    for number in range(_MOST_STEPS):
        ahead = step(current, number)
        halfway, after = probe.risk((current + ahead) / 2), probe.risk(ahead)
        bend, slope = 2 * (risk - 2 * halfway + after), 4 * halfway - 3 * risk - after
        part = torch.where(slope < 0, (-slope / (2 * bend.clamp_min(0))).clamp_max(1), 0)
        steps, going = steps + going * part, going & (part == 1)
        if not going.any():
            break
        current, risk = ahead, after
    return steps
