"""The Numba kernels: a sweep that runs many stages over a tile, and the exchange between tiles.

Blocking in time. An iteration at one row needs only the previous iteration at the row below. So a wavefront moves
down the tile in which stage k works k rows behind stage 0. Each row is fetched from memory once for `depth` stages,
and the work is the same, in an equivalent order, as running one stage after the other.

Blocking in space. A tile holds its own pixels and a halo of its neighbours', and is iterated as if it were a whole
image. That is wrong at its cut edges, but the error travels one pixel per iteration. So after at most `halo`
iterations its own pixels are still exact, and `exchange` renews the halos from those. Threads share nothing.

Every thread runs the same kernel and claims tiles until none is left.
"""

from typing import Any

from numba import njit

from ctv_torch.kernels.intrinsics import call_row, claim, copy_bytes, job_at, plane_at, stage_at, swap_float_mode
from ctv_torch.kernels.records import PLANE, STAGE, SUMS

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
def _locate(job: Any, task: int) -> tuple[int, int, int, int]:
    """The address of a task's plane, and the task's tile, band and strip."""
    tiles = job.bands * job.strips
    plane, place = job.planes + task // tiles * _PLANE_BYTES, task % tiles
    return plane, plane_at(plane).slot * tiles + place, place // job.strips, place % job.strips


def sweep(address: int) -> None:
    """Run the job's stages over each of its tiles."""
    job, mode = job_at(address), swap_float_mode((-1,))
    row_bytes = job.row_bytes
    while True:
        task = claim((address,))
        if task >= job.tasks:
            break
        plane_address, tile, band, strip = _locate(job, task)
        plane = plane_at(plane_address)
        top, height, own_top, own_bottom = _span(band, job.bands, job.band_stride, job.row_halo, job.height)
        left, width, own_left, own_right = _span(strip, job.strips, job.strip_stride, job.column_halo, job.width)
        origin = job.memory + tile * job.tile_bytes + job.cell_bytes
        passes = (job.stage_count + job.depth - 1) // job.depth
        for done in range(passes):
            first = job.stage_count * done // passes
            depth = job.stage_count * (done + 1) // passes - first
            for front in range(height + depth - 1):
                for lag in range(max(0, front - height + 1), min(depth, front + 1)):
                    row, stage_address = front - lag, job.stages + (first + lag) * _STAGE_BYTES
                    stage = stage_at(stage_address)
                    if not own_top - stage.reach <= row < own_bottom + stage.reach:
                        continue
                    here = origin + row * row_bytes
                    above = here - row_bytes if row > 0 else job.blank_row
                    below = here + row_bytes if row < height - 1 else here
                    side = stage.side + tile * stage.tile_stride + row * stage.row_stride
                    side += plane.sample * stage.sample_stride + plane.group * stage.group_stride
                    side += top * stage.top_stride + left * stage.column_stride
                    upcoming = origin + (front + 2) * row_bytes + min(lag * job.prefetch_bytes, row_bytes)
                    sums = job.sums + (task * job.stage_count + first + lag) * SUMS * 8
                    last = own_right if own_top <= row < own_bottom else 0
                    records = (stage.function, address, plane_address, stage_address)
                    call_row(records + (here, above, below, side, upcoming, sums, width, own_left, last))  # noqa: RUF005
    swap_float_mode((mode,))


def exchange(address: int) -> None:
    """Copy into each tile's halo from the tiles that own those pixels."""
    job = job_at(address)
    while True:
        task = claim((address,))
        if task >= job.tasks:
            break
        _, tile, band, strip = _locate(job, task)
        _, height, own_top, own_bottom = _span(band, job.bands, job.band_stride, job.row_halo, job.height)
        _, width, own_left, own_right = _span(strip, job.strips, job.strip_stride, job.column_halo, job.width)
        edges = (0, own_left // job.lanes, -(-own_right // job.lanes), -(-width // job.lanes))
        for row in range(height):
            down = (row >= own_bottom) - (row < own_top)
            for part in range(3):
                across = part - 1
                if down != 0 or across != 0:
                    target = (
                        job.memory + tile * job.tile_bytes + row * job.row_bytes + (1 + edges[part]) * job.cell_bytes
                    )
                    source = target + (down * job.strips + across) * job.tile_bytes
                    source -= (
                        down * job.band_stride * job.row_bytes + across * job.strip_stride // job.lanes * job.cell_bytes
                    )
                    copy_bytes((target, source, (edges[part + 1] - edges[part]) * job.cell_bytes))
