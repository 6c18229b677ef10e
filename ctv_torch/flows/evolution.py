"""Explicit time steps of a flow."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.flows import velocities
from ctv_torch.flows.geometry import FineGeometry, Geometry
from ctv_torch.flows.stopping import best_steps
from ctv_torch.inputs.checks import check_choice, check_count, check_number
from ctv_torch.inputs.images import ImageT, real_image
from ctv_torch.inputs.layouts import ChannelAxis
from ctv_torch.inputs.modes import reads_values, runs_eagerly
from ctv_torch.noise.excerpt import Excerpt, excerpt_indices, excerpt_of
from ctv_torch.noise.fit import fit
from ctv_torch.noise.risk import Probe
from ctv_torch.pixelwise.safe import length, quotient

#: Each flow's default threshold, in units of the noise.
_THRESHOLDS = {
    "tschumperle-deriche": 0.8,
    "sapiro-ringach": 1.6,
    "blomgren-chan": 0.7,
    "beltrami": 1.6,
    "phi": 1.0,
    "shock": 1.5,
}
_PHI_THRESHOLDS = {"total-variation": 0.8, "perona-malik": 2.0, "geman-mcclure": 2.1, "green": 0.7, "hebert-leahy": 1.5}
#: An image without noise is treated as if it had this much, relative to its range.
_LEAST_NOISE = 0.01
#: By default, this many steps share the best stopping time.
_USUAL_STEPS = 10
#: The stopping time is found on this many pixels.
_TRIAL_PIXELS = 1 << 16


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
        time_step: By default, the first 10 steps end where each sample's estimated error is least, so they leave an
            image without noise alone. They are taken in stable parts. Later steps, and all with a shock filter, a
            `threshold` or `preserve_norm`, are 0.8 of the largest that is stable.
        threshold: The change per pixel from which something counts as an edge. By default, it follows each sample's
            noise, so the flow is the same at any intensity scale. In "tschumperle-deriche" it also falls as the
            noise is removed.
        phi: The function of "phi": "total-variation", "perona-malik", "geman-mcclure", "green" or "hebert-leahy".
        attachment: How strongly the image pulls back, which gives the flow a steady state near it.
        shock: The strength of the shock filter, which sharpens edges.
        preserve_norm: Whether each pixel keeps its length: its brightness, or the unit length of a direction.
    """
    given = real_image(image, channel_axis)
    model, phi = check_choice("model", model, _THRESHOLDS), check_choice("phi", phi, velocities.PHI)
    attachment, shock = check_number("attachment", attachment), check_number("shock", shock) or float(model == "shock")
    steps = check_count("steps", steps)
    finds_time = time_step is None and not shock and not preserve_norm
    limit = 1 / (4 * (model != "shock") + 2 * shock + attachment)
    time_step = 0.8 * limit if time_step is None else check_number("time_step", time_step, positive=True)
    if time_step > limit:
        raise ValueError(
            f"time_step={time_step:g} is unstable: it must be at most {limit:.3g}. Take more steps instead."
        )
    flow = _Flow(model, phi, time_step, shock, attachment, preserve_norm, follows_noise=threshold is None)
    batch = given.batch.contiguous()
    if threshold is None:
        units, counts = _from_noise(excerpt_of(batch.detach()), batch.shape[2:], flow, steps, finds_time)
    else:
        units, counts = np.array([check_number("threshold", threshold, positive=True)]), np.array([steps])
    scale = batch.new_tensor(units).reshape(-1, 1, 1, 1)
    current = start = batch / scale
    for done in range(math.ceil(counts.max())):
        current = flow.step(current, start, done, batch.new_tensor((counts - done).clip(0, 1)).reshape(-1, 1, 1, 1))
    return given.restore(given.batch + scale * (current - start))


class _Flow(NamedTuple):
    """The arguments of `evolve` with these names."""

    model: str
    phi: str
    time_step: float
    shock: float
    attachment: float
    preserve_norm: bool
    #: Whether the threshold is the default one.
    follows_noise: bool

    def step(self, current: Tensor, start: Tensor, number: int, part: Tensor | float = 1.0) -> Tensor:
        """This part of the time step with this number, for images in units of the threshold."""
        geometry = FineGeometry(current) if self.model == "tschumperle-deriche" else Geometry(current)
        velocity = self._diffusion(geometry, number * self.time_step)
        velocity = velocity + self.shock * velocities.shock(geometry) if self.shock else velocity
        velocity = velocity + self.attachment * (start - current) if self.attachment else velocity
        if not self.preserve_norm:
            return current + self.time_step * part * velocity
        size = length(start, 1)
        velocity = velocity - quotient((velocity * current).sum(1, keepdim=True), size.square()) * current
        current = current + self.time_step * part * velocity
        # A step along the tangent leaves the sphere by its square.
        return current * quotient(size, length(current, 1))

    def _diffusion(self, geometry: Geometry, time: float) -> Tensor:
        if self.model == "tschumperle-deriche" and self.follows_noise:
            # The noise's slopes fade as it is smoothed, and so does the threshold, which then keeps fainter edges.
            return velocities.tschumperle_deriche(geometry, 1.6 / (1 + 5 * time) ** 0.75)
        if self.model == "phi":
            return velocities.phi_diffusion(geometry, self.phi)
        if self.model == "shock":
            return torch.zeros_like(geometry.image)
        return getattr(velocities, self.model.replace("-", "_"))(geometry)


@reads_values
def _from_noise(
    sample: Tensor, space: Sequence[int], flow: _Flow, steps: int, finds_time: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Each sample's threshold and number of steps, `(B,)`, from the excerpt of images of the shape `space`."""
    excerpt = Excerpt(sample, space)
    noise, spread = fit(excerpt), (excerpt.unit * excerpt.varies).max(1)
    level = np.maximum(noise.level(excerpt.mean()), _LEAST_NOISE * np.where(spread > 0, spread, excerpt.unit.max(1)))
    units = level * (_PHI_THRESHOLDS[flow.phi] if flow.model == "phi" else _THRESHOLDS[flow.model])
    if flow.model == "tschumperle-deriche":  # Its edge strength sums the noise of all the channels.
        units *= sample.shape[1] ** 0.5
    if not finds_time:
        return units, np.array([steps])
    trial = excerpt_of(sample, excerpt_indices(sample.shape[1], sample.shape[2:], _TRIAL_PIXELS))
    probe = Probe.of(trial / trial.new_tensor(units).reshape(-1, 1, 1, 1), noise.in_units(units[:, None]))
    start = probe.inputs()
    best = best_steps(probe, lambda current, number: flow.step(current, start, number)).cpu().numpy()
    return units, best * min(steps / _USUAL_STEPS, 1) + max(steps - _USUAL_STEPS, 0)
