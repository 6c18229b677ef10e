"""Model files: safetensors, with the architecture, its settings and a format version in the metadata."""

import json
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
import torch

from ctv_torch.inputs.checks import check_choice
from ctv_torch.inputs.files import writing
from ctv_torch.models.base import Model
from ctv_torch.models.ctvnet import CTVNet
from ctv_torch.models.ctvnet2 import CTVNet2
from ctv_torch.models.deblurrer import UnrolledDeblurrer
from ctv_torch.models.tuned import TunedCTV
from ctv_torch.models.weight_map import WeightMapCTV

#: The names of the trained models that come with the package. A name always means the same weights.
PRETRAINED = ("ctvnet", "ctvnet2")
ARCHITECTURES: dict[str, type[Model]] = {
    kind.architecture: kind for kind in (CTVNet, CTVNet2, TunedCTV, WeightMapCTV, UnrolledDeblurrer)
}
FORMAT, FORMAT_VERSION = "ctv-torch model", 1
#: Far above any real model's settings. A damaged file must not make us build millions of layers.
_LARGEST_SETTING = 4096


def build(architecture: str, settings: Mapping[str, Any]) -> Model:
    """An untrained model."""
    kind = ARCHITECTURES[check_choice("architecture", architecture, ARCHITECTURES)]
    for name in settings:
        check_choice(f"A setting of {architecture!r}", name, kind.__init__.__kwdefaults__ or ())
    return kind(**settings)


def save(model: Model, path: str | os.PathLike[str]) -> None:
    """Write one of the models of `ctv.models` to a safetensors file, whole or not at all."""
    if type(model) not in ARCHITECTURES.values():
        names = ", ".join(kind.__name__ for kind in ARCHITECTURES.values())
        raise TypeError(f"model must be one of {names}, not {type(model).__name__}. Save others by their state_dict.")
    metadata = {"format": FORMAT, "format_version": str(FORMAT_VERSION), "architecture": model.architecture}
    tensors = {name: tensor.cpu().contiguous() for name, tensor in model.state_dict().items()}
    content = safetensors.torch.save(tensors, metadata | {"settings": json.dumps(model.settings)})
    with writing(Path(path), overwrite=True) as file:
        file.write(content)


def load(name: str | os.PathLike[str]) -> Any:
    """Return the model with a name from `PRETRAINED`, or the one in a file, on the CPU and in evaluation mode.

    Nothing in the file is run. A file that isn't a whole model gives a `ValueError`.
    """
    path = Path(__file__).with_name("weights") / f"{name}.safetensors" if name in PRETRAINED else Path(name)
    if not path.is_file():
        raise FileNotFoundError(f"{name}: there is no such model file. The shipped models are {', '.join(PRETRAINED)}.")
    try:
        with safetensors.safe_open(path, "pt") as file:
            metadata = file.metadata() or {}
            tensors = {key: file.get_tensor(key).clone() for key in file.keys()}  # noqa: SIM118  It isn't iterable.
    except safetensors.SafetensorError as error:
        raise ValueError(f"{name}: the file is truncated, damaged or not in safetensors format ({error}).") from error
    version = metadata.get("format_version", "")
    if metadata.get("format") != FORMAT or not version.isdecimal():
        raise ValueError(f"{name}: the file holds tensors, but ctv.models.save didn't write it.")
    if int(version) > FORMAT_VERSION:
        raise ValueError(
            f"{name}: the file has format version {version}, but this release reads up to {FORMAT_VERSION}. "
            "Upgrade ctv-torch."
        )
    try:
        return _restore(metadata["architecture"], json.loads(metadata["settings"]), tensors)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        cause = " ".join(str(error).split())[:200]
        raise ValueError(f"{name}: the file is damaged, or from a newer release ({cause}).") from error


def _restore(architecture: str, settings: dict[str, Any], tensors: dict[str, torch.Tensor]) -> Model:
    if any(isinstance(value, int) and value > _LARGEST_SETTING for value in dict(settings).values()):
        raise ValueError(f"its settings are {settings}")
    # The meta device takes no memory and draws no random numbers. Advice on the settings comes too late here.
    with torch.device("meta"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "norm=")
        model = build(architecture, settings)
    model.load_state_dict(tensors, assign=True)
    return model.eval()
