"""The stages that apply a `Graph` or a `Window`, and their adjoints. The tensor of each is an image.

A stage's `planes` are the image's channels. `add_*` adds the operator's result, times the scratch plane `step`, to the
Jacobians in scratch memory. `spread_*` adds the adjoint of those Jacobians to the image, and may overwrite them.
"""

import contextlib
import functools
from collections.abc import Iterator

from llvmlite import ir

from ctv_torch.backends.cpu.chunk_stages import Chunk
from ctv_torch.backends.cpu.chunks import MOST_AXES
from ctv_torch.backends.cpu.lanes import Lanes
from ctv_torch.backends.cpu.neighbors import DIFFERENCE
from ctv_torch.backends.cpu.routines import Integer, Routine


def add_graph(code: Routine) -> None:
    """`table` and `weights` are the graph's, with samples `table_stride` values apart. It has `entries` neighbours."""
    chunk = Chunk(code)
    with _edges(chunk) as (entry, neighbors, weights):
        for lanes, x in chunk.pixels():
            places = _places(lanes, neighbors, x)
            factor = code.load(lanes, weights, x) * code.load(lanes, chunk.scratch(chunk.stage["step"]), x)
            code.prefetch(weights, x + chunk.count)
            code.prefetch(neighbors + (x + chunk.count) * 8, 0)
            with code.loop(0, chunk.stage["planes"]) as c:
                others = code.gather(lanes, code.address(chunk.tensor, c * chunk.job["pixels"]), places)
                change = others - code.load(lanes, chunk.in_tensor(c), x)
                code.add_to(chunk.own(c * chunk.stage["entries"] + entry), x, change * factor)


def spread_graph(code: Routine) -> None:
    """See `add_graph`."""
    chunk = Chunk(code)
    with _edges(chunk) as (entry, neighbors, weights), code.loop(0, chunk.stage["planes"]) as c:
        fluxes, here = chunk.own(c * chunk.stage["entries"] + entry), chunk.in_tensor(c)
        for lanes, x in chunk.pixels():
            code.store(fluxes, x, flux := code.load(lanes, fluxes, x) * code.load(lanes, weights, x))
            code.add_to(here, x, -flux)
        channel = code.address(chunk.tensor, c * chunk.job["pixels"])
        for lanes, x in chunk.pixels():
            code.scatter_add(channel, _places(lanes, neighbors, x), code.address(fluxes, x))


def add_window(code: Routine) -> None:
    """`table` has `entries` records `DIFFERENCE`, and a channel's Jacobian has `columns` planes."""
    chunk = Chunk(code)
    with _differences(chunk) as (jacobian, ends, factor, start, stop):
        steps = chunk.scratch(chunk.stage["step"])
        for lanes, x in code.span(start, stop):
            change = code.load(lanes, ends[1], x) - code.load(lanes, ends[0], x)
            code.add_to(jacobian, x, change * (lanes.number(factor) * code.load(lanes, steps, x)))


def spread_window(code: Routine) -> None:
    """See `add_window`. The two ends may overlap, and a load that overlaps a recent store would have to wait."""
    with _differences(Chunk(code)) as (jacobian, ends, factor, start, stop):
        for end, sign in zip(ends, (-1, 1), strict=True):
            for lanes, x in code.span(start, stop):
                code.add_to(end, x, code.load(lanes, jacobian, x) * (lanes.number(factor) * sign))


@contextlib.contextmanager
def _edges(chunk: Chunk) -> Iterator[tuple[Integer, Integer, Integer]]:
    """A loop over a graph's neighbours: the number of each, and the addresses of the chunk's positions and weights."""
    stage = chunk.stage
    with chunk.code.loop(0, stage["entries"]) as entry:
        first = chunk.sample * stage["table_stride"] + entry * chunk.job["pixels"] + chunk.pixel
        yield entry, stage["table"] + first * 8, chunk.code.address(stage["weights"], first)


def _places(lanes: Lanes, neighbors: Integer, x: Integer) -> list[Integer]:
    return [(neighbors + (x + lane) * 8).integer_there() for lane in range(lanes.count)]


@contextlib.contextmanager
def _differences(chunk: Chunk) -> Iterator[tuple[Integer, list[Integer], ir.Value, Integer, Integer]]:
    """A loop over a window's differences in each channel.

    It gives the addresses of the plane in scratch memory and of both ends in the image, the factor, and the range of
    the chunk's pixels for which both ends exist.
    """
    code, stage, rest, places = chunk.code, chunk.stage, chunk.row, {}
    for axis in reversed(range(MOST_AXES - 1)):
        places[axis], rest = rest % chunk.job[f"size_{axis}"], rest // chunk.job[f"size_{axis}"]
    with code.loop(0, stage["entries"]) as entry:
        address = stage["table"] + entry * DIFFERENCE.itemsize
        row, factor = code.integers(address, DIFFERENCE), code.lanes.member(address.pointer(), DIFFERENCE, "factor")
        inside = [place.within(row[f"start_{axis}"], row[f"stop_{axis}"]) for axis, place in places.items()]
        start = (row[f"start_{MOST_AXES - 1}"] - chunk.column).at_least(0)
        stop = (row[f"stop_{MOST_AXES - 1}"] - chunk.column).at_most(chunk.count)
        with code.builder.if_then(functools.reduce(code.builder.and_, inside)), code.loop(0, stage["planes"]) as c:
            ends = [code.address(chunk.in_tensor(c), row[name]) for name in ("near", "far")]
            yield chunk.own(row["plane"] + c * stage["columns"]), ends, factor, start, stop
