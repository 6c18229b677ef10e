"""What the layers share: a weight that can be learned and can't turn negative."""

from collections.abc import Collection, Iterable

import torch
from torch import Tensor, nn

from ctv_torch.inputs.checks import check_choice, computing_dtype
from ctv_torch.inputs.weights import Weight, check_weight_values, weight_tensor
from ctv_torch.solvers.plan import BACKWARDS


def gain(log_gain: Tensor, limit: float) -> Tensor:
    """A positive factor that is exactly one at zero. It stops at `exp(±limit)`, so that nothing can overflow it."""
    return log_gain.to(computing_dtype(log_gain.dtype)).clamp(-limit, limit).exp()


def check_learn(learn: str | Iterable[str], choices: Collection[str], backward: str = "unrolled") -> tuple[str, ...]:
    """Return the chosen names in the order of `choices`."""
    if not isinstance(learn, Iterable):
        raise TypeError(f"learn must be a tuple of names from {', '.join(map(repr, choices))}, not {learn!r}.")
    chosen = [check_choice("learn", name, choices) for name in ([learn] if isinstance(learn, str) else learn)]
    if check_choice("backward", backward, BACKWARDS) == "implicit" and "steps" in chosen:
        raise ValueError(
            "learn includes 'steps', but the minimiser that backward='implicit' differentiates doesn't depend on them. "
            "Pass backward='unrolled', or leave 'steps' out."
        )
    return tuple(name for name in choices if name in chosen)


class Weighted(nn.Module):
    """A layer whose weight is `initial_weight · exp(log_weight_gain)`. Both are in its `state_dict`, learned or not."""

    initial_weight: Tensor
    log_weight_gain: Tensor

    def __init__(self, weight: Weight, learned: bool) -> None:
        super().__init__()
        initial = weight_tensor(weight, torch.empty(0, device="cpu")).detach()
        check_weight_values(initial)
        self.register_buffer("initial_weight", torch.empty(initial.shape).copy_(initial))
        if learned:
            self.log_weight_gain = nn.Parameter(torch.zeros(initial.shape))
        else:
            self.register_buffer("log_weight_gain", torch.zeros(initial.shape))

    @property
    def weight(self) -> Tensor:
        """The layer's own weight, which is never negative."""
        return self.initial_weight * gain(self.log_weight_gain, limit=20)

    def _weight_for(self, weight: Weight | None, like: Tensor) -> Tensor:
        """The weight of one call. A tensor's values can't be checked, so negative ones count as zero."""
        return self.weight if weight is None else weight_tensor(weight, like).clamp_min(0)
