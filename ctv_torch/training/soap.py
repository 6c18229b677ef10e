"""The SOAP optimiser of Vyas et al.: Adam in the eigenbases of each matrix's gradient covariances.

On these small models it gets in hundreds of steps to where Adam gets in thousands, and its own work is negligible.
"""

from collections import defaultdict
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM, _VARIANCE, _COVARIANCE = 0.92, 0.98, 0.97
_STEPS_BETWEEN_BASES = 10


class SOAP(torch.optim.Optimizer):
    """Each parameter is a matrix with one row for each index of its first axis. Those of one shape step together."""

    def __init__(self, parameters: Iterable[Tensor], lr: float) -> None:
        alike = defaultdict(list)
        for parameter in parameters:
            alike[parameter.shape].append(parameter)
        super().__init__([{"params": group} for group in alike.values()], {"lr": lr})

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        with torch.enable_grad():
            loss = closure() if closure else None
        for group in self.param_groups:
            parameters = group["params"]
            gradients = torch.stack([torch.zeros_like(x) if x.grad is None else x.grad for x in parameters])
            matrices = gradients.reshape(len(parameters), parameters[0].shape[:1].numel(), -1)
            updates = _direction(matrices.to(_state_dtype(matrices)), self.state[parameters[0]]).reshape(
                gradients.shape
            )
            for parameter, update in zip(parameters, updates, strict=True):
                parameter.sub_(update, alpha=group["lr"])
        return loss

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """PyTorch would round the state to the parameters' dtype."""
        super().load_state_dict(state_dict)
        for group, stored in zip(self.param_groups, state_dict["param_groups"], strict=True):
            first = group["params"][0]
            for name, value in state_dict["state"].get(stored["params"][0], {}).items():
                if isinstance(value, Tensor):
                    self.state[first][name] = value.to(first.device, _state_dtype(first), copy=True)


def _state_dtype(parameter: Tensor) -> torch.dtype:
    """Half precision has no QR decomposition, and too few digits for a running mean."""
    return torch.promote_types(parameter.dtype, torch.float32)


def _direction(gradient: Tensor, state: dict[str, Any]) -> Tensor:
    count = state["count"] = state.get("count", 0) + 1
    for side, matrix in (("left", gradient), ("right", gradient.mT)):
        covariance = state[side] = _COVARIANCE * state.get(side, 0) + matrix @ matrix.mT
        if count <= 3:
            basis = torch.linalg.eigh(covariance.cpu().double())[1].flip(-1)
            state[f"{side}_basis"] = basis.to(gradient.dtype).to(gradient.device)
        elif count % _STEPS_BETWEEN_BASES == 0:  # One power iteration keeps the basis in the variances' order.
            # Some devices, such as MPS, have no QR decomposition. The matrices are small.
            state[f"{side}_basis"] = torch.linalg.qr((covariance @ state[f"{side}_basis"]).cpu())[0].to(gradient.device)
    left, right = state["left_basis"], state["right_basis"]
    state["mean"] = _MOMENTUM * state.get("mean", 0) + (1 - _MOMENTUM) * gradient
    state["variance"] = _VARIANCE * state.get("variance", 0) + (1 - _VARIANCE) * (left.mT @ gradient @ right).square()
    mean, variance = state["mean"] / (1 - _MOMENTUM**count), state["variance"] / (1 - _VARIANCE**count)
    return left @ ((left.mT @ mean @ right) / (variance.sqrt() + 1e-10)).clamp(-3, 3) @ right.mT
