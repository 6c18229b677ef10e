"""Nonlocal and structure-tensor operators, and the norms of their large matrices, as walks over `chunks`.

Nothing here has gradients. The kernels work on raw memory, so each function checks the shapes that it is given.
"""

import functools
import math
import weakref
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ctv_torch.backends.cpu import chunks
from ctv_torch.backends.cpu.chunks import MOST_AXES, Stage, on_tensor
from ctv_torch.backends.cpu.variant import PlanarVariant
from ctv_torch.operators.neighborhoods import Graph, Neighborhood, Window
from ctv_torch.pixelwise.transposes import TRANSPOSES
from ctv_torch.regularizers.penalty import Penalty

#: The planes of scratch memory. See `matrix_stages`.
WEIGHT, STEP, NUMBER, FIRST_MATRIX = range(4)
#: One difference of a window: its plane for the first channel, the flat offsets of its ends, and the range of pixels
#: along each axis for which both exist.
DIFFERENCE = chunks.record(
    "plane near far " + " ".join(f"start_{axis} stop_{axis}" for axis in range(MOST_AXES)), "factor"
)


class Recycler:
    """Hands out the memory of its dead tensors again. Fresh pages for a dual variable cost as much as an iteration."""

    def __init__(self) -> None:
        self._free: list[np.ndarray] = []

    def empty(self, shape: Sequence[int], like: Tensor) -> Tensor:
        """An uninitialised tensor with the dtype of `like`."""
        size = math.prod(shape) * like.element_size()
        memory = self._free.pop() if self._free else None
        memory = memory if memory is not None and len(memory) == size else chunks.aligned_bytes(size)
        view = memory.view(f"f{like.element_size()}").reshape(shape)  # The tensor's storage keeps this alive.
        weakref.finalize(view, _release, weakref.ref(self), memory)
        return torch.from_numpy(view)


def _release(owner: "weakref.ref[Recycler]", memory: np.ndarray) -> None:
    if (recycler := owner()) is not None:
        recycler._free[:] = [memory]


def apply(neighborhood: Neighborhood, image: Tensor, memory: Recycler) -> Tensor:
    """The Jacobians of `(B, C, *space)`, without any colour matrix."""
    image = _dense(image)
    matrix, (add, _) = neighborhood.matrix_shape(image.shape[1]), _operator(neighborhood, "add", image)
    result, size = memory.empty((len(image), *matrix, *image.shape[2:]), image), math.prod(matrix)
    stages = [_numbers(image.new_ones(1), STEP, image), _numbers(image.new_zeros(1), FIRST_MATRIX, image, size), add]
    chunks.walk([*stages, _copy("store", result)], image, image.shape[2:], FIRST_MATRIX + size)
    return result


