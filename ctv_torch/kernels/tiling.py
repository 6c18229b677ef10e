"""How an image is cut into overlapping tiles: narrow enough for the cache, and enough for every thread."""

import functools
from typing import NamedTuple

#: The pixels that a tile holds beyond its own, and so the iterations that can run between two exchanges.
HALO = 16

_CACHE_BYTES = 640 << 10
_LEAST_DEPTH = 4
_WANTED_DEPTH = 12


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
    """Bands of rows and strips of columns."""

    rows: Cuts
    columns: Cuts
    lanes: int

    @property
    def tiles(self) -> int:
        """The number of tiles in a plane."""
        return self.rows.tiles * self.columns.tiles

    @property
    def cells(self) -> int:
        """The number of cells in a tile's row, without the guard cell before them."""
        return _ceil(self.columns.size, self.lanes)


@functools.lru_cache(maxsize=256)
def plan(planes: int, height: int, width: int, lanes: int, cell_bytes: int, threads: int) -> Tiling:
    """The tiling that finishes soonest, counting the halos' extra work and the threads' idle time."""
    halo = max(HALO, lanes)
    widest = max(_CACHE_BYTES // _WANTED_DEPTH // cell_bytes * lanes, 12 * halo)
    columns = Cuts.into(_ceil(width, widest), width, halo, lanes)

    def duration(rows: Cuts) -> float:
        return _ceil(planes * columns.tiles * rows.tiles, threads) * (rows.stride + 2 * rows.halo)

    rows = min((Cuts.into(bands, height, HALO) for bands in range(1, threads + 1)), key=duration)
    return Tiling(rows, columns, lanes)


def depth(row_bytes: int) -> int:
    """How many stages a wavefront can hold while its rows stay in cache."""
    return max(_CACHE_BYTES // row_bytes, _LEAST_DEPTH)


def _ceil(top: int, bottom: int) -> int:
    return -(-top // bottom)
