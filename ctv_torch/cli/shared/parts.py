"""The parts of a problem that the flags name."""

import argparse
from typing import Any

from ctv_torch.cli.shared.stacks import Stack
from ctv_torch.problem import tables
from ctv_torch.problem.terms import Term


def arguments(stack: Stack, options: argparse.Namespace) -> dict[str, Any]:
    """The arguments of `ctv.denoise` that describe the problem, for each sample of a stack."""
    return {
        "norm": options.norm or "s1",
        "fidelity": _part(tables.FIDELITIES, options.fidelity or ("l2", ())),
        "regularizer": _part(tables.REGULARIZERS, options.regularizer or ("tv", ())),
        "terms": [Term(weight, norm=norm) for weight, norm in options.term or ()],
        "color_space": stack.color_space(),
        **stack.grid(),
    }


def words(options: argparse.Namespace) -> str:
    """What to call the problem in a result's description."""
    named = [":".join([name, *[f"{x:g}" for x in numbers]]) for name, numbers in filter(None, [options.regularizer])]
    return " ".join([*named, options.norm or "s1"])


def _part(table: dict[str, Any], flag: tuple[str, tuple[float, ...]]) -> Any:
    name, numbers = flag
    return type(table[name])(*numbers) if numbers else name
