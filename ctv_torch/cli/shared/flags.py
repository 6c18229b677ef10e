"""The flags that several commands have, and the types of their values."""

import argparse
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ctv_torch import catalogue
from ctv_torch.cli.shared.terminal import CommandError
from ctv_torch.inputs.sizes import DEFAULT_MEMORY, MAX_PIXELS, check_memory
from ctv_torch.norms.names import ALIASES, NORMS

NORM_NAMES = (*NORMS, *ALIASES)
SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
_FORMATS = ("png", "jpg", "tif", "webp", "gif", "bmp", "pnm", "npy")
_DTYPES = ("uint8", "uint16", "float32", "float64")


def _number(kind: Callable[[str], float], allowed: Callable[[float], bool], wanted: str) -> Callable[[str], Any]:
    def parse(text: str) -> float:
        try:
            number = kind(text)
        except ValueError:
            number = math.nan
        if not allowed(number):
            raise argparse.ArgumentTypeError(f"must be {wanted}, not {text!r}")
        return number

    return parse


non_negative = _number(float, lambda x: 0 <= x < math.inf, "a number that is not negative, such as 0.1")
positive = _number(float, lambda x: 0 < x < math.inf, "a positive number, such as 1.5")
count = _number(int, lambda x: 0 < x < 2**31, "a positive whole number")
index = _number(int, lambda x: 0 <= x < 2**31, "a whole number that is not negative")
_memory = _number(check_memory, lambda x: x > 0, "a size, such as 2G or 500M")
_pixels = _number(float, lambda x: x > 0, "a positive number, such as 1e10")


def _part(table: dict[str, catalogue.Entry]) -> Callable[[str], tuple[str, tuple[float, ...]]]:
    """Parses `NAME`, or `NAME:NUMBER` for a part whose class takes a number."""
    offered = {name: entry for name, entry in table.items() if entry.purpose}

    def parse(text: str) -> tuple[str, tuple[float, ...]]:
        name, colon, number = text.partition(":")
        if name not in offered:
            raise argparse.ArgumentTypeError(f"invalid choice: {name!r} (choose from {', '.join(offered)})")
        if colon and not offered[name].argument:
            raise argparse.ArgumentTypeError(f"{name} takes no number after a colon")
        try:
            return name, (non_negative(number),) if colon else ()
        except argparse.ArgumentTypeError as error:
            raise argparse.ArgumentTypeError(f"the {offered[name].argument} of {name} {error}") from None

    return parse


def _choices(table: dict[str, catalogue.Entry]) -> str:
    return ", ".join(
        f"{name}{f'[:{x.argument.upper()}]' if x.argument else ''} {x.purpose}"
        for name, x in table.items()
        if x.purpose
    )


def _term(text: str) -> tuple[float, str]:
    norm, colon, weight = text.partition(":")
    if norm not in NORM_NAMES or not colon:
        raise argparse.ArgumentTypeError(f"must be a norm and a weight, such as linf11:0.05, not {text!r}")
    return non_negative(weight), norm


def command(commands: Any, name: str, summary: str, description: str, *examples: str) -> Any:
    """A command's parser, with the flags that every command has."""
    epilog = "example:" + "".join(f"\n  ctv {name} {example}".rstrip() for example in examples)
    parser = commands.add_parser(name, help=summary, description=description, epilog=epilog)
    group = parser.add_argument_group("running")
    group.add_argument("--device", metavar="D", help="where to compute, such as cpu, cuda or cuda:1")
    group.add_argument("--threads", metavar="N", type=count, help="CPU threads (default: one for each core)")
    group.add_argument("--quiet", action="store_true", help="print only notes and errors")
    group.add_argument("--json", action="store_true", help="print the results as one JSON document")
    return parser


def add_files(parser: Any, usual: str | None = None) -> None:
    """The inputs and the output, and what happens to files that exist."""
    parser.add_argument("inputs", metavar="INPUT", type=Path, nargs="+", help="image files, or folders of them")
    group = parser.add_argument_group("files")
    group.add_argument("-o", "--output", required=True, help="a file, or a folder if there are several inputs")
    kinds = f"in an output folder: {', '.join(_FORMATS)} (default: {usual or 'that of each input'})"
    group.add_argument("--format", metavar="F", choices=_FORMATS, help=kinds)
    existing = group.add_mutually_exclusive_group()
    existing.add_argument("--overwrite", action="store_true", help="replace outputs that exist")
    existing.add_argument("--skip-existing", action="store_true", help="pass over inputs whose output exists")
    add_pixel_limit(group)
    parser.set_defaults(usual_format=usual)


def add_pixel_limit(parser: Any) -> None:
    """The guard against files that declare an enormous size."""
    words = f"refuse a file that declares more (default: {MAX_PIXELS:,})"
    parser.add_argument("--max-pixels", metavar="N", type=_pixels, default=MAX_PIXELS, help=words)


