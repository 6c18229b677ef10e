"""Matrices as forward models: SciPy's and PyTorch's sparse ones, and the `LinearOperator`s of SciPy and PyLops."""

import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

Map = Callable[[Tensor], Tensor]
#: Takes and returns an array with one vector in each row.
_OnRows = Callable[[np.ndarray], np.ndarray]


def is_matrix(model: object) -> bool:
    """Whether `matrix_maps` takes it. Whoever has one of SciPy's sparse matrices has imported them."""
    if isinstance(model, Tensor):
        return model.layout != torch.strided
    sparse = sys.modules.get("scipy.sparse")
    return (sparse is not None and sparse.issparse(model)) or (hasattr(model, "matvec") and hasattr(model, "shape"))


def matrix_maps(matrix: Any, zeros: Tensor, data_shape: Sequence[int] | None) -> tuple[Map, Map]:
    """The product with `matrix` and its adjoint, between images like `zeros` and data of `data_shape`.

    The columns are one sample's values in C order, or else one channel's. By default the data is flat.
    """
    size, shape = tuple(matrix.shape), tuple(zeros.shape)
    whole, pixels = math.prod(shape[1:]), math.prod(shape[2:])
    if len(size) != 2 or size[1] not in (whole, pixels):
        choices = f"{whole}" if whole == pixels else f"{whole}, or {pixels} to treat each channel alone"
        raise ValueError(
            f"forward is a matrix of shape {size}, but for images of shape {shape} its columns must number {choices}."
        )
    flat = (*shape[: 1 if size[1] == whole else 2], size[0])
    result_shape = flat if data_shape is None else tuple(data_shape)
    if math.prod(result_shape) != math.prod(flat):
        raise ValueError(
            f"forward is a matrix of shape {size}, so it makes {math.prod(flat[1:])} values of each sample, "
            f"but data has shape {result_shape}."
        )
    product, adjoint = _products(matrix, zeros)
    return (
        lambda x: product(x.reshape(-1, size[1])).reshape(result_shape),
        lambda y: adjoint(y.reshape(-1, size[0])).reshape(shape),
    )


class Linear(torch.autograd.Function):
    """`apply(x, function, adjoint)`: a linear function that autograd can't see into, with its adjoint as derivative."""

    @staticmethod
    def forward(x: Tensor, function: Map, adjoint: Map) -> Tensor:
        return function(x.detach())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, Map, Map], output: Tensor) -> None:
        ctx.is_complex, ctx.function, ctx.adjoint = inputs[0].is_complex(), *inputs[1:]

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        pulled = Linear.apply(gradient, ctx.adjoint, ctx.function)
        return pulled if ctx.is_complex else pulled.real, None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return Linear.apply(tangent, ctx.function, ctx.adjoint)


def _products(matrix: Any, zeros: Tensor) -> tuple[Map, Map]:
    """The two maps on tensors with one vector in each row."""
    if isinstance(matrix, Tensor):
        entries = matrix.to_sparse_coo().coalesce()
        if entries.requires_grad or not zeros.is_cpu:
            return _tensor_products(entries, zeros)
        from scipy import sparse  # On the CPU its products are several times faster.

        values = entries.values().cpu().to(_precision(entries, zeros)).resolve_conj().numpy()
        matrix = sparse.coo_array((values, tuple(entries.indices().cpu().numpy())), tuple(matrix.shape))
    arrays = _operator_products(matrix) if hasattr(matrix, "matvec") else _sparse_products(matrix)
    product, adjoint = (_on_tensors(function) for function in arrays)
    return lambda x: Linear.apply(x, product, adjoint), lambda y: Linear.apply(y, adjoint, product)


def _tensor_products(matrix: Tensor, zeros: Tensor) -> tuple[Map, Map]:
    """These stay on the image's device, and gradients reach the matrix's entries."""
    values = matrix.values().to(zeros.device, _precision(matrix, zeros))
    rows, columns = matrix.indices().to(zeros.device)

    def product(x: Tensor, factors: Tensor, sources: Tensor, targets: Tensor, count: int) -> Tensor:
        terms = x[:, sources] * factors
        return terms.new_zeros(len(x), count).index_add(1, targets, terms)

    return (
        lambda x: product(x, values, columns, rows, matrix.shape[0]),
        lambda y: product(y, values.conj(), rows, columns, matrix.shape[1]),
    )


def _sparse_products(matrix: Any) -> tuple[_OnRows, _OnRows]:
    matrix = matrix.tocsr().astype(np.result_type(matrix.dtype, np.float32), copy=False)
    transposed = matrix.T
    return lambda x: (matrix @ x.T).T, lambda y: (transposed @ y.conj().T).T.conj()


def _operator_products(operator: Any) -> tuple[_OnRows, _OnRows]:
    """Many operators assume their own dtype, or overwrite their argument, so they get copies in that precision."""
    own = np.result_type(getattr(operator, "dtype", None) or np.float64, np.float32)

    def on_rows(function: Callable[[np.ndarray], np.ndarray]) -> _OnRows:
        def on_vector(x: np.ndarray) -> np.ndarray:
            if np.iscomplexobj(x) and own.kind != "c":
                return on_vector(x.real) + 1j * on_vector(x.imag)
            return np.array(function(x.astype(own if np.iscomplexobj(x) else np.finfo(own).dtype))).ravel()

        return lambda rows: np.stack([on_vector(x) for x in rows]) if len(rows) else rows

    def adjoint(y: np.ndarray) -> np.ndarray:
        try:
            return operator.rmatvec(y)
        except NotImplementedError as error:
            raise ValueError("forward is a LinearOperator without an adjoint. Give it an rmatvec.") from error

    return on_rows(operator.matvec), on_rows(adjoint)


def _on_tensors(function: _OnRows) -> Map:
    def mapped(x: Tensor) -> Tensor:
        result = torch.from_numpy(np.ascontiguousarray(function(x.numpy(force=True))))
        return result.to(x.device, _precision(result, x))

    return mapped


def _precision(x: Tensor, like: Tensor) -> torch.dtype:
    """The dtype that is real or complex as `x` is, with the precision of `like`."""
    return like.dtype.to_complex() if x.is_complex() else like.dtype.to_real()
