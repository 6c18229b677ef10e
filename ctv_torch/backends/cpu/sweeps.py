"""The Numba kernels: a sweep that runs many stages over a tile, and the exchange between tiles.

A tile is a stack of levels. A level is one row of an image, or all the rows of one slice of a volume.

Blocking in time. An iteration at one level needs only the previous iteration at the level below. So a wavefront moves
down the tile in which stage k works k levels behind stage 0. Each row is fetched from memory once for `depth` stages,
and the work is the same, in an equivalent order, as running one stage after the other.

Blocking an image. A tile holds its own pixels and a halo of its neighbours', and is iterated as if it were a whole
image. That is wrong at its cut edges, but the error travels one pixel per iteration. So after at most `halo`
iterations, less one for a stencil with a margin of two, its own pixels are still exact,
 and `exchange` renews the halos from those. Threads share nothing.

Blocking a volume. Halos in three axes would multiply its memory, so it is one tile, and the work is cut in its place.
Give stage k at a level and a row the position (level + k, row + k). It must follow stage k at the neighbours before
it, and stage k − 1 at itself and the neighbours after it. None of those has a larger position along either axis. So
rectangular blocks of positions can run one after another, and the blocks on an antidiagonal, where neither of any two
must follow the other, can run at once. One call does one antidiagonal. An image's tile is a single block.

Every thread runs the same kernel and claims blocks until none is left.
"""

from typing import Any

from numba import njit

from ctv_torch.backends.cpu.intrinsics import call_row, claim, copy_bytes, job_at, plane_at, stage_at, swap_float_mode
from ctv_torch.backends.cpu.records import PLANE, STAGE, SUMS

OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cpython_wrapper": True}
_PLANE_BYTES, _STAGE_BYTES = PLANE.itemsize, STAGE.itemsize
_helper = njit(forceinline=True, no_cfunc_wrapper=True, **OPTIONS)


@_helper
def _span(index: int, count: int, stride: int, halo: int, extent: int) -> tuple[int, int, int, int]:
    """Where a tile starts along an axis, its size, and the range within it that it owns."""
    start = index * stride
    size = min(stride + 2 * halo, extent - start)
    return start, size, (halo if index > 0 else 0), (stride + halo if index < count - 1 else size)


@_helper
def _locate(job: Any, number: int) -> tuple[int, int, int, int]:
    """For a job's tile with this number: the address of its plane, its place in memory, and its band and strip."""
    tiles = job.bands * job.strips
    plane, place = job.planes + number // tiles * _PLANE_BYTES, number % tiles
    return plane, plane_at(plane).slot * tiles + place, place // job.strips, place % job.strips


@_helper
def _neighbours(here: int, step: int, index: int, extent: int, blank: int) -> tuple[int, int]:
    """The rows before and after one along an axis. Nothing flows into the first, and the last has no difference."""
    return (here - step if index > 0 else blank), (here + step if index < extent - 1 else here)


@_helper
def _sweep(address: int, one_row: bool) -> None:
    """Run the job's stages over each of its blocks. A constant `one_row` lets the compiler drop the loop over rows."""
    job, mode = job_at(address), swap_float_mode((-1,))
    level_bytes, row_bytes, rows = job.level_bytes, job.row_bytes, 1 if one_row else job.rows
    while True:
        task = claim((address,))
        if task >= job.tasks:
            break
        plane_address, tile, band, strip = _locate(job, task // job.blocks)
        plane, block = plane_at(plane_address), task % job.blocks
        top, height, own_top, own_bottom = _span(band, job.bands, job.band_stride, job.level_halo, job.height)
        left, width, own_left, own_right = _span(strip, job.strips, job.strip_stride, job.column_halo, job.width)
        first_level, first_row = job.first_level + block * job.block_height, job.first_row - block * job.block_rows
        origin = job.memory + tile * job.tile_bytes
        passes = (job.stage_count + job.depth - 1) // job.depth
        for done in range(passes):
            first, stop = job.stage_count * done // passes, job.stage_count * (done + 1) // passes
            for front in range(max(first_level, first), min(first_level + job.block_height, height + stop - 1)):
                for lag in range(max(first, front - height + 1), min(stop, front + 1)):
                    level, stage_address = front - lag, job.stages + lag * _STAGE_BYTES
                    stage = stage_at(stage_address)
                    if not own_top - stage.reach <= level < own_bottom + stage.reach:
                        continue
                    side = stage.side + tile * stage.tile_stride + level * stage.level_stride
                    side += plane.sample * stage.sample_stride + plane.group * stage.group_stride
                    side += top * stage.top_stride + left * stage.column_stride
                    # Each stage fetches a share of the row that the pass's first stage will need two fronts on.
                    lead = (lag - first + 2) * level_bytes + min((lag - first) * job.prefetch_bytes, row_bytes)
                    lead += 0 if one_row else (lag - first) * row_bytes
                    sums = job.sums + (task * job.stage_count + lag) * SUMS * 8
                    last = own_right if own_top <= level < own_bottom else 0
                    records = (stage.function, address, plane_address, stage_address)
                    near, far = max(first_row - lag, 0), min(first_row + job.block_rows - lag, rows)
                    for row in range(0 if one_row else near, 1 if one_row else far):
                        here = origin + level * level_bytes + row * row_bytes
                        above, below = _neighbours(here, level_bytes, level, height, job.blank_row)
                        behind, beyond = _neighbours(here, row_bytes, row, rows, job.blank_row)
                        places = (here, above, below, behind, beyond, side + row * stage.row_stride, here + lead, sums)
                        call_row(records + places + (width, own_left, last, height - 1 - level, rows - 1 - row))
    swap_float_mode((mode,))


def sweep_images(address: int) -> None:
    """The sweep for levels of one row."""
    _sweep(address, True)


def sweep_volumes(address: int) -> None:
    """The sweep for levels of several rows."""
    _sweep(address, False)


def exchange(address: int) -> None:
    """Copy into each tile's halo from the tiles that own those pixels."""
    job = job_at(address)
    while True:
        task = claim((address,))
        if task >= job.tasks:
            break
        _, tile, band, strip = _locate(job, task)
        _, height, own_top, own_bottom = _span(band, job.bands, job.band_stride, job.level_halo, job.height)
        _, width, own_left, own_right = _span(strip, job.strips, job.strip_stride, job.column_halo, job.width)
        edges = (0, own_left // job.lanes, -(-own_right // job.lanes), -(-width // job.lanes))
        for level in range(height):
            down = (level >= own_bottom) - (level < own_top)
            for part in range(3):
                across = part - 1
                if down != 0 or across != 0:
                    target = job.memory + tile * job.tile_bytes + level * job.level_bytes + edges[part] * job.cell_bytes
                    source = target + (down * job.strips + across) * job.tile_bytes
                    source -= (
                        down * job.band_stride * job.level_bytes
                        + across * job.strip_stride // job.lanes * job.cell_bytes
                    )
                    copy_bytes((target, source, (edges[part + 1] - edges[part]) * job.cell_bytes))
