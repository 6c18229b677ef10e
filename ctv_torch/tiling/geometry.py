"""Where the tiles lie."""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor

from ctv_torch.parts import Selection

Region = tuple[slice, ...]

_LEAST_CORE = 16
_SURVEY_VALUES = 1 << 20


class Tile(NamedTuple):
    """The region that is restored, and the core of it that is kept."""

    outer: Region
    core: Region

    @property
    def kept(self) -> Region:
        """The core, within the outer region."""
        return shifted(self.core, self.outer)


class NoRoom(Exception):
    """No tiling fits. Its argument is the number of pixels that the smallest useful tile has."""


def plan(
    space: Sequence[int], wanted: Region, overlap: Sequence[int], most_pixels: float, alignment: int = 8
) -> list[Tile]:
    """Few tiles of at most `most_pixels`, whose cores cover the region `wanted` of an image of shape `space`."""
    overlap = [_aligned(margin, alignment) for margin in overlap]
    extents, counts = [part.stop - part.start for part in wanted], [1] * len(space)

    def core(axis: int, count: int) -> int:
        return _aligned(extents[axis] / count, alignment)

    def side(axis: int, count: int) -> int:
        """Of two tiles that span the image, each has only one cut."""
        cuts = 1 if count == 2 and extents[axis] == space[axis] else 2
        return min(core(axis, count) + cuts * overlap[axis], space[axis])

    # With a core of less than half the overlap, nearly all the work would be thrown away.
    most = [max(extent // max(margin // 2, _LEAST_CORE), 1) for extent, margin in zip(extents, overlap, strict=True)]
    while (pixels := math.prod(itertools.starmap(side, enumerate(counts)))) > most_pixels:
        shrinkable = [axis for axis, count in enumerate(counts) if side(axis, most[axis]) < side(axis, count)]
        if not shrinkable:
            raise NoRoom(pixels)
        counts[max(shrinkable, key=lambda axis: side(axis, counts[axis]) / max(overlap[axis], 1))] += 1
    starts = [range(part.start, part.stop, core(axis, counts[axis])) for axis, part in enumerate(wanted)]
    cores = [[slice(start, min(start + axis.step, axis.stop)) for start in axis] for axis in starts]
    return [Tile(widened(region, overlap, overlap, space), region) for region in itertools.product(*cores)]


def survey_cuts(shape: Sequence[int]) -> list[list[int]]:
    """The sizes of a survey's pieces along each spatial axis of `(C, *space)`. They depend on nothing else."""
    channels, *space = shape
    counts = [1] * len(space)
    while channels * math.prod(space) > _SURVEY_VALUES * math.prod(counts) and counts != space:
        counts[max(range(len(space)), key=lambda axis: space[axis] / counts[axis])] += 1
    parts = zip(space, counts, strict=True)
    return [[size * (part + 1) // count - size * part // count for part in range(count)] for size, count in parts]


def regions(cuts: Sequence[Sequence[int]]) -> list[Region]:
    """The pieces that have these sizes along each axis."""
    edges = (itertools.pairwise(itertools.accumulate(sizes, initial=0)) for sizes in cuts)
    return list(itertools.product(*[list(itertools.starmap(slice, pairs)) for pairs in edges]))


def widened(region: Region, before: Sequence[int], after: Sequence[int], space: Sequence[int]) -> Region:
    """`region` with margins, as far as the image reaches."""
    sides = zip(region, before, after, space, strict=True)
    return tuple(slice(max(part.start - low, 0), min(part.stop + high, size)) for part, low, high, size in sides)


def shifted(region: Region, frame: Region) -> Region:
    """`region`, counted from the corner of `frame`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(region, frame, strict=True))


def selection(samples: slice, region: Region = ()) -> Selection:
    """Takes these samples and this region of their space. An axis of length one is kept, to broadcast as before."""

    def select(tensor: Tensor) -> Tensor:
        spans = zip((samples, slice(None), *region), tensor.shape, strict=False)
        return tensor[tuple(span if size > 1 else slice(None) for span, size in spans)]

    return select


def _aligned(size: float, alignment: int) -> int:
    return alignment * math.ceil(size / alignment)
