"""Solving in a colour space that isn't linear."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ctv_torch.inputs.checks import check_bounds
from ctv_torch.operators.lab import from_lab, to_lab
from ctv_torch.solvers.assemble import Model


def in_color_space(
    solve: Callable[[Tensor, Model], Tensor], rgb: Tensor, model: Model, data_range: float | None
) -> Tensor:
    """`solve(data, model)` for a batch `(B, C, *space)`. For "lab" it is converted first, and clipped afterwards."""
    if model.color_space == "cb":
        raise ValueError("color_space='cb' is only for denoise. Pass 'rgb', 'opponent' or 'lab'.")
    if model.color_space != "lab":
        return solve(rgb, model)
    model.check_image(rgb)
    white, bounds = data_range or 1, check_bounds(model.bounds)
    lab = white * to_lab(rgb / white)
    solved = solve(lab, replace(model, color_space="rgb", bounds=None))
    # Adding the change keeps a value exact where nothing changed it.
    result = rgb + white * (from_lab(solved / white) - from_lab(lab / white))
    return result.clamp(*bounds) if bounds else result
