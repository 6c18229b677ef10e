"""`ctv demo`: add noise to a photograph, restore it with several norms and the trained models, and compare."""

import argparse
import functools
import itertools
import os
import timeit
from pathlib import Path
from typing import Any

import ctv_torch as ctv
from ctv_torch.cli.shared import flags
from ctv_torch.cli.shared.paths import check_output, check_suffix, make_folder_for
from ctv_torch.cli.shared.report import Report
from ctv_torch.cli.shared.runtime import start_torch
from ctv_torch.cli.shared.terminal import CommandError

_NOISE = 30 / 255
#: Each norm at its best weight for this photograph and noise.
_WEIGHTS = {"channelwise": 0.095, "linf11": 0.15, "s1": 0.125}
_DETAIL = (slice(60, 188), slice(160, 288))


def register(commands: Any) -> None:
    """Add the command to the parser."""
    description = "Add noise to a sample photograph, restore it with several norms, and write a comparison."
    parser = flags.command(commands, "demo", "compare norms on a sample photograph", description, "")
    parser.add_argument("-o", "--output", type=Path, help="the picture to write (default: a new ctv-demo.png)")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace, report: Report) -> None:
    """Print each norm's PSNR and time, and write the picture."""
    target = options.output or _default_output(options.overwrite)
    check_suffix(target)
    check_output(target, options.overwrite)
    start_torch(options)
    make_folder_for(target)

    import numpy as np
    from skimage import data

    from ctv_torch.cli.shared.restoring import load_model
    from ctv_torch.cli.shared.scores import on_device, psnr
    from ctv_torch.cli.shared.sheet import panel, sheet

    clean = data.astronaut().astype(np.float32) / 255
    noisy = clean + np.random.default_rng(0).normal(0, _NOISE, clean.shape).astype(np.float32)
    before = psnr(noisy.clip(0, 1), clean)
    report.say(f"Denoising a {clean.shape[1]}x{clean.shape[0]} colour photograph with noise {255 * _NOISE:.0f}/255.")
    report.say(f"{'method':<12} {'weight':>6} {'PSNR':>9} {'time':>9}")
    report.say(f"{'(noisy)':<12} {'':>6} {before:6.2f} dB")
    panels = [panel("original", clean, _DETAIL), panel(f"noisy: {before:.2f} dB", noisy, _DETAIL)]
    methods = {norm: (functools.partial(ctv.denoise, norm=norm), weight) for norm, weight in _WEIGHTS.items()}
    models = {name: (load_model(name, options.device), _NOISE) for name in ("ctvnet", "ctvnet2")}
    for name, (method, strength) in (methods | models).items():
        denoise = functools.partial(on_device, method, noisy, options.device, strength)
        result = denoise()  # The first call also loads or compiles the kernels.
        seconds = min(timeit.repeat(denoise, number=1, repeat=1 if name in models else 3))
        score = psnr(result.clip(0, 1), clean)
        line = f"{name:<12} {_WEIGHTS.get(name, ''):>6} {score:6.2f} dB {1000 * seconds:6.0f} ms"
        report.result(line, method=name, weight=_WEIGHTS.get(name), psnr=score, seconds=seconds, outputs=[target])
        panels.append(panel(f"{name}: {score:.2f} dB", result, _DETAIL))
    try:
        with report.noting():
            ctv.io.write(target, sheet([panels]), overwrite=options.overwrite)
    except ctv.io.ImageFileError as error:
        raise CommandError(str(error)) from error
    report.say(f"Wrote {target}")


def _default_output(overwrite: bool) -> Path:
    names = itertools.chain(["ctv-demo.png"], (f"ctv-demo-{number}.png" for number in itertools.count(2)))
    return next(Path(name) for name in names if overwrite or not os.path.lexists(name))