def add_memory(parser: Any) -> None:
    """The budget."""
    words = f"work in tiles to stay within this, such as 2G (default: {DEFAULT_MEMORY >> 30}G)"
    parser.add_argument("--max-memory", metavar="SIZE", type=_memory, help=words)


def add_weight(parser: Any, words: str, default: float | None = None) -> None:
    """The weight, the norm and the tolerance."""
    parser.add_argument("--weight", metavar="W", type=non_negative, default=default, help=words)
    parser.add_argument("--norm", metavar="N", choices=NORM_NAMES, help=f"{', '.join(NORM_NAMES)} (default: s1)")
    parser.add_argument("--tol", metavar="T", type=positive, help="the RMS error, over the range (default: 0.001)")


def add_parts(parser: Any) -> None:
    """The kind of noise, the kind of regulariser and the colour space."""
    noise, shapes = _choices(catalogue.FIDELITIES), _choices(catalogue.REGULARIZERS)
    parser.add_argument("--fidelity", metavar="F", type=_part(catalogue.FIDELITIES), help=f"{noise} (default: l2)")
    parser.add_argument(
        "--regularizer", metavar="R", type=_part(catalogue.REGULARIZERS), help=f"{shapes} (default: tv)"
    )
    words = "a cleaner picture of the same scene and size, whose edges the result may share"
    parser.add_argument("--guide", metavar="FILE", type=Path, help=words)
    words = "add a further norm with its own weight, such as linf11:0.05; may be repeated"
    parser.add_argument("--term", metavar="NORM:W", type=_term, action="append", help=words)
    spaces = "for RGB files: rgb, opponent (the best for photographs) or lab (default: rgb)"
    parser.add_argument("--color-space", metavar="C", choices=("rgb", "opponent", "lab"), help=spaces)


def add_stack(parser: Any, default: str = "3 if the file says that its pages are depth") -> None:
    """How the pages of a stack are related."""
    group = parser.add_argument_group("stacks")
    words = f"2 takes each page alone, 3 the stack as a volume, and 4 a series of volumes as one (default: {default})"
    group.add_argument("--spatial-dims", metavar="N", type=int, choices=(2, 3, 4), help=words)
    words = "a voxel's size, in any unit (default: from the file)"
    group.add_argument("--spacing", metavar=("Z", "Y", "X"), type=positive, nargs=3, help=words)
    words = "with --spatial-dims 4: how far apart the volumes count, in pixels across (default: 1)"
    group.add_argument("--time-spacing", metavar="T", type=positive, help=words)


def add_strength(parser: Any, models: str) -> None:
    """The flags of denoising and deblurring: a weight and a norm, or else a model and a noise level."""
    automatic = "with white as 1 (default: chosen from the noise in each file)"
    add_weight(parser, f"larger is smoother, {automatic}")
    add_parts(parser)
    parser.add_argument("--model", metavar="M", help=f"{models}, in place of a weight and norm")
    parser.add_argument("--sigma", metavar="S", type=non_negative, help=f"the noise level for a model, {automatic}")
    noise = "the noise's standard deviation, in the file's own units or, below 1, with white as 1 (default: measured)"
    parser.add_argument("--noise", metavar="S", type=non_negative, help=noise)
    add_dtype(parser)
    add_memory(parser)


def add_dtype(parser: Any) -> None:
    """The output's type of number."""
    words = f"{', '.join(_DTYPES)}: floats keep the file's units, and integers its white (default: that of the input)"
    parser.add_argument("--dtype", metavar="T", choices=_DTYPES, help=words)


def check_strength(options: argparse.Namespace) -> None:
    """Refuse flags of `add_strength` and `add_stack` that contradict each other."""
    if options.model is None and options.sigma is not None:
        raise CommandError("--sigma is the noise level for a model. Pass --model too, or --weight")
    check_model(options, options.weight, "--sigma")
    for name in ("weight", "sigma"):
        if options.noise is not None and getattr(options, name) is not None:
            raise CommandError(f"--noise is for choosing the {name}. Pass either --{name} or --noise")
    if options.term and options.weight is None:
        raise CommandError("no weight can be chosen automatically with --term. Pass --weight too")


def check_model(options: argparse.Namespace, weight: float | None, strength: str) -> None:
    """Refuse the flags that a model can't honour. `strength` is the flag that takes the `weight`'s place."""
    if options.model is None:
        return
    names = ("norm", "tol", "fidelity", "color_space", "regularizer", "term", "guide")
    for name, value in {"weight": weight, **{name: getattr(options, name) for name in names}}.items():
        if value is not None:
            raise CommandError(
                f"a model has its own weight, norm and fidelity, so --{name.replace('_', '-')} is not for it. "
                f"Pass {strength} to set its strength"
            )
    if (options.spatial_dims or 2) > 2 or options.spacing or options.time_spacing:
        raise CommandError("a model takes each page alone, so --spatial-dims 3 and --spacing are not for it")
