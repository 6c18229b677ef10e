"""Explicit time steps of a flow."""

import functools
from collections.abc import Callable

import torch
from torch import Tensor

from ctv_torch.flows import velocities
from ctv_torch.flows.geometry import Geometry
from ctv_torch.inputs.checks import check_choice, check_count, check_number, extremes
from ctv_torch.inputs.images import ImageT, real_image
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.inputs.modes import runs_eagerly
from ctv_torch.inputs.noise import noise_levels
from ctv_torch.pixelwise.safe import length, quotient

#: Each flow's default threshold, in units of the noise.
_THRESHOLDS = {
    "tschumperle-deriche": 0.5,
    "sapiro-ringach": 1.6,
    "blomgren-chan": 0.7,
    "beltrami": 1.6,
    "phi": 1.0,
    "shock": 1.5,
}
_PHI_THRESHOLDS = {"total-variation": 0.8, "perona-malik": 2.0, "geman-mcclure": 2.1, "green": 0.7, "hebert-leahy": 1.5}
#: An image without noise is treated as if it had this much, relative to its range.
_LEAST_NOISE = 0.01


@runs_eagerly
def evolve(
    image: ImageT,
    model: str = "tschumperle-deriche",
    *,
    steps: int = 10,
    time_step: float | None = None,
    threshold: float | None = None,
    phi: str = "hebert-leahy",
    attachment: float = 0.0,
    shock: float = 0.0,
    preserve_norm: bool = False,
    channel_axis: ChannelAxis = "auto",
) -> ImageT:
    """Follow `∂u/∂t = diffusion(u) + shock · shock_filter(u) + attachment · (image − u)`, from `u = image`.

    `image` is 2-D and laid out as for `ctv.denoise`, and the result has its type, shape and dtype.

    Args:
        model: The diffusion: "tschumperle-deriche", "sapiro-ringach", "blomgren-chan", "beltrami" or "phi". With
            "shock" there is none, and the shock filter's strength is one unless `shock` says otherwise.
        steps: How many time steps are taken. More are smoother.
        time_step: By default, 0.8 of the largest that is stable.
        threshold: The change per pixel from which something counts as an edge. By default, it follows each sample's
            noise, so the flow is the same at any intensity scale.
        phi: The function of "phi": "total-variation", "perona-malik", "geman-mcclure", "green" or "hebert-leahy".
        attachment: How strongly the image pulls back, which gives the flow a steady state near it.
        shock: The strength of the shock filter, which sharpens edges.
        preserve_norm: Whether each pixel keeps its length: its brightness, or the unit length of a direction.
    """
    given, steps = real_image(image, channel_axis), check_count("steps", steps)
    diffusion = _diffusion(check_choice("model", model, _THRESHOLDS), check_choice("phi", phi, velocities.PHI))
    attachment, shock = check_number("attachment", attachment), check_number("shock", shock) or float(model == "shock")
    limit = 1 / (4 * (diffusion is not None) + 2 * shock + attachment)
    time_step = 0.8 * limit if time_step is None else check_number("time_step", time_step, positive=True)
    if time_step > limit:
        raise ValueError(
            f"time_step={time_step:g} is unstable: it must be at most {limit:.3g}. Take more steps instead."
        )
    if threshold is None:
        unit = (_PHI_THRESHOLDS[phi] if model == "phi" else _THRESHOLDS[model]) * _noise(given.batch)
    else:
        unit = given.batch.new_tensor(check_number("threshold", threshold, positive=True))
    current = start = given.batch.contiguous() / unit
    size = length(start, 1)
    for _ in range(steps):
        geometry = Geometry(current)
        velocity = diffusion(geometry) if diffusion else torch.zeros_like(current)
        velocity = velocity + shock * velocities.shock(geometry) if shock else velocity
        velocity = velocity + attachment * (start - current) if attachment else velocity
        if preserve_norm:
            velocity = velocity - quotient((velocity * current).sum(1, keepdim=True), size.square()) * current
        current = current.add(velocity, alpha=time_step)
        # A step along the tangent leaves the sphere by its square.
        current = current * quotient(size, length(current, 1)) if preserve_norm else current
    return given.restore(given.batch + unit * (current - start))


def _diffusion(model: str, phi: str) -> Callable[[Geometry], Tensor] | None:
    if model == "phi":
        return functools.partial(velocities.phi_diffusion, phi=phi)
    return None if model == "shock" else getattr(velocities, model.replace("-", "_"))


def _noise(batch: Tensor) -> Tensor:
    """Each sample's noise level, `(B, 1, 1, 1)`, which is positive. It is a constant to autograd."""
    low, high = extremes(batch)
    level = noise_levels(batch).maximum(_LEAST_NOISE * (high - low))
    return level.masked_fill(level == 0, 1).reshape(-1, 1, 1, 1)
