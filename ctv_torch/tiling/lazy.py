"""Run a task on a Dask array. Nothing is computed until the result is."""

import warnings
from typing import Any

import dask.array
import numpy as np
import torch
from dask.array.overlap import ensure_minimum_chunksize, overlap
from torch import Tensor

from ctv_torch.inputs.images import ImageView
from ctv_torch.inputs.sizes import Memory, check_memory
from ctv_torch.inputs.weights import check_weight_values, is_map
from ctv_torch.solvers.driver import ConvergenceWarning
from ctv_torch.tiling.geometry import Region, selection, shifted, survey_cuts
from ctv_torch.tiling.reread import again_after
from ctv_torch.tiling.task import Piece, Survey, Task
from ctv_torch.tiling.tiled import Tiler

#: The graph is built before the range and an automatic weight are known, so it allows for this much of their ratio.
#: Each chunk then uses only as much of its halo as it needs.
_ALLOWED_WEIGHT = 0.4
#: A larger weight, without a `data_range`, is taken as a sign that the values aren't on the 0–1 scale.
_LARGEST_UNIT_WEIGHT = 2


def restore_lazily(task: Task, view: ImageView, weight: Tensor | None, max_memory: Memory) -> Any:
    """The result, like the view's pixels and in the same chunks. Each chunk keeps within `max_memory`."""
    check_memory(max_memory)
    if weight is not None:
        check_weight_values(weight)
    if not task.splits_batches and view.pixels.numblocks[0] > 1:
        raise ValueError(f"{task.obstacle}, so the batch must be one chunk. Rechunk the image with -1 for that axis.")
    pixels, cut = view.pixels.rechunk({1: -1}), max(view.pixels.numblocks[2:]) > 1
    if cut and task.obstacle:
        raise ValueError(f"{task.obstacle}, so the image can't be tiled. Rechunk it with -1 for each spatial axis.")
    surveys, halos = None, [0] * (pixels.ndim - 2)
    if cut:
        halos = _halos(task, weight, pixels)
        sizes = [ensure_minimum_chunksize(halo or 1, x) for halo, x in zip(halos, pixels.chunks[2:], strict=True)]
        pixels = pixels.rechunk((1, -1, *sizes))
    if cut and (weight is None or not task.known()):
        surveys = _surveys(task, view.pixels, weight is None)
        pixels = again_after(pixels, surveys)
    depth = {axis: halo for axis, halo in enumerate(halos, start=2) if halo}
    padded = overlap(pixels, depth, "none") if depth else pixels
    options = {"task": task, "halos": halos, "max_memory": max_memory, "chunks": pixels.chunks, "meta": pixels._meta}
    result = dask.array.map_blocks(_restore_chunk, padded, _weights(weight, pixels, depth), surveys, **options)
    return result.rechunk(view.pixels.chunks)


def _halos(task: Task, weight: Tensor | None, pixels: Any) -> list[int]:
    largest, known = 0 if weight is None else float(weight.amax()), task.known()
    assumed = max(largest * (largest <= _LARGEST_UNIT_WEIGHT), _ALLOWED_WEIGHT)
    reach = task.overlap(largest, known.scale) if known and weight is not None else task.overlap(assumed, 1)
    return [
        min(halo, size) * (n > 1) for halo, size, n in zip(reach, pixels.shape[2:], pixels.numblocks[2:], strict=True)
    ]


def _weights(weight: Tensor | None, pixels: Any, depth: dict[int, int]) -> Any:
    """The weight in chunks that go with those of the padded pixels."""
    if weight is None:
        return None
    chunks = [own if size > 1 else (1,) for size, own in zip(weight.shape, pixels.chunks, strict=True)]
    array = dask.array.from_array(weight.numpy(), tuple(chunks))
    return overlap(array, depth, "none") if depth and is_map(weight) else array


def _surveys(task: Task, pixels: Any, automatic: bool) -> Any:
    """Each sample's `Survey`, `(B, 1, 1, ...)`."""
    pieces = pixels.rechunk((1, -1, *map(tuple, survey_cuts(pixels.shape[1:]))))
    objects = {"chunks": (1,) * pixels.ndim, "meta": np.empty((0,) * pixels.ndim, object), "task": task}
    measures = dask.array.map_blocks(_measure, pieces, automatic=automatic, **objects)
    stand_in = np.broadcast_to(np.zeros((), pixels.dtype), (1,) * pixels.ndim)
    together = measures.rechunk((1, *[-1] * (pixels.ndim - 1)))
    return dask.array.map_blocks(_conclude, together, value=stand_in, shape=(1, *pixels.shape[1:]), **objects)


def _measure(values: np.ndarray, task: Task, automatic: bool, block_info: Any = None) -> np.ndarray:
    sample, _, *region = (slice(*span) for span in block_info[0]["array-location"])
    piece = Piece(_view(values).load(), tuple(region), block_info[0]["shape"][2:])
    return _boxed(task.restricted(selection(sample)).measure(piece, automatic), values.ndim)


def _conclude(
    measures: np.ndarray, task: Task, value: np.ndarray, shape: tuple[int, ...], block_info: Any = None
) -> np.ndarray:
    task = task.restricted(selection(slice(*block_info[0]["array-location"][0])))
    return _boxed(task.conclude(list(measures.flat), _view(np.broadcast_to(value, shape)).outline), measures.ndim)


def _restore_chunk(
    padded: np.ndarray,
    weights: np.ndarray | None,
    surveys: np.ndarray | None,
    task: Task,
    halos: list[int],
    max_memory: Memory,
    block_info: Any = None,
) -> np.ndarray:
    view = _view(padded)
    weight = None if weights is None else torch.from_numpy(np.array(weights))
    place = block_info[None]
    # The first chunk along an axis has no halo before it, and `overlap` makes every other one full.
    starts = [halo * (number > 0) for halo, number in zip(halos, place["chunk-location"][2:], strict=True)]
    (first, stop), _, *spans = place["array-location"]
    region = [
        slice(a - halo, a - halo + size) for (a, _), halo, size in zip(spans, starts, padded.shape[2:], strict=True)
    ]
    tiler = Tiler(task.restricted(selection(slice(first, stop), tuple(region))), view, weight, max_memory)
    if not any(halos):
        return tiler.run()
    survey = task.known() if surveys is None else surveys.item()
    assert survey
    _check_halos(task, survey, weight, halos, place["shape"][2:])
    core: Region = tuple(slice(a, a + size) for a, size in zip(starts, place["chunk-shape"][2:], strict=True))
    out = np.empty_like(padded, shape=place["chunk-shape"], subok=False)
    for index, result in tiler.restore_region(0, core, survey):
        out[(*index[:2], *shifted(index[2:], core))] = view.stored(result)
    return out


def _check_halos(task: Task, survey: Survey, weight: Tensor | None, halos: list[int], space: tuple[int, ...]) -> None:
    needed = task.overlap(survey.weight or 0 if weight is None else float(weight.amax()), survey.scale)
    if any(0 < halo < min(reach / 2, size) for halo, reach, size in zip(halos, needed, space, strict=True)):
        message = f"The chunks overlap by too little for this weight. Pass it with data_range={survey.scale:.3g}."
        warnings.warn(message, ConvergenceWarning, stacklevel=1)


def _view(pixels: np.ndarray) -> ImageView:
    return ImageView(pixels, 1, pixels.ndim - 2)


def _boxed(value: object, rank: int) -> np.ndarray:
    box = np.empty((1,) * rank, object)
    box[(0,) * rank] = value
    return box
