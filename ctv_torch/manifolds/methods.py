"""Iterations that lower `Σ weight · e + ½ Σ ‖x − data‖²` on a manifold, where `e² = Σ_neighbours ‖x − neighbour‖²`.

Each method yields its iterates for one sample `(C, *nodes)`. The paper's four freeze `1/e` during a step, which bounds
the energy from above by a quadratic. They need e smoothed, and the smoothing shrinks as they go.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ctv_torch.manifolds.graphs import Domain
from ctv_torch.manifolds.spaces import LevelSet, Sphere, dot
from ctv_torch.pixelwise.safe import quotient, root

_CONJUGATE_GRADIENT_STEPS = 12


class FieldProblem(NamedTuple):
    """One sample's problem. `weight` is `(1, *nodes)`, and without `total_variation` the energy has `½ e²` for e."""

    data: Tensor
    weight: Tensor
    total_variation: bool
    manifold: Sphere | LevelSet
    domain: Domain
    #: The smoothing that the paper's methods end with.
    least_smoothing: float

    def smoothing(self, progress: float) -> float:
        """A pointwise iteration takes about `weight / smoothing` steps to settle, so this shrinks no faster."""
        return max(4 * float(self.weight.detach().mean()) / (progress + 20), self.least_smoothing)

    def conductances(self, x: Tensor, smoothing: float) -> list[Tensor]:
        """The weight of each edge in the quadratic at `x`."""
        share = self.weight
        if self.total_variation:
            squares = [dot(difference, difference) for difference in self.domain.differences(x)]
            share = share * (self.domain.collect(squares, squares) + smoothing**2).rsqrt()
        return [tail + head for tail, head in self.domain.ends(share)]

    def force(self, x: Tensor, conductances: list[Tensor]) -> tuple[Tensor, Tensor]:
        """Minus the energy's gradient in the surrounding space, and the sum of each node's conductances."""
        flux = [c * difference for c, difference in zip(conductances, self.domain.differences(x), strict=True)]
        return self.data - x - self.domain.balance(flux), self.domain.collect(conductances, conductances)


def fixed_point(problem: FieldProblem, x: Tensor) -> Iterator[Tensor]:
    """The low-pass filter (4.4). Each node also keeps a share of itself, without which neighbours can swap for ever."""
    for k in itertools.count():
        force, stiffness = problem.force(x, problem.conductances(x, problem.smoothing(k / 4)))
        yield (x := problem.manifold._move(x, x + force / (1 + 2 * stiffness)))


def geodesic(problem: FieldProblem, x: Tensor) -> Iterator[Tensor]:
    """Geodesic marching (4.3) on a sphere, with each node's longest safe time step."""
    for k in itertools.count():
        force, stiffness = problem.force(x, problem.conductances(x, problem.smoothing(k / 4)))
        step = (force - dot(force, x) * x) / (1 + 2 * stiffness)
        angle = root(dot(step, step))
        yield (x := problem.manifold._move(x, angle.cos() * x + (angle / math.pi).sinc() * step))


def gauss_seidel(problem: FieldProblem, x: Tensor) -> Iterator[Tensor]:
    """Each node moves to its best place given its neighbours. Nodes of one colour share no edge, and move at once."""
    for k in itertools.count():
        conductances = problem.conductances(x, problem.smoothing(k))
        for color in problem.domain.colors:
            force, stiffness = problem.force(x, conductances)
            x = torch.where(color, problem.manifold._move(x, x + force / (1 + stiffness)), x)
        yield x


def linearized(problem: FieldProblem, x: Tensor) -> Iterator[Tensor]:
    """On the circle, `sin δ = δ · sinc δ` with the sinc frozen gives a linear system for the change of the angles."""
    domain = problem.domain

    def sinc(a: Tensor, b: Tensor) -> Tensor:
        return (_turn(a, b) / math.pi).sinc().clamp_min(1e-3)

    for k in itertools.count():
        conductances = problem.conductances(x, problem.smoothing(k * k))
        tangent, own = torch.stack([-x[1], x[0]]), sinc(x, problem.data)
        springs = [c * sinc(*ends) for c, ends in zip(conductances, domain.ends(x), strict=True)]

        def system(angles: Tensor, own: Tensor = own, springs: list[Tensor] = springs) -> Tensor:
            return own * angles + domain.balance(
                [s * d for s, d in zip(springs, domain.differences(angles), strict=True)]
            )

        torque = dot(problem.force(x, conductances)[0], tangent)
        turn = _conjugate_gradient(system, torque, own + domain.collect(springs, springs))
        yield (x := problem.manifold._move(x, turn.cos() * x + turn.sin() * tangent))


def primal_dual(problem: FieldProblem, x: Tensor) -> Iterator[Tensor]:
    """Accelerated PDHG with a projection onto the manifold. It needs no smoothing, and far fewer iterations.

    Each edge has a dual variable at both ends, and the dual ball is over all those that meet at a node.
    """
    domain, ahead = problem.domain, x
    # The steps stop shrinking, since the energy is barely convex where the manifold curves away from the data. By then
    # they are too short for the neighbours' pull to carry a value through the centre, which would never settle.
    weight = float(problem.weight.detach().amax())
    fastest = 1 + weight * (max(80, 4 * domain.degree) if problem.total_variation else 2 * domain.degree)
    tails = heads = [torch.zeros_like(difference) for difference in domain.differences(x)]
    for k in itertools.count():
        pace = min(1 + 0.35 * k, fastest)
        dual_step, slopes = 1.7 * pace / (4 * domain.degree), domain.differences(ahead)
        tails, heads = (
            [p.add(slope, alpha=dual_step) for p, slope in zip(side, slopes, strict=True)] for side in (tails, heads)
        )
        if problem.total_variation:
            square = domain.collect([dot(p, p) for p in tails], [dot(p, p) for p in heads])
            factor = problem.weight * square.maximum(problem.weight.square()).clamp_min(1e-30).rsqrt()
        else:
            factor = problem.weight / (problem.weight + dual_step)
        ends = domain.ends(factor)
        tails, heads = (
            [p * pair[end] for p, pair in zip(side, ends, strict=True)] for end, side in enumerate((tails, heads))
        )
        target = problem.data - domain.balance([a + b for a, b in zip(tails, heads, strict=True)])
        previous, x = x, problem.manifold._move(x, x.lerp(target, 1 / (1 + pace)))
        ahead = previous.lerp(x, 1.55)
        yield x


def _turn(a: Tensor, b: Tensor) -> Tensor:
    """The angle from one plane vector to another, within ±π."""
    return torch.atan2(a[:1] * b[1:] - a[1:] * b[:1], dot(a, b))


def _conjugate_gradient(system: Callable[[Tensor], Tensor], right: Tensor, diagonal: Tensor) -> Tensor:
    """Some steps towards the solution. Each lowers the quadratic, and so the energy."""
    solution, direction = torch.zeros_like(right), right / diagonal
    size = (right * direction).sum()
    for _ in range(_CONJUGATE_GRADIENT_STEPS):
        image = system(direction)
        step = quotient(size, (direction * image).sum(), size > 1e-20)
        solution, right = solution + step * direction, right - step * image
        previous, size = size, (right.square() / diagonal).sum()
        direction = right / diagonal + quotient(size, previous, previous > 1e-20) * direction
    return solution


METHODS = {
    "primal-dual": primal_dual,
    "gauss-seidel": gauss_seidel,
    "linearized": linearized,
    "geodesic": geodesic,
    "fixed-point": fixed_point,
}
