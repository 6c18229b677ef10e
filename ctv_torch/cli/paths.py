"""Which input becomes which output. Everything that can be refused is refused before any work."""

import os
from collections.abc import Sequence
from pathlib import Path

from ctv_torch.cli.terminal import CommandError
from ctv_torch.io.picture import FORMATS


def pair_up(inputs: Sequence[Path], output: str) -> list[tuple[Path, Path]]:
    """Each input file with its output. With several inputs or a folder, `output` is a folder."""
    target = Path(output)
    if len(inputs) == 1 and not (os.path.isdir(inputs[0]) or os.path.isdir(target) or output.endswith(("/", os.sep))):
        return [(inputs[0], target)]
    if os.path.lexists(target) and not os.path.isdir(target):
        raise CommandError(f"{target}: this is a file, but several inputs or a folder need a folder as the output")
    sources: dict[str, tuple[Path, Path]] = {}
    for source in (file for path in inputs for file in image_files(path)):
        name = source.name if source.suffix.lower() in FORMATS else f"{source.name}.png"
        # Many file systems ignore letter case.
        if clash := sources.get(name.casefold()):
            raise CommandError(f"{clash[0]} and {source} would both be written to {target / name}")
        sources[name.casefold()] = source, target / name
    return list(sources.values())


def check_output(path: Path, overwrite: bool) -> None:
    """Refuse an output that has no known format or that would replace something."""
    if path.suffix.lower() not in FORMATS:
        raise CommandError(f"{path}: the output's name must end in {', '.join(FORMATS)}")
    if os.path.lexists(path) and not overwrite:
        raise CommandError(f"{path}: the file exists. Pass --overwrite to replace it")


def make_folder_for(path: Path) -> None:
    """Create the folder that `path` goes into."""
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise CommandError(f"{path}: its folder can't be created ({error.strerror})") from error


def image_files(path: Path) -> list[Path]:
    """The images in a folder, or the file itself."""
    if not os.path.isdir(path):
        return [path]
    try:
        found = [file for file in path.iterdir() if file.suffix.lower() in FORMATS and not file.name.startswith(".")]
    except OSError as error:
        raise CommandError(f"{path}: {error.strerror}") from error
    if not found:
        raise CommandError(f"{path}: the folder holds no PNG or JPEG files")
    return sorted(found)
