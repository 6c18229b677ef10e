"""From a user's field to a `FieldProblem`, and back."""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from ctv_torch.inputs.checks import check_choice, check_finite, check_number, extremes
from ctv_torch.inputs.images import UserImage
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.inputs.weights import Weight, batch_weight, check_weight_values
from ctv_torch.manifolds.graphs import Graph, Grid
from ctv_torch.manifolds.methods import METHODS, FieldProblem
from ctv_torch.manifolds.spaces import LevelSet, Sphere, dot
from ctv_torch.pixelwise.safe import length, quotient
from ctv_torch.solvers.driver import ConvergenceWarning, warn_unconverged
from ctv_torch.solvers.plan import MAX_ITER, Options

FieldT = TypeVar("FieldT", Tensor, np.ndarray)

#: A line is the circle of its doubled angle, on which distances are twice as long.
_WINDINGS = {"circle": 1, "line": 2}
_CHECK_EVERY = 5


@runs_eagerly
def denoise(
    field: FieldT,
    manifold: str | LevelSet,
    weight: Weight | None = None,
    *,
    sigma: float | None = None,
    energy: str = "tv",
    method: str = "auto",
    edges: Tensor | np.ndarray | None = None,
    spatial_dims: int = 2,
    channel_axis: ChannelAxis = "auto",
    tol: float = 1e-3,
    max_iter: int = MAX_ITER,
) -> FieldT:
    """Minimise `weight · Σ e + ½ Σ d²(u, field)` on the manifold, where `e² = Σ_neighbours d²(u, neighbour)`.

    The distance d is the chord, and `|sin(θ₁ − θ₂)|` for lines. The problem isn't convex, so the result is the local
    minimum that the data leads to. It has the type, shape and dtype of `field`, and gradients follow the iterations.

    Args:
        field: Angles in radians, `(H, W)` or `(B, H, W)`, or vectors that are laid out as for `ctv.denoise`:
            `(C, H, W)` as a tensor and `(H, W, C)` in NumPy. A graph has one axis of N nodes in place of `H, W`.
        manifold: "circle" (angles, returned within ±π), "line" (angles modulo π, returned within ±π/2), "sphere" (unit
            vectors, or zero for a missing value), or a `LevelSet`.
        weight: Larger is smoother: a number, one value per sample, or a map. It is 1/λ of Chan and Shen.
        sigma: In place of `weight`: the noise's RMS distance d. The result is then that far from `field`.
        energy: "tv" keeps edges. "l2" has `½ e²` for e, and blurs them.
        method: "gauss-seidel", "fixed-point", "geodesic" (not on a level set), "linearized" (for angles),
            "primal-dual", or "auto" for the fastest.
        edges: A graph in place of the grid: the indices `(2, E)` of the nodes that each edge joins, listed once.
        tol: An estimate of the RMS distance from the minimum: in radians, or for a level set as a fraction of the
            field's range. Zero runs exactly `max_iter` iterations.

    The other arguments are those of `ctv.denoise`.
    """
    options, total_variation = Options(tol=tol, max_iter=max_iter), check_choice("energy", energy, ("tv", "l2")) == "tv"
    name = "" if isinstance(manifold, LevelSet) else check_choice("manifold", manifold, (*_WINDINGS, "sphere"))
    winding, method = _WINDINGS.get(name, 0), _check_method(method, name)
    if (weight is None) == (sigma is None):
        raise ValueError("Pass either weight or the noise level sigma.")
    if not (torch.is_floating_point(field) if isinstance(field, Tensor) else np.asarray(field).dtype.kind == "f"):
        raise TypeError("field must be a tensor or NumPy array of real floats.")
    given = UserImage(field, None if winding else channel_axis, spatial_dims if edges is None else 1)
    check_finite("field", given.batch)
    data = given.batch.contiguous()
    data = torch.cat([(winding * data).cos(), (winding * data).sin()], 1) if winding else _unit(data) if name else data
    space, stretch = data.shape[2:], max(winding, 1)
    domain = Grid(space, data.device) if edges is None else Graph(edges, space[0], data.device)
    weights = batch_weight(given.weight(1.0 if weight is None else weight), data, space)
    check_weight_values(weights)
    weights = (weights * (stretch if total_variation else 1)).expand(len(data), 1, *space)

    results = []
    for sample, strength, low, high in zip(data, weights, *extremes(data), strict=True):
        scale = stretch if name else float(high - low) or 1.0
        surface = manifold if isinstance(manifold, LevelSet) else Sphere()
        problem = FieldProblem(sample, strength, total_variation, surface, domain, scale * min(tol or 1e-3, 1e-2))
        solve = functools.partial(_iterate, problem, method, options, scale)
        results.append(solve(1 if sigma is None else _meeting(solve, sample, stretch * check_number("sigma", sigma))))
    result = torch.stack(results)
    return given.restore(torch.atan2(result[:, 1:], result[:, :1]) / winding if winding else result)


