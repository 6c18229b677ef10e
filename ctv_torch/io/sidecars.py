"""Files beside an image that describe it. Those that place it on a map stay true of a result, and can go with it."""

import contextlib
import filecmp
import os
import re
import shutil
from pathlib import Path
from typing import BinaryIO, NamedTuple

from ctv_torch.inputs import scratch
from ctv_torch.io import band_statistics, formats
from ctv_torch.io.formats import Refusal
from ctv_torch.io.picture import Picture
from ctv_torch.io.tiff import codes
from ctv_torch.io.tiff.directories import Directories

#: Names, in which "{name}" is the image's, "{stem}" that without its suffix, and "{world}" is "tfw" for a ".tif".
_AUXILIARY, _OVERVIEWS = "{name}.aux.xml", "{name}.ovr"
_GEOMETRY = ("{stem}.{world}", "{name}w", "{stem}.wld", "{stem}.prj", "{stem}.rpb", "{stem}_rpc.txt", "{name}.msk")
_SUFFIXES = ("aae", "aux", "dop", "hdr", "imd", "json", "pp3", "roi", "rrd", "tab", "txt", "xml", "xmp", "yaml", "yml")
_OTHERS = (
    *(_OVERVIEWS, "{name}.msk.ovr", "{name}.vat.dbf", "{stem}.clr", "{stem}_metadata.txt"),
    *(f"{start}.{suffix}" for start in ("{stem}", "{name}") for suffix in _SUFFIXES),
)


class Sidecar(NamedTuple):
    """A file, and the pattern of its name."""

    path: Path
    pattern: str


class Copy(NamedTuple):
    """A sidecar for a result. Its `content` is None if that is the source's. `dropped` names what it lacks of that."""

    source: Path
    target: Path
    content: bytes | None = None
    dropped: tuple[str, ...] = ()

    def is_there(self) -> bool:
        """Whether the target already is what it would become."""
        if not os.path.isfile(self.target):
            return False
        if self.content is None:
            return filecmp.cmp(self.source, self.target, shallow=False)
        return self.target.read_bytes() == self.content

    def write(self, file: BinaryIO) -> None:
        """Write the content."""
        if self.content is None:
            with self.source.open("rb") as source:
                shutil.copyfileobj(source, file)
        else:
            file.write(self.content)


def beside(image: Path, width: int) -> list[Sidecar]:
    """The sidecars of an image of this width. Names are tried, since listing a large folder for each file is slow."""
    image, found = image.absolute(), dict[str, Sidecar]()
    for pattern in (*_GEOMETRY, _AUXILIARY, *_OTHERS):
        for name in (_name(pattern, image), _name(pattern, image, capitals=True)):
            path = os.path.join(image.parent, name)
            if name.lower() not in (*found, image.name.lower()) and os.path.isfile(path):
                found[name.lower()] = Sidecar(Path(path), pattern)
    return [sidecar for sidecar in found.values() if not _is_misnamed(sidecar, width)]


def no_data_in(found: list[Sidecar]) -> float | None:
    """The no-data value that an `.aux.xml` file declares, if it is the same for all bands."""
    for path in (sidecar.path for sidecar in found if sidecar.pattern == _AUXILIARY):
        with contextlib.suppress(OSError, ValueError):
            (value,) = set(re.findall(rb"<NoDataValue[^>]*>([^<]+)<", path.read_bytes()))
            return float(value)
    return None


def copies(picture: Picture, target: Path, *, renew: bool = True) -> list[Copy]:
    """The sidecars that can go with a picture that is written to `target`. Unless `renew`, not those that change."""
    stored_size = picture._extras.get("_stored_size")
    if stored_size != picture.pixels.shape[-3:-1] or formats.format_for(target) is formats.NPY:
        return []
    found = []
    for source, pattern in picture._extras.get("_sidecars", ()):
        copy = Copy(source, target.with_name(_name(pattern, target)))
        if pattern in _GEOMETRY and os.access(source, os.R_OK):
            found.append(copy)
        elif pattern == _AUXILIARY and renew and os.access(source, os.R_OK):
            content, dropped = band_statistics.renewed(source.read_bytes(), lambda: _statistics(picture))
            found += [copy._replace(content=content, dropped=tuple(dropped))] if content else []
    return found


def check_free(wanted: list[Copy]) -> None:
    """Refuse to replace another file with one of these."""
    for copy in wanted:
        if os.path.lexists(copy.target) and not copy.is_there():
            raise Refusal(f"its sidecar {copy.target.name} exists. Pass --overwrite to replace it")


def notes_on(picture: Picture, target: Path, kept: list[Copy]) -> list[str]:
    """What becomes of a picture's sidecars if only these are `kept`, and which stale ones lie beside the target."""
    if "_sidecars" not in picture._extras:
        return []
    there, written = beside(target, picture.pixels.shape[-2]), {copy.target.name.lower() for copy in kept}
    followed = {copy.source for copy in kept} | {sidecar.path for sidecar in there}
    notes = [f"{x.target.name} lacks the old {', '.join(dict.fromkeys(x.dropped))}" for x in kept if x.dropped]
    if behind := [x.path.name for x in picture._extras["_sidecars"] if x.path not in followed]:
        notes.append(f"left behind what lies beside the input: {', '.join(behind)}")
    read_with_it = (*_GEOMETRY, _AUXILIARY, _OVERVIEWS)
    if stale := [x.path.name for x in there if x.pattern in read_with_it and x.path.name.lower() not in written]:
        notes.append(f"map programs will apply what lies beside it from an earlier image: {', '.join(stale)}")
    return notes


def _name(pattern: str, image: Path, *, capitals: bool = False) -> str:
    start, _, end = pattern.partition("}")
    end = end.format(world=f"{image.suffix[1:2]}{image.suffix[-1:]}w".lower())
    stem = image.stem.removesuffix(".ome") if end == "_metadata.txt" else image.stem  # As Micro-Manager names it.
    return (image.name if start == "{name" else stem) + (end.upper() if capitals else end)


def _is_misnamed(sidecar: Sidecar, width: int) -> bool:
    """Whether the content shows that a file isn't what its name says, so that it holds nothing about the image."""
    try:
        with sidecar.path.open("rb") as file:
            if sidecar.pattern == _OVERVIEWS:
                return any(page.number(codes.WIDTH) >= width > 1 for page in Directories(file).pages())
            return sidecar.pattern == _AUXILIARY and b"<" not in file.read(256)
    except (OSError, ValueError):
        return False


def _statistics(picture: Picture) -> band_statistics.Statistics:
    page = picture.pixels[(0,) * (picture.pixels.ndim - 3)]
    slabs = (scratch.loaded(page[index]) for index in scratch.slabs(page.shape))
    # With another white, the file's values aren't those in memory.
    return {} if picture.white else band_statistics.measure(slabs, picture._extras.get("no_data"))
