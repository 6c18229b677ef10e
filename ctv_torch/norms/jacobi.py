"""The right singular vectors of many small matrices."""

import itertools

import torch
from torch import Tensor

_SWEEPS = 4


def right_singular_vectors(matrices: Tensor) -> Tensor:
    """`V` of the SVD, with its columns in any order: `(..., M, N) -> (..., N, N)` for M ≥ N, without gradients.

    LAPACK takes microseconds for each matrix. For three columns, Jacobi's rotations on whole planes of entries are
    many times faster. They work on `AᵀA`, which halves the digits, so they are for float32 and run in float64.
    """
    size = matrices.shape[-1]
    if size > 3 or matrices.dtype != torch.float32 or matrices.device.type == "mps":
        return torch.linalg.svd(matrices, full_matrices=False).Vh.mT
    columns = matrices.movedim((-1, -2), (0, 1)).double().unbind()
    gram = {(i, j): (columns[i] * columns[j]).sum(0) for i in range(size) for j in range(i, size)}
    identity = torch.eye(size, device=matrices.device).reshape(size, size, *[1] * (matrices.ndim - 2))
    basis = list(identity.expand(size, size, *matrices.shape[:-2]).double().unbind())
    for _, (i, j) in itertools.product(range(_SWEEPS), itertools.combinations(range(size), 2)):
        half, off = (gram[j, j] - gram[i, i]) / 2, gram[i, j]
        tangent = off / (half + (half * half + off * off + 1e-300).sqrt().copysign(half))
        cosine = (1 + tangent * tangent).rsqrt()
        sine = cosine * tangent
        gram[i, i], gram[j, j], gram[i, j] = (
            gram[i, i] - tangent * off,
            gram[j, j] + tangent * off,
            torch.zeros_like(off),
        )
        for k in set(range(size)) - {i, j}:
            left, right = (min(k, i), max(k, i)), (min(k, j), max(k, j))
            gram[left], gram[right] = cosine * gram[left] - sine * gram[right], sine * gram[left] + cosine * gram[right]
        basis[i], basis[j] = cosine * basis[i] - sine * basis[j], sine * basis[i] + cosine * basis[j]
    return torch.stack(basis).float().movedim((0, 1), (-1, -2))