def _check_method(method: str, manifold: str) -> str:
    barred = ("linearized",) * (manifold not in _WINDINGS) + ("geodesic",) * (not manifold)
    if check_choice("method", method, ("auto", *METHODS)) in barred:
        choices = ", ".join(repr(name) for name in ("auto", *METHODS) if name not in barred)
        raise ValueError(f"method={method!r} doesn't apply to a {manifold or 'level set'}. Pass one of {choices}.")
    return "primal-dual" if method == "auto" else method


def _unit(vectors: Tensor) -> Tensor:
    size = length(vectors, 1)
    if len(wrong := size.detach()[(size > 0) & ((size - 1).abs() > 0.1)]):
        raise ValueError(
            f"field must hold unit vectors, but one has length {float(wrong[0]):.3g}. "
            "Divide each by its length, and check channel_axis."
        )
    return quotient(vectors, size)


def _iterate(problem: FieldProblem, method: str, options: Options, scale: float, factor: float) -> Tensor:
    """Solve with the weight times `factor`."""
    problem, settled = problem._replace(weight=factor * problem.weight), problem.manifold._settle(problem.data)
    # A missing value starts at zero, which favours no direction, unless the method can only turn it.
    x = problem.data if isinstance(problem.manifold, Sphere) and method != "geodesic" else settled
    # Around a vortex, a few values can creep from one near-minimum to the next for ever. That isn't waited for.
    horizon = 30 if method in ("primal-dual", "linearized") else 1000
    left, iterates = math.inf, METHODS[method](problem, x)
    for k in range(1, options.max_iter + 1):
        previous, x = x, next(iterates)
        if options.tol and k % _CHECK_EVERY == 0:
            # What is left of a path whose steps shrink like a power of k is a multiple of k times the last step.
            step = (x - previous).detach()
            moved = max(float(dot(step, step).mean()) ** 0.5 / scale - torch.finfo(x.dtype).eps, 0)
            if (left := min(k / 2 + _CHECK_EVERY, horizon) * moved) <= options.tol:
                break
    else:
        warn_unconverged(options, left)
    return problem.manifold._settle(x)


def _meeting(solve: Callable[[float], Tensor], data: Tensor, sigma: float) -> float:
    """The weight at which the result's RMS distance from the data is `sigma`. That distance grows with the weight."""
    known: Any = dot(data, data)[0] > 0 if (dot(data, data) > 0).any() else ...
    distances: dict[float, float] = {}

    def excess(weight: float) -> float:
        if weight not in distances:
            with torch.no_grad():
                residual = solve(weight) - data
            distances[weight] = float(dot(residual, residual)[0][known].mean().sqrt())
        return distances[weight] - sigma

    low, high = 0.0, sigma / 2
    while sigma and excess(high) < 0:
        if high > 30 * sigma or (low and excess(high) - excess(low) < 1e-4 * sigma):
            message = (
                f"sigma is more than the field varies, so the result is only {excess(high) / sigma + 1:.0%} as far."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=4)
            return high
        low, high = high, 2 * high
    return optimize.brentq(excess, low, high, rtol=1e-2) if sigma and excess(low) < 0 else low