def adjoint(neighborhood: Neighborhood, jacobians: Tensor) -> Tensor:
    """The adjoint of `apply`."""
    jacobians, copies = _dense(jacobians), neighborhood.matrix_shape(1)[0]
    result = jacobians.new_zeros(len(jacobians), jacobians.shape[1] // copies, *jacobians.shape[3:])
    _check_fit(neighborhood, result, jacobians)
    spread, reach = _operator(neighborhood, "spread", result)
    chunks.walk([_copy("load", jacobians), spread], result, result.shape[2:], _planes(jacobians), reach)
    return result


def ascend(
    neighborhood: Neighborhood, penalty: Penalty, dual: Tensor, image: Tensor, step: Tensor, memory: Recycler
) -> tuple[Tensor, Tensor]:
    """The prox of the conjugate at `dual + step · apply(image)`, and the `adjoint` of that, in one pass."""
    dual, image = _dense(dual, image), _dense(image)
    _check_fit(neighborhood, image, dual)
    result, transposed = memory.empty(dual.shape, dual), torch.zeros_like(image)
    (add, _), (spread, reach) = _operator(neighborhood, "add", image), _operator(neighborhood, "spread", transposed)
    stages = [_numbers(step.flatten(), STEP, dual), _weight(penalty.weight, dual), _copy("load", dual), add]
    stages += [_formula("project", penalty, dual), _copy("store", result), spread]
    chunks.walk(stages, image, image.shape[2:], _planes(dual), reach)
    return result, transposed


def project(penalty: Penalty, point: Tensor, memory: Recycler) -> Tensor:
    """The projection of `(B, C, D, *space)` onto the dual ball of a penalty that is a weighted norm."""
    point = _dense(point)
    result = memory.empty(point.shape, point)
    stages = [_weight(penalty.weight, point), _copy("load", point), _formula("project", penalty, point)]
    chunks.walk([*stages, _copy("store", result)], point, point.shape[3:], _planes(point))
    return result


def reverse_project(penalty: Penalty, point: Tensor, gradient: Tensor, memory: Recycler) -> tuple[Tensor, Tensor]:
    """Pull `gradient` back through `project`: to the point, and to each pixel's weight `(B, 1, *space)`."""
    by_point = memory.empty(point.shape, point)
    return by_point, _of_pair("reverse_project", penalty, point, gradient, _copy("store", by_point))


def gaps(penalty: Penalty, argument: Tensor, dual: Tensor) -> Tensor:
    """Each pixel's Fenchel–Young gap, `(B, 1, *space)`."""
    return _of_pair("measure_gap", penalty, argument, dual)


def _of_pair(formula: str, penalty: Penalty, first: Tensor, second: Tensor, *closing: Stage) -> Tensor:
    first, second = _dense(first), _dense(second.expand_as(first), first)
    numbers, size = first.new_empty(len(first), 1, *first.shape[3:]), first.shape[1:3].numel()
    stages = [_weight(penalty.weight, first), _copy("load", first), _copy("load", second, FIRST_MATRIX + size)]
    stages += [_formula(formula, penalty, first), on_tensor("chunk_stages.store", numbers, NUMBER, 1), *closing]
    chunks.walk(stages, first, first.shape[3:], FIRST_MATRIX + 2 * size)
    return numbers


def _dense(x: Tensor, like: Tensor | None = None) -> Tensor:
    x = x.detach().to(x.dtype if like is None else like.dtype)
    if not x.is_cpu or x.dtype not in (torch.float32, torch.float64):
        raise ValueError(f"The fused kernels can't take {x.dtype} on {x.device}.")
    return x.resolve_neg().contiguous()


def _check_fit(neighborhood: Neighborhood, image: Tensor, jacobians: Tensor) -> None:
    if jacobians.shape != (len(image), *neighborhood.matrix_shape(image.shape[1]), *image.shape[2:]):
        raise ValueError(f"Jacobians of shape {tuple(jacobians.shape)} don't fit the operator.")


def _planes(jacobians: Tensor) -> int:
    return FIRST_MATRIX + jacobians.shape[1:3].numel()


def _copy(direction: str, jacobians: Tensor, plane: int = FIRST_MATRIX) -> Stage:
    return on_tensor(f"chunk_stages.{direction}", jacobians, plane, jacobians.shape[1:3].numel())


def _numbers(numbers: Tensor, plane: int, like: Tensor, planes: int = 1) -> Stage:
    """Fill planes with one number for all samples, or for each."""
    return on_tensor("chunk_stages.fill", _dense(numbers.expand(len(like)), like), plane, planes)


def _weight(weight: Tensor, jacobians: Tensor) -> Stage:
    if weight.shape[1:].numel() == 1:
        return _numbers(weight.flatten(), WEIGHT, jacobians)
    weight = weight.expand(1 if len(weight) == 1 else len(jacobians), 1, *jacobians.shape[3:])
    return on_tensor("chunk_stages.load", _dense(weight, jacobians), WEIGHT, 1)


def _formula(name: str, penalty: Penalty, jacobians: Tensor) -> Stage:
    """The code is written out for each column and loops over the rows, so a wide matrix is transposed."""
    (rows, columns), norm = jacobians.shape[1:3], penalty.norm._formulas
    assert norm is not None
    strides = {"rows": columns, "columns": 1}
    if rows < columns:
        rows, columns, norm, strides = columns, rows, TRANSPOSES[norm], {"rows": 1, "columns": columns}
    variant = PlanarVariant(
        norm=norm,
        function=penalty.function,
        channels=int(rows == 1),
        entries=columns,
        weight_map=True,
        itemsize=jacobians.element_size(),
        lanes=0,
        complex=False,
    )
    members = {"entries": rows, "planes": rows * columns, "parameter": penalty.parameter, **strides}
    return Stage(f"matrix_stages.{name}", members, (variant,))


def _operator(neighborhood: Neighborhood, verb: str, image: Tensor) -> tuple[Stage, int]:
    """The stage of `neighbor_stages`, and how far apart the flat positions that it touches may be."""
    space = tuple(image.shape[2:])
    if isinstance(neighborhood, Graph):
        weights, neighbors = _dense(neighborhood.weights.cpu(), image), neighborhood.neighbors.cpu().contiguous()
        if weights.shape[2:] != space or len(weights) not in (1, len(image)) or neighbors.shape != weights.shape:
            raise ValueError(f"A graph of shape {tuple(weights.shape)} doesn't fit {tuple(image.shape)}.")
        name, reach = "graph", neighborhood.radius * (space[-1] + 1)
        members = {"table": neighbors, "weights": weights, "entries": weights.shape[1]}
        members["table_stride"] = weights.shape[1:].numel() * (len(weights) > 1)
    else:
        table = _differences(neighborhood._replace(color=None), image.shape[1], space)
        name, reach = "window", int(max(abs(table["near"]).max(initial=0), abs(table["far"]).max(initial=0)))
        members = {"table": table, "entries": len(table), "columns": len(space)}
    return on_tensor(f"neighbor_stages.{verb}_{name}", image, FIRST_MATRIX, image.shape[1], step=STEP, **members), reach


@functools.lru_cache(maxsize=16)
def _differences(window: Window, channels: int, space: tuple[int, ...]) -> np.ndarray:
    strides, rows = [math.prod(space[axis + 1 :]) for axis in range(len(space))], []
    for number, (offset, scale) in enumerate(zip(window.offsets, window.scales, strict=True)):
        near = sum(shift * stride for shift, stride in zip(offset, strides, strict=True))
        for axis, distance in enumerate(window.spacing):
            ranges = [(0, 1)] * (MOST_AXES - len(space))
            ranges += [(-shift, space[k] - shift - (k == axis)) for k, shift in enumerate(offset)]
            if distance < math.inf:
                plane = number * channels * len(space) + axis
                rows.append((plane, near, near + strides[axis], *sum(ranges, ()), scale / distance))
    return np.array(rows, DIFFERENCE)
