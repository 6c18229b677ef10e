"""Solving in a colour space that isn't linear."""

from collections.abc import Callable

from torch import Tensor

from ctv_torch.operators.lab import from_lab, to_lab
from ctv_torch.problem.formulation import Formulation


def in_color_space(
    solve: Callable[[Tensor, Formulation], Tensor], rgb: Tensor, formulation: Formulation, data_range: float | None
) -> Tensor:
    """`solve(data, formulation)` for a batch `(B, C, *space)`. "lab" converts first, and clips afterwards."""
    if formulation.color_space == "cb":
        raise ValueError("color_space='cb' is only for denoise. Pass 'rgb', 'opponent' or 'lab'.")
    if formulation.color_space != "lab":
        return solve(rgb, formulation)
    formulation.check_image(rgb)
    white, bounds = data_range or 1, formulation.bounds
    lab = white * to_lab(rgb / white)
    solved = solve(lab, formulation.replace(color_space="rgb", bounds=None))
    # Adding the change keeps a value exact where nothing changed it.
    result = rgb + white * (from_lab(solved / white) - from_lab(lab / white))
    return result.clamp(*bounds) if bounds else result
