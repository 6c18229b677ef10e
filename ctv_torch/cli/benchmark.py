"""`ctv benchmark`: check and time each back end on the user's own device."""

import argparse
import itertools
import platform
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import ctv_torch as ctv
from ctv_torch.cli.shared import flags
from ctv_torch.cli.shared.report import Report
from ctv_torch.cli.shared.runtime import start_torch

if TYPE_CHECKING:
    from torch import Tensor

_NORMS, _ITERATIONS, _TOLERANCE = ("channelwise", "l221", "linf11", "s1"), 10, 1e-3
_COLUMNS = ("Norm", "Back end", "Forward, ms", "With backward, ms", "Speed-up", "Difference", "Check")


def register(commands: Any) -> None:
    """Add the command to the parser."""
    description = (
        f"Run a denoising layer of {_ITERATIONS} iterations on each back end, compare its result and gradient with "
        "those of the torch back end, and print a table to attach to a report. It uses a GPU if there is one."
    )
    examples = ("", "--device cuda:1 --norms s1 --size 512")
    parser = flags.command(commands, "benchmark", "check and time each back end here", description, *examples)
    words = f"the norms to try (default: {' '.join(_NORMS)})"
    parser.add_argument("--norms", metavar="NORM", choices=flags.NORM_NAMES, help=words, **flags.SEVERAL)
    parser.add_argument("--size", metavar="N", type=flags.count, default=256, help="each image's side (default: 256)")
    parser.add_argument("--batch", metavar="N", type=flags.count, default=4, help="colour images (default: 4)")
    parser.set_defaults(run=run)


def run(options: argparse.Namespace, report: Report) -> None:
    """Print the table. A back end that disagrees makes the command fail."""
    start_torch(options)

    import torch

    from ctv_torch.solvers.plan import BACKENDS

    device = torch.device(options.device or torch.accelerator.current_accelerator(check_available=True) or "cpu")
    name = torch.cuda.get_device_name(device) if device.type == "cuda" else platform.machine()
    machine = f"ctv {ctv.__version__}, PyTorch {torch.__version__}, {platform.system()}, {device} ({name})"
    shape = (options.batch, 3, options.size, options.size)
    title = f"{machine}, {torch.get_num_threads()} threads, images {shape}"
    for line in (title, "", _row(*_COLUMNS), _row(*["-" * len(column) for column in _COLUMNS])):
        report.say(line)
    image = torch.rand(shape, generator=torch.Generator().manual_seed(0)).to(device).requires_grad_()
    for norm, backend in itertools.product(options.norms or _NORMS, reversed(BACKENDS)):
        facts = {"machine": machine, "norm": norm, "backend": backend.name}
        if reason := _why_not(image, norm, backend.name, report):
            report.result(_row(norm, backend.name, "", "", "", "", f"not run: {reason}"), **facts, skipped=reason)
            continue
        results, forward, both = _measured(
            ctv.nn.CTVDenoiser(norm=norm, iterations=_ITERATIONS, backend=backend.name), image
        )
        if backend is BACKENDS[-1]:
            expected, slowest = results, both
        # A few pixels that lie within rounding of a kink may take the gradient of its other side.
        difference = max(float((a - b).abs().sum() / b.abs().sum()) for a, b in zip(results, expected, strict=True))
        agrees = difference <= _TOLERANCE
        cells = (f"{forward:.1f}", f"{both:.1f}", f"{slowest / both:.1f}", f"{difference:.0e}")
        facts |= {"forward_ms": forward, "with_backward_ms": both, "difference": difference, "agrees": agrees}
        report.result(_row(norm, backend.name, *cells, "ok" if agrees else "WRONG"), **facts)
        if not agrees:
            report.error(f"the {backend.name} back end disagrees on norm {norm}. Please report this")


def _why_not(image: "Tensor", norm: str, backend: str, report: Report) -> str | None:
    try:
        with report.noting():
            plan = ctv.solve(ctv.Problem(image, 0.1, norm=norm), tol=0, max_iter=1, backend=backend).plan
    except ValueError as error:
        return str(error).partition(". Pass")[0].removeprefix(f"backend={backend!r} ")
    assert plan is not None
    return None if plan.backend == backend else plan.reasons[-1]


def _measured(layer: Any, image: "Tensor") -> tuple[list["Tensor"], float, float]:
    """The result and its gradient, and the milliseconds without and with a backward pass."""
    import torch

    def with_backward() -> list["Tensor"]:
        result = layer(image)
        return [result.detach(), *torch.autograd.grad(result.square().sum(), image)]

    layer.to(image.device)
    return with_backward(), _milliseconds(torch.no_grad()(lambda: [layer(image)])), _milliseconds(with_backward)


def _milliseconds(call: Callable[[], list["Tensor"]]) -> float:
    times = []
    for _ in range(3):
        started = time.perf_counter()
        call()[-1][0, 0, 0, 0].item()  # This waits for the device.
        times.append(time.perf_counter() - started)
    return 1000 * min(times)


def _row(*cells: str) -> str:
    widths = (11, *map(len, _COLUMNS[1:]))
    return f"| {' | '.join(cell.ljust(width) for cell, width in zip(cells, widths, strict=True))} |"
