"""Denoising or deblurring a picture of any size, with a norm or with a trained model."""

import argparse
import statistics
from dataclasses import replace
from typing import Any

import torch

import ctv_torch as ctv
from ctv_torch.cli.shared import gaps, parts
from ctv_torch.cli.shared.files import Outcome, Work
from ctv_torch.cli.shared.stacks import Stack
from ctv_torch.cli.shared.terminal import CommandError
from ctv_torch.inputs.images import ImageView
from ctv_torch.problem.formulation import Formulation
from ctv_torch.solvers.plan import Options
from ctv_torch.tiling.task import Task
from ctv_torch.tiling.tiled import Tiler


def problem_of(stack: Stack, options: argparse.Namespace) -> tuple[Formulation, Options]:
    """The formulation and the solver's options that the flags describe."""
    return Formulation(**parts.arguments(stack, options)), Options(tol=options.tol or Options.tol)


def restore(task: Task, stack: Stack, work: Work, options: argparse.Namespace) -> Outcome:
    """Run a task on each sample. All have one strength, so that a film doesn't flicker and pages stay comparable."""
    pixels = gaps.filled(stack.picture, work.limits)
    method, name = (options.model, "sigma") if options.model else (options.norm or "s1", "weight")

    def tiler(view: ImageView, strength: float | None) -> Tiler:
        weight = None if strength is None else view.outline.real.new_full([1] * view.outline.ndim, strength)
        return Tiler(task, view, weight, work.budget.max_memory, work.budget.working_share)

    with torch.no_grad():
        if (strength := getattr(options, name)) is None:
            chosen = [weight for view in stack.views(pixels) for weight in tiler(view, None).automatic_weights()]
            strength = statistics.median([weight for weight in chosen if weight] or [0.0])
        if strength:
            stack.warn_if_slow(work)
        result = work.limits.zeros(pixels.shape, pixels.dtype)
        for view, out in zip(stack.views(pixels), stack.views(result), strict=True):
            tiler(view, strength).run(out.pixels, lambda share: work.advance(share / stack.count))
    if pixels is not stack.picture.pixels:
        gaps.reopen(result, stack.picture)
    facts = {"model" if options.model else "norm": method, name: strength, **stack.grid()}
    return Outcome(
        [replace(stack.picture, pixels=result)],
        f"{options.model or parts.words(options)}, {name} {strength:.3g}{stack.words()}",
        facts,
    )


def load_model(name: str, device: str | None, *, deblurs: bool | None = None) -> Any:
    """A shipped model, or the one in a file. `deblurs` says which kind is needed."""
    try:
        model = ctv.models.load(name).to(device or "cpu")
    except (ValueError, OSError) as error:
        raise CommandError(str(error)) from error
    if deblurs is not None and isinstance(model, ctv.models.UnrolledDeblurrer) != deblurs:
        raise CommandError(f"{name}: this model " + ("only denoises" if deblurs else "deblurs, so it needs a kernel"))
    return model
