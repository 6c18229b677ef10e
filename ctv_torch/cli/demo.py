"""`ctv demo`: add noise to a photograph, restore it with several norms and the trained model, and compare."""

import argparse
import functools
import itertools
import os
import timeit
from pathlib import Path
from typing import Any

import ctv_torch as ctv
from ctv_torch.cli.terminal import CommandError, report_note, say

_NOISE = 30 / 255
#: Each norm at its best weight for this photograph and noise.
_WEIGHTS = {"channelwise": 0.095, "linf11": 0.15, "s1": 0.125}
_DETAIL = (slice(60, 188), slice(160, 288))


def register(commands: Any) -> None:
    """Add the command to the parser."""
    parser = commands.add_parser(
        "demo",
        help="compare norms on a sample photograph",
        description="Add noise to a sample photograph, restore it with several norms, and write a comparison.",
        epilog="example:\n  ctv demo",
    )
    parser.add_argument("-o", "--output", type=Path, help="the picture to write (default: a new ctv-demo.png)")
    parser.add_argument("--overwrite", action="store_true", help="replace the output if it exists")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace) -> int:
    """Print each norm's PSNR and time, and write the picture."""
    import numpy as np
    from skimage import data

    from ctv_torch.cli.models import apply_model
    from ctv_torch.cli.paths import check_output, make_folder_for
    from ctv_torch.cli.sheet import comparison_sheet
    from ctv_torch.io.picture import ImageFileError, Picture
    from ctv_torch.io.write import write

    target = options.output or _default_output(options.overwrite)
    check_output(target, options.overwrite)
    make_folder_for(target)
    clean = data.astronaut().astype(np.float32) / 255
    noisy = clean + np.random.default_rng(0).normal(0, _NOISE, clean.shape).astype(np.float32)

    def psnr(image: np.ndarray) -> float:
        return -10 * np.log10(np.mean((image.clip(0, 1) - clean) ** 2))

    say(f"Denoising a {clean.shape[1]}x{clean.shape[0]} colour photograph with noise {255 * _NOISE:.0f}/255.")
    say(f"{'method':<12} {'weight':>6} {'PSNR':>9} {'time':>9}")
    say(f"{'(noisy)':<12} {'':>6} {psnr(noisy):6.2f} dB")
    panels = {"original": clean, f"noisy: {psnr(noisy):.2f} dB": noisy}
    methods = {norm: functools.partial(ctv.denoise, noisy, weight, norm=norm) for norm, weight in _WEIGHTS.items()}
    methods["ctvnet"] = functools.partial(apply_model, ctv.models.load("ctvnet"), noisy, _NOISE)
    for name, denoise in methods.items():
        result = denoise()  # The first call also loads or compiles the kernels.
        milliseconds = 1000 * min(timeit.repeat(denoise, number=1, repeat=3))
        say(f"{name:<12} {_WEIGHTS.get(name, ''):>6} {psnr(result):6.2f} dB {milliseconds:6.0f} ms")
        panels[f"{name}: {psnr(result):.2f} dB"] = result
    try:
        notes = write(target, Picture(comparison_sheet(panels, _DETAIL)), overwrite=options.overwrite)
    except ImageFileError as error:
        raise CommandError(str(error)) from error
    say(f"Wrote {target}")
    for note in notes:
        report_note(note)
    return 0


def _default_output(overwrite: bool) -> Path:
    names = itertools.chain(["ctv-demo.png"], (f"ctv-demo-{number}.png" for number in itertools.count(2)))
    return next(Path(name) for name in names if overwrite or not os.path.lexists(name))
