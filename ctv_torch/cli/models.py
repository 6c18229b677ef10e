"""Trained models on the command line."""

from typing import Any

import numpy as np
import torch

import ctv_torch as ctv
from ctv_torch.cli.terminal import CommandError
from ctv_torch.inputs.images import UserImage


def load_model(name: str) -> Any:
    """A shipped model, or the one in a file."""
    try:
        return ctv.models.load(name)
    except (ValueError, OSError) as error:
        raise CommandError(str(error)) from error


def load_denoiser(name: str) -> Any:
    """A model that needs no kernel."""
    model = load_model(name)
    if isinstance(model, ctv.models.UnrolledDeblurrer):
        raise CommandError(f"{name}: this model deblurs, so it needs a kernel")
    return model


def apply_model(model: Any, pixels: np.ndarray, *arguments: Any) -> np.ndarray:
    """Call a model on `(H, W, C)` pixels, and return pixels of the same dtype."""
    image = UserImage(pixels, -1, 2)
    with torch.no_grad():
        return image.restore(model(image.batch, *arguments))
