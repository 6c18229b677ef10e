"""Which input becomes which outputs. Everything that can be refused is refused before any work."""

import argparse
import os
import unicodedata
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

from ctv_torch.cli.shared.terminal import CommandError
from ctv_torch.io import formats

#: Files that go with an image. Some of them, such as overviews and thumbnails, hold one themselves.
_SIDECARS = (
    *(".aae", ".aux", ".csv", ".db", ".dop", ".hdr", ".ini", ".jgw", ".json", ".log", ".md", ".msk", ".ovr", ".pgw"),
    *(".pp3", ".prj", ".roi", ".rpb", ".rrd", ".tfw", ".thm", ".txt", ".wld", ".xml", ".xmp", ".yaml", ".yml"),
)
#: A camera's raw files look like TIFFs, but the image that such a reader finds is a thumbnail.
_RAW = (".3fr", ".arw", ".cr2", ".dng", ".iiq", ".nef", ".nrw", ".pef", ".srw")
_NAMES_LISTED = 3


class Job(NamedTuple):
    """An input file, and its output for each part of the result."""

    source: Path
    targets: tuple[Path, ...]


def plan_jobs(options: argparse.Namespace, parts: Sequence[str], note: Callable[[str], None]) -> list[Job]:
    """A job for each input file. Each part is added to the output's name."""
    inputs, output = options.inputs, Path(options.output)
    if len(inputs) == 1 and not (
        os.path.isdir(inputs[0]) or os.path.isdir(output) or options.output.endswith(("/", os.sep))
    ):
        if options.format and formats.BY_SUFFIX.get(output.suffix.lower()) != formats.BY_SUFFIX[f".{options.format}"]:
            raise CommandError(f"{output}: --format is for a folder. Name the file .{options.format}, or end it with /")
        check_suffix(output)
        return [Job(inputs[0], _with_parts(output, parts))]
    if os.path.lexists(output) and not os.path.isdir(output):
        raise CommandError(f"{output}: this is a file, but several inputs or a folder need a folder as the output")
    sources = [file for path in inputs for file in image_files(path, note)]
    wanted = options.format or options.usual_format
    jobs = [Job(source, _with_parts(output / _output_name(source, wanted), parts)) for source in sources]
    _check_clashes(jobs)
    return jobs


def check_suffix(path: Path) -> None:
    """Refuse an output whose name gives no format."""
    try:
        formats.format_for(path)
    except ValueError as error:
        raise CommandError(f"{path}: {error}") from error


def check_output(path: Path, overwrite: bool) -> None:
    """Refuse an output that would replace something, or whose folder can't be written to."""
    if os.path.isdir(path):
        raise CommandError(f"{path}: this is a folder")
    if os.path.lexists(path) and not overwrite:
        raise CommandError(f"{path}: the file exists. Pass --overwrite to replace it")
    if not os.path.isdir(folder := nearest_folder(path)):
        raise CommandError(f"{path}: its folder can't be created, since {folder} is a file")
    if not os.access(folder, os.W_OK | os.X_OK):
        raise CommandError(f"{path}: the folder {folder} can't be written to")


def nearest_folder(path: Path) -> Path:
    """The folder that `path` goes into or, until that is made, the nearest one above it."""
    return next((folder for folder in path.parents if os.path.lexists(folder)), Path())


def make_folder_for(path: Path) -> None:
    """Create the folder that `path` goes into."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CommandError(f"{path}: its folder can't be created ({error.strerror})") from error


def image_files(path: Path, note: Callable[[str], None]) -> list[Path]:
    """The file itself, or those of a folder that are images by their name or their content."""
    if not os.path.isdir(path):
        return [path]
    try:
        entries = sorted(file for file in path.iterdir() if not file.name.startswith("."))
    except OSError as error:
        raise CommandError(f"{path}: {error.strerror}") from error
    entries = [file for file in entries if file.suffix.lower() not in _SIDECARS and not os.path.isdir(file)]
    found = {file: None for file in entries if _is_image(file)}
    if not found:
        raise CommandError(f"{path}: the folder holds no {formats.NAMES} files. Folders inside it are not searched")
    if others := [file.name for file in entries if file not in found]:
        names = ", ".join(others[:_NAMES_LISTED]) + f" and {len(others) - _NAMES_LISTED} more" * (
            len(others) > _NAMES_LISTED
        )
        note(f"{path}: skipped what is in no format that can be read: {names}")
    return list(found)


def _is_image(file: Path) -> bool:
    suffix = file.suffix.lower()
    if os.path.exists(file) and not os.path.isfile(file):  # Opening a pipe would wait for ever.
        return False
    return suffix in formats.BY_SUFFIX or (suffix not in _RAW and formats.format_of(file) is not None)


def _output_name(source: Path, wanted: str | None) -> str:
    named = source.suffix.lower() in formats.BY_SUFFIX
    if wanted:
        return f"{source.stem if named else source.name}.{wanted}"
    if named:
        return source.name
    kind = formats.format_of(source)
    return source.name + (".png" if kind in (None, formats.JPEG) else kind.suffixes[0])


def _with_parts(path: Path, parts: Sequence[str]) -> tuple[Path, ...]:
    suffix = "".join(path.suffixes[-2 if path.stem.lower().endswith(".ome") else -1 :])
    return tuple(path.with_name(f"{path.name.removesuffix(suffix)}{part}{suffix}") for part in parts)


def _check_clashes(jobs: list[Job]) -> None:
    def key(path: Path) -> str:
        """Many file systems ignore letter case, and how an accent is encoded."""
        return unicodedata.normalize("NFC", os.path.join(os.path.realpath(path.parent), path.name)).casefold()

    inputs, taken = {key(job.source): job.source for job in jobs}, dict[str, Path]()
    for source, targets in jobs:
        for target in targets:
            if clash := taken.get(key(target)):
                raise CommandError(f"{clash} and {source} would both be written to {target}")
            if inputs.get(key(target), source) != source:
                raise CommandError(f"{source} would be written to {target}, which is another input")
            taken[key(target)] = source
