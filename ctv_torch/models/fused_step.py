"""An iteration of `ctvnet2` in the CPU kernels of `backends/cpu/windows.py`, which give no gradients."""

from typing import cast

import torch
from torch import Tensor

from ctv_torch.backends.cpu.failures import build_failure
from ctv_torch.models.dual_step import (
    CONTEXT_GAIN,
    FEATURES,
    FIRST_LOG_GROUP_RADIUS,
    RESPONSE_GAIN,
    DualState,
    DualStep,
)
from ctv_torch.models.filters import FilterPair, taps


def has_kernels(step: DualStep) -> bool:
    """Whether the kernels can stand in for this step when no gradients are wanted."""
    parameter = step.log_step
    if torch.compiler.is_compiling() or torch.is_autocast_enabled("cpu"):
        return False
    return parameter.is_cpu and parameter.dtype == torch.float32 and not build_failure("windows.kernels", *_sizes(step))


def ascend_fused(
    step: DualStep, bank: FilterPair, image: Tensor, gains: Tensor, scale: Tensor, state: DualState, offset: int
) -> tuple[DualState, Tensor]:
    """The state after `step(bank(image) · gains · scale, ...)`, and `Kᵀ(dual / gains)`. It overwrites `state`."""
    from ctv_torch.backends.cpu import windows

    sizes, (samples, _, height, width) = windows.Sizes(*_sizes(step)), scale.shape
    shape = samples, sizes.filters, height, width
    log_radii, dual = (x if x.ndim else windows.empty(*shape).fill_(x) for x in (state.log_radii, state.dual))
    response = windows.empty(*shape) if state.scratch is None else state.scratch
    seen, adjoint = state.context.contiguous(), image.new_zeros(image.shape)
    arrays = {"image": image.contiguous(), "scale": scale.contiguous(), "response": response, "seen": seen}
    arrays |= {"context": torch.empty_like(seen), "log_radii": log_radii, "dual": dual, "adjoint": adjoint}
    shared = {name: x.contiguous().view(-1).expand(samples, -1) for name, x in _parameters(step, bank).items()}
    windows.iterate(sizes, arrays | shared | {"gains": gains.contiguous()}, offset, step.spread.dilation[0])
    return DualState(arrays["context"], log_radii, dual, response), adjoint


def _sizes(step: DualStep) -> tuple[int, int, int, int, int]:
    return step.read.in_features, step.read.out_features, FEATURES, step.group, step.window


def _parameters(step: DualStep, bank: FilterPair) -> dict[str, Tensor]:
    """A 3×3 filter's inputs are the channels of its first tap, then those of its second, and so on."""
    parameters = {
        "filters": taps(bank.filters).permute(0, 2, 3, 1),
        "adjoint_filters": taps(bank.filters + bank.correction).permute(2, 3, 1, 0),
        "spread": step.spread.weight.permute(0, 2, 3, 1),
        "spread_bias": cast(Tensor, step.spread.bias),
        "read": step.read.weight,
        "read_bias": step.read.bias,
        "write": step.write.weight,
        "write_bias": step.write.bias,
        "step": step.log_step.exp(),
        "memory": step.log_memory.exp(),
        "own_share": step.own_share,
    }
    if step.group > 1:
        parameters["write_groups"] = step.write_groups.weight
        parameters["write_groups_bias"] = step.write_groups.bias + FIRST_LOG_GROUP_RADIUS
    if step.window > 1:
        parameters |= {"write_pull": step.write_pull.weight, "write_pull_bias": step.write_pull.bias}
        parameters["describe"] = RESPONSE_GAIN * step.describe.weight
        parameters["describe_context"] = CONTEXT_GAIN * step.describe_context.weight
    return parameters
