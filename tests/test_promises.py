"""Programs and files from earlier releases keep working. The files in `stored` are only ever added to."""

import argparse
import inspect
import re
import shutil
from pathlib import Path

import pytest
import torch

import ctv_torch as ctv
from ctv_torch import cli

STORED = Path(__file__).with_name("stored")


def interface():
    """A line for each public name, argument and flag. A positional argument's line has its place."""
    adapters = [getattr(ctv.integrations, name) for name in ctv.integrations.__all__]
    for module in (ctv, ctv.nn, ctv.operators, ctv.flows, ctv.manifolds, ctv.models, ctv.io, ctv.training, *adapters):
        for name in module.__all__:
            yield from described(f"{module.__name__}.{name}", getattr(module, name))
    yield from described("get_norm()", type(ctv.get_norm("s1")))
    commands = argparse.ArgumentParser().add_subparsers()
    for command in cli.COMMANDS:
        command.register(commands)
    for name, parser in commands.choices.items():
        yield from (f"ctv {name} {flag}" for action in parser._actions for flag in action.option_strings)


def described(name, value):
    yield name
    if isinstance(value, tuple):
        yield from (f"{name} has {item}" for item in value)
    if inspect.isclass(value):
        for member, method in inspect.getmembers(value):
            ours = str(getattr(getattr(method, "fget", method), "__module__", "")).startswith("ctv_torch")
            if ours and (member in ("__init__", "__call__") or not member.startswith("_")):
                yield from described(f"{name}.{member}", method)
        yield from (f"{name} field {place} {field}" for place, field in enumerate(getattr(value, "_fields", ())))
    elif inspect.isroutine(value):
        for place, argument in enumerate(inspect.signature(value).parameters.values()):
            if argument.name.startswith("_"):
                continue
            default = "" if argument.default is argument.empty else f"={argument.default!r}"
            yield f"{name}({'*' if argument.kind == argument.KEYWORD_ONLY else place}, {argument.name}{default})"


def test_the_interface_is_the_recorded_one():
    recorded, found = set((STORED / "interface.txt").read_text().splitlines()), set(interface())
    without_defaults = {re.sub(r"=.*\)$", ")", line) for line in found}  # A required argument may become optional.
    assert not recorded - found - without_defaults, "These were released, and must stay."
    assert not found - recorded, "Add these to interface.txt. A new argument needs a default."


def test_layers_keep_their_states_pickles_and_results():
    stored = torch.load(STORED / "layers.pt", weights_only=False)
    for name, options, state, pickled, result in stored["layers"]:
        layer = getattr(ctv.nn, name)(**options)
        layer.load_state_dict(state)
        for results in (call_layer(layer, stored["x"]), call_layer(pickled, stored["x"])):
            torch.testing.assert_close(results, result, atol=1e-9, rtol=1e-6)


def call_layer(layer, x):
    if isinstance(layer, ctv.nn.CTVReconstructor):
        blurs = [ctv.operators.Blur(x[0, 0, :2, :3], boundary=side) for side in ("unknown", "periodic", "reflect")]
        models = [*blurs, ctv.operators.Mask(x > 0.7), lambda u: u[..., ::2]]
        return torch.cat([layer(forward(x), forward, x.shape) for forward in models])
    return layer(ctv.gradient(x) if isinstance(layer, ctv.nn.NormProx) else x)


def test_model_files_and_shipped_names_keep_their_results():
    files = [torch.load(path) for path in STORED.glob("models*.pt")]
    assert set(ctv.models.PRETRAINED) <= {name for stored in files for name in stored["results"]}
    for stored in files:
        for name, result in stored["results"].items():
            torch.testing.assert_close(call_model(name, stored["x"]), result, atol=1e-4, rtol=0)


def call_model(name, x):
    model = ctv.models.load(name if name in ctv.models.PRETRAINED else STORED / name)
    return model(x, x[0, 0, :2, :3].abs(), 0.02) if model.architecture == "deblurrer" else model(x, 0.1)


@pytest.mark.filterwarnings("always")
def test_a_stored_run_resumes(tmp_path, capfd):
    run = shutil.copytree(STORED / "run", tmp_path / "run")
    assert cli.main(["train", "--config", str(run / "config-1.yaml"), "-o", str(run), "--trainer.max_steps=4"]) == 0
    assert "from step 2 to 4" in capfd.readouterr().out
    assert ctv.models.load(run / "model.safetensors").architecture == "tuned"
