"""The parts of a problem that the flags name."""

import argparse
from dataclasses import replace
from typing import Any

from ctv_torch.cli.shared.stacks import Stack
from ctv_torch.cli.shared.terminal import CommandError
from ctv_torch.io import ImageFileError, read
from ctv_torch.operators.guided import GuidedGradient
from ctv_torch.problem import tables
from ctv_torch.problem.terms import Term


def arguments(stack: Stack, options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `ctv.denoise` that describe the problem, for each sample of a stack."""
    grid = stack.grid()
    if options.guide:  # The operator holds the spacing, and any further terms share it.
        grid |= {"operator": _guided(stack, options), "spacing": stack.spacing if options.term else None}
    return {
        "norm": options.norm or "s1",
        "fidelity": _part(tables.FIDELITIES, options.fidelity or ("l2", ())),
        "regularizer": _part(tables.REGULARIZERS, options.regularizer or ("tv", ())),
        "terms": [Term(weight, norm=norm) for weight, norm in options.term or ()],
        "color_space": stack.color_space(),
        **grid,
    }


def words(options: argparse.Namespace) -> str:
    """What to call the problem in a result's description."""
    named = [":".join([name, *[f"{x:g}" for x in numbers]]) for name, numbers in filter(None, [options.regularizer])]
    return " ".join([*named, options.norm or "s1"])


def _guided(stack: Stack, options: argparse.Namespace) -> GuidedGradient:
    """One guide serves every sample of the stack."""
    try:
        picture = read(options.guide, max_pixels=options.max_pixels)
    except ImageFileError as error:
        raise CommandError(str(error)) from error
    space, picture = next(stack.views()).outline.shape[2:], replace(picture, pixels=picture.pixels.astype("f4"))
    flags = argparse.Namespace(spatial_dims=min(stack.dims, picture.pixels.ndim - 1), device=options.device)
    guides = [view.load() for view in Stack(picture, flags).views()]
    if len(guides) > 1 or guides[0].shape[2:] != space:
        needed, given = ("x".join(map(str, sizes[::-1])) for sizes in (space, picture.pixels.shape[:-1]))
        raise ValueError(f"the image is {needed}, but the guide {options.guide} is {given}")
    return GuidedGradient(guides[0], spacing=stack.spacing)


def _part(table: dict[str, Any], flag: tuple[str, tuple[float, ...]]) -> Any:
    name, numbers = flag
    return type(table[name])(*numbers) if numbers else name
