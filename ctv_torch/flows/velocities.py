"""The right-hand sides of the flows, for an image in units of the threshold. None diffuses faster than heat."""

from collections.abc import Callable

import torch
from torch import Tensor

from ctv_torch.flows.geometry import Geometry
from ctv_torch.operators.grid import divergence, gradient
from ctv_torch.pixelwise.safe import length, quotient, root


def _green(square: Tensor) -> tuple[Tensor, Tensor]:
    s = square.clamp_min(1e-8).sqrt()
    return s.tanh() / s, 1 - s.tanh().square()


#: From `s²` to `Φ′(s)/s` and `Φ″(s)`. For total variation the first is capped at one, as it is unbounded.
PHI: dict[str, Callable[[Tensor], tuple[Tensor, Tensor]]] = {
    "total-variation": lambda square: (square.clamp_min(1).rsqrt(), torch.zeros_like(square)),
    "perona-malik": lambda square: ((-square).exp(), (1 - 2 * square) * (-square).exp()),
    "geman-mcclure": lambda square: ((1 + square) ** -2, (1 - 3 * square) * (1 + square) ** -3),
    "green": _green,
    "hebert-leahy": lambda square: (1 / (1 + square), (1 - square) * (1 + square) ** -2),
}


def tschumperle_deriche(geometry: Geometry, threshold: float = 1.0) -> Tensor:
    """Always along the edge, and across it only where the image is flat."""
    return geometry.second(_flatness(geometry, threshold), 1)


def sapiro_ringach(geometry: Geometry) -> Tensor:
    """Only along the edge, and less the stronger it is."""
    return geometry.second(0, 1 / (1 + geometry.difference))


def phi_diffusion(geometry: Geometry, phi: str) -> Tensor:
    """Equation (4). Where `Φ″` is negative the flow would run backwards."""
    along, across = PHI[phi](geometry.larger)
    return geometry.second(across.clamp_min(0), along)


def blomgren_chan(geometry: Geometry) -> Tensor:
    """Each channel's own total variation flow, at a rate in proportion to its total variation."""
    slope = gradient(geometry.image)
    size = length(slope, 2)
    totals = size.sum((2, 3, 4))[..., None, None]
    return quotient(totals, length(totals, 1)) * divergence(slope / size.clamp_min(1))


def beltrami(geometry: Geometry) -> Tensor:
    """`div(√det G · G⁻¹ ∇u) / √det G`, where `G = I + ∇uᵀ∇u` is the metric of the image's graph."""
    down, right = gradient(geometry.image).unbind(2)
    yy, xy, xx = ((a * b).sum(1, keepdim=True) for a, b in ((down, down), (down, right), (right, right)))
    area = (1 + yy + xx + (yy * xx - xy.square()).clamp_min(0)).sqrt()
    flux = torch.stack([(1 + xx) * down - xy * right, (1 + yy) * right - xy * down], 2) / area.unsqueeze(2)
    # The flux comes from three pixels. Dividing by the largest of their areas keeps the step stable beside an edge.
    wide = torch.nn.functional.pad(area, (1, 0, 1, 0))
    return divergence(flux) / area.maximum(wide[..., 1:, :-1]).maximum(wide[..., :-1, 1:])


def shock(geometry: Geometry) -> Tensor:
    """Equation (6). The slopes are the minmod of the one-sided ones, so no value passes its neighbours'."""
    image = geometry.image
    down, right = (_minmod(geometry.at(y, x) - image, image - geometry.at(-y, -x)) for y, x in ((1, 0), (0, 1)))
    cosine, sine = geometry.cosine, geometry.sine
    across = root(((1 + cosine) * down.square() + (1 - cosine) * right.square()) / 2 + sine * down * right)
    return (_flatness(geometry) - 1) * geometry.second(1, 0).sign() * across


def _flatness(geometry: Geometry, threshold: float = 1.0) -> Tensor:
    return (-geometry.larger / (2 * threshold**2)).exp()


def _minmod(a: Tensor, b: Tensor) -> Tensor:
    return a.minimum(b).clamp_min(0) + a.maximum(b).clamp_max(0)
