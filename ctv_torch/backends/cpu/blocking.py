"""How an image is cut into tiles and a volume into blocks: small enough for the cache, and enough for every thread.

The top of `sweeps` says what those are.
"""

import functools
from typing import NamedTuple

from ctv_torch.backends.cpu.host import second_cache_bytes

#: The pixels that a tile holds beyond its own, and so the iterations that can run between two exchanges.
HALO = 16

#: The share of the second-level cache that an image's wavefront may fill, and the longest row that a tile should have.
_CACHE_SHARE, _ROW_BYTES = 0.6, 54 << 10
#: A volume's wavefront aims at the last cache. Blocks for a nearer one are no faster, and threads wait more often.
_LAST_CACHE_BYTES = 4 << 20
_LEAST_DEPTH = 4
_WANTED_DEPTH = 12
_LEAST_BLOCK_SIDE = 8
_BLOCKS_PER_THREAD = 4


class Cuts(NamedTuple):
    """Along one axis: `tiles` tiles that start `stride` pixels apart and hold `size` pixels each."""

    tiles: int
    stride: int
    halo: int
    size: int

    @classmethod
    def into(cls, tiles: int, extent: int, halo: int, multiple: int = 1) -> "Cuts":
        """At most `tiles` tiles, with strides that are a multiple of `multiple`."""
        inner = extent - 2 * halo
        stride = _ceil(_ceil(inner, tiles), multiple) * multiple
        if tiles == 1 or stride < halo or stride >= inner:
            return cls(1, extent, 0, extent)
        return cls(_ceil(inner, stride), stride, halo, stride + 2 * halo)


class Tiling(NamedTuple):
    """Bands of levels and strips of columns. A level has `rows` rows."""

    levels: Cuts
    rows: int
    columns: Cuts
    #: The number of tiles in a plane, and of cells in a tile's row.
    tiles: int
    cells: int

    @classmethod
    def of(cls, levels: Cuts, rows: int, columns: Cuts, lanes: int) -> "Tiling":
        """The tiling with these cuts."""
        return cls(levels, rows, columns, levels.tiles * columns.tiles, _ceil(columns.size, lanes))


class Blocks(NamedTuple):
    """The levels and rows of a block, and how many stages a wavefront can hold while its rows stay in cache."""

    height: int
    rows: int
    depth: int
    #: For each call in turn: the level and row at which its first block starts, and the number of its blocks.
    diagonals: tuple[tuple[int, int, int], ...]


@functools.lru_cache(maxsize=256)
def plan(planes: int, space: tuple[int, ...], lanes: int, cell_bytes: int, threads: int) -> Tiling:
    """The tiling that finishes soonest, counting the halos' extra work and the threads' idle time."""
    height, width, halo = space[0], space[-1], max(HALO, lanes)
    if len(space) == 3:
        return Tiling.of(Cuts.into(1, height, 0), space[1], Cuts.into(1, width, 0), lanes)
    widest = max(_ROW_BYTES // cell_bytes * lanes, 12 * halo)
    columns = Cuts.into(_ceil(width, widest), width, halo, lanes)

    def duration(levels: Cuts) -> float:
        return _ceil(planes * columns.tiles * levels.tiles, threads) * (levels.stride + 2 * levels.halo)

    levels = min((Cuts.into(bands, height, HALO) for bands in range(1, threads + 1)), key=duration)
    return Tiling.of(levels, 1, columns, lanes)


@functools.lru_cache(maxsize=256)
def blocks(tiling: Tiling, planes: int, stages: int, row_bytes: int, threads: int) -> Blocks:
    """The blocks in which `stages` run over each tile."""
    all_levels, all_rows = (size + max(stages - 1, 0) for size in (tiling.levels.size, tiling.rows))
    if tiling.rows == 1:
        return Blocks(
            all_levels, all_rows, max(int(_CACHE_SHARE * second_cache_bytes()) // row_bytes, _LEAST_DEPTH), ((0, 0, 1),)
        )
    pieces = _ceil(_BLOCKS_PER_THREAD * threads, planes) if threads > 1 else 1
    # A wavefront spans its stages' levels and one on each side.
    cached_rows = _LAST_CACHE_BYTES // (_WANTED_DEPTH + 2) // row_bytes
    height = max(_ceil(all_levels, pieces), _LEAST_BLOCK_SIDE)
    rows = max(min(_ceil(all_rows, pieces), cached_rows), _LEAST_BLOCK_SIDE)
    down, across, diagonals = _ceil(all_levels, height), _ceil(all_rows, rows), []
    for diagonal in range(down + across - 1):
        first = max(diagonal - across + 1, 0)
        diagonals.append((first * height, (diagonal - first) * rows, min(diagonal + 1, down) - first))
    return Blocks(height, rows, _WANTED_DEPTH, tuple(diagonals))


@functools.lru_cache(maxsize=256)
def axis_order(space: tuple[int, ...], strides: tuple[int, ...], lanes: int) -> tuple[int, ...]:
    """The spatial axes as a workspace holds them, with the one along its rows last.

    A volume follows the order of its tensor's memory, unless that would leave much of each row's last cell empty.
    """
    if len(space) <= 2:
        return tuple(range(len(space)))
    order = sorted(range(3), key=lambda axis: (space[axis] > 1, -strides[axis]))
    filled = [size / (_ceil(size, lanes) * lanes) for size in space]
    last = next(axis for axis in reversed(order) if filled[axis] >= 0.75 * max(filled))
    return (*[axis for axis in order if axis != last], last)


def _ceil(top: int, bottom: int) -> int:
    return -(-top // bottom)
