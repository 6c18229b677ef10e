"""Denoising or deblurring a picture of any size, with a norm or with a trained model."""

import argparse
import copy
from typing import Any

import torch

import ctv_torch as ctv
from ctv_torch.cli.shared import findings, parts
from ctv_torch.cli.shared.files import Outcome, Work
from ctv_torch.cli.shared.gaps import gaps_of
from ctv_torch.cli.shared.output import Output, file_unit
from ctv_torch.cli.shared.stacks import Stack
from ctv_torch.cli.shared.terminal import CommandError
from ctv_torch.inputs.images import ImageView
from ctv_torch.io.picture import Picture
from ctv_torch.noise.public import known_noise
from ctv_torch.problem.formulation import Formulation
from ctv_torch.solvers.plan import Options
from ctv_torch.tiling.tiled import Tiler


def problem_of(stack: Stack, options: argparse.Namespace) -> tuple[Formulation, Options]:
    """The formulation and the solver's options that the flags describe."""
    return Formulation(**parts.arguments(stack, options)), Options(tol=options.tol or Options.tol)


def restore(task: Any, stack: Stack, work: Work, options: argparse.Namespace) -> Outcome:
    """Run a `Variational` task or a `ModelTask` on each sample.

    All are smoothed as the median one would be, so that a film doesn't flicker and pages stay comparable.
    """
    method, name = (options.model, "sigma") if options.model else (options.norm or "s1", "weight")
    task, strength, noise = copy.copy(task), getattr(options, name), noise_level(stack.picture, options.noise)
    task.gaps, unit = gaps_of(stack.picture, options.device), file_unit(stack.picture)
    output, words, facts = Output(stack, work, options.dtype, task.gaps), "", dict[str, Any]()
    if noise is not None and options.model:
        strength = noise
    elif noise is not None:
        task.noise = known_noise(noise, next(stack.views()).outline)

    def tiler(view: ImageView, strength: float | None) -> Tiler:
        weight = None if strength is None else view.outline.real.new_full([1] * view.outline.ndim, strength)
        return Tiler(task, view, weight, work.budget.max_memory, work.budget.working_share)

    with torch.no_grad():
        if strength is None:
            surveys = sorted((tiler(view, None).survey(0) for view in stack.views()), key=lambda x: x.weight or 0)
            surveys = [survey for survey in surveys if survey.weight] or surveys
            median = surveys[(len(surveys) - 1) // 2]
            if median.choice:
                task.choice, strength = median.choice, float(median.choice.weighting.weight[0])
                words, facts = findings.of_choice(median.choice, unit)
            else:
                strength = median.weight or 0.0
                words, facts = findings.of_level(unit * strength)
        for source, target in output.samples():
            for index, result in tiler(source, None if task.choice else strength).results():
                output.put(source, target, result, index)
                del result  # The next piece needs its room.
    facts = {"model" if options.model else "norm": method, name: strength, **facts, **stack.grid()}
    words = f"{options.model or parts.words(options)}, {name} {strength:.3g}{words}{stack.words()}"
    return Outcome([output.picture()], words, facts)


def noise_level(picture: Picture, flag: float | None) -> float | None:
    """`--noise` with white as 1. No noise is as large as white, so from 1 on it is in the file's own units."""
    return flag if flag is None or flag < 1 else flag / file_unit(picture)


def load_model(name: str, device: str | None, *, may_deblur: bool = False) -> Any:
    """A shipped model, or the one in a file. It must be a denoiser, unless it `may_deblur`."""
    try:
        model = ctv.models.load(name).to(device or "cpu")
    except (ValueError, OSError) as error:
        raise CommandError(str(error)) from error
    if model._needs_kernel and not may_deblur:
        raise CommandError(f"{name}: this model deblurs, so it needs a kernel")
    return model
