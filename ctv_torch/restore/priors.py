"""Deblurring, inpainting and reconstruction with a trained denoiser as the prior: each one's data step and start."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ctv_torch.inputs.checks import Bounds, check_finite, check_number, computing_dtype
from ctv_torch.noise.excerpt import Fragment, joined
from ctv_torch.noise.public import NoiseModel, known_noise
from ctv_torch.operators.base import Operator
from ctv_torch.operators.blur import Blur
from ctv_torch.operators.foreign import ForwardModel, as_forward, pattern
from ctv_torch.operators.grid import Gradient
from ctv_torch.pixelwise.safe import quotient
from ctv_torch.problem.inverse import image_zeros, masked
from ctv_torch.restore.choose import Choice
from ctv_torch.restore.gaps import marked_excerpt
from ctv_torch.restore.levels import are_colors, measure_noise, noise_levels, typical_levels
from ctv_torch.restore.plug_and_play import Fit, Schedule, Splitting, conjugate_gradients
from ctv_torch.restore.trained import ModelTask, as_complex, as_real, checked_bounds
from ctv_torch.tiling.task import Piece, Survey

_DEBLURRING = Schedule(steps=10, first=0.45, least=0.01, penalty=0.23)
_INPAINTING = Schedule(steps=20, first=0.1, least=0.004, penalty=0.23, momentum=0.7)
_RECONSTRUCTION = Schedule(steps=16, first=0.15, least=0.005, penalty=0.23, momentum=0.5)
_FIT_ITERATIONS, _START_ITERATIONS = 15, 50
#: The weight of the squared gradient in a reconstruction's start, relative to the forward model's squared gain.
_START_SMOOTHING = 0.02
#: Unknown noise is taken to be at most this many times the present misfit.
_NOISE_PER_MISFIT = 1.2
#: The arrays of the image's size that a data step holds.
_FIT_COPIES = 16


def deblurring_task(model: Any, blur: Blur, data_range: float | None = None) -> ModelTask:
    """That of a trained deblurrer, or of a denoiser as the prior."""
    if not model._needs_kernel:
        return PriorDeblurring(model, blur, data_range)
    if blur.boundary != "unknown":
        raise ValueError("boundary doesn't go with a deblurrer as model, which assumes nothing outside the frame.")
    return model._task(blur.kernel)


class PriorDeblurring(ModelTask):
    """`deblur` with a denoiser as its `model`."""

    choice: Choice | None

    def __init__(self, model: Any, blur: Blur, data_range: float | None = None) -> None:
        super().__init__()
        self._model, self._blur, self._range = model, blur, _checked_range(data_range)

    @property
    def obstacle(self) -> str | None:
        if self._blur.boundary != "unknown":
            return f"boundary={self._blur.boundary!r} doesn't hold at a cut"
        return None if self.splits_batches else "each sample has its own kernel"

    @property
    def splits_batches(self) -> bool:
        return self._blur.kernel.shape[:-3].numel() == 1

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self._blur.kernel, *self._model.parameters()

    @property
    def alignment(self) -> int:
        return self._model._task().alignment

    def _restored(self, data: Tensor, gaps: Tensor | None, weight: Tensor | None, survey: Survey | None) -> Tensor:
        choice = self.choice or (survey.choice if survey else self._choose(marked_excerpt(data, gaps), data))
        typical, blur = typical_levels(choice, data) if weight is None else weight, self._blur
        data_weight = data.new_ones(()) if gaps is None else (~gaps).to(data)
        if weight is None and choice.weighting.growth.any():
            data_weight = data_weight * torch.where(typical > 0, quotient(typical, noise_levels(choice, data)) ** 2, 1)
        if blur.kernel.ndim > 2 and blur.kernel.shape[-3] not in (1, data.shape[1]):  # The parts of complex channels.
            blur = Blur(torch.cat([blur.kernel] * 2, -3), boundary=blur.boundary)
        start = blur._extended(data)
        operator = as_forward(blur, start)
        coverage = operator.adjoint(data_weight.expand_as(data)).detach().abs()
        fit = _least_squares(operator, data, data_weight, coverage)
        splitting = Splitting(self._model, _DEBLURRING, self.bounds)
        return blur._cropped(splitting.solve(start, fit, _span(choice, typical, self._range), lambda _: typical))

    def value_bytes(self, outline: Tensor, weight: float, survey: Survey | None) -> float:
        return self._model._task().value_bytes(outline, weight, survey) + _FIT_COPIES * outline.element_size()

    def overlap(self, weight: float, scale: float) -> Sequence[int]:
        return [self._model._reach + 3 * size for size in self._blur.kernel.shape[-2:]]

    def measure(self, piece: Piece, automatic: bool) -> Fragment | None:
        return self._fragment(piece)

    def conclude(self, measures: Sequence[Fragment | None], outline: Tensor) -> Survey:
        choice = self._choose(joined([fragment for fragment in measures if fragment]), outline)
        return Survey(float(choice.weighting.weight[0]), 1, choice=choice)

    def _choose(self, sample: Tensor, outline: Tensor) -> Choice:
        return measure_noise(sample, outline.shape[2:], self.noise, white_only=True)


def inpainted(
    model: Any, image: Tensor, mask: Operator, noise: Any, bounds: Bounds, data_range: float | None
) -> Tensor:
    """`(B, C, H, W)` with the values that `mask` marks filled in. Without a `noise`, the others stay as they are."""
    limits, known_image = checked_bounds(bounds, image), masked(image, mask, "image")
    data, known = as_real(known_image[0]), known_image[2].expand(image.shape).repeat(1, 1 + image.is_complex(), 1, 1)
    given = known_noise(0 if noise is None else noise, image)
    choice = measure_noise(marked_excerpt(data, known == 0), data.shape[2:], given)
    start, typical = _smoothly_filled(data, known), typical_levels(choice, data)
    data_weight = known * torch.where(typical > 0, quotient(typical, noise_levels(choice, start)) ** 2, 1)
    exact = (known > 0) & (typical == 0)

    def fit(estimate: Tensor, penalty: Tensor) -> Tensor:
        return torch.where(exact, data, torch.lerp(estimate, data, data_weight / (data_weight + penalty)))

    span = _span(choice, typical, _checked_range(data_range))
    result = Splitting(model, _INPAINTING, limits).solve(start, fit, span, lambda _: typical)
    result = torch.where(exact[:, : image.shape[1]], image, as_complex(result) if image.is_complex() else result)
    return result.clamp(*limits) if limits else result


def reconstructed(
    model: Any,
    data: Tensor,
    forward: ForwardModel,
    shape: Sequence[int],
    dtype: torch.dtype | None,
    noise: Any,
    bounds: Bounds,
    data_range: float | None,
) -> Tensor:
    """The image of `shape` `(B, C, H, W)` whose measurements by `forward` are `data` `(B, ...)`."""
    if isinstance(noise, NoiseModel):
        raise TypeError("noise must be the data's standard deviation, a number or (B,): a NoiseModel is for images.")
    data = data.to(computing_dtype(data.dtype))
    zeros = image_zeros(data, shape, dtype, 2)
    if forward is None or (isinstance(forward, Operator) and forward._missing is not None):
        data, forward = (data, lambda x: x) if forward is None else (forward(data), forward.__call__)
    check_finite("data", data)
    operator, limits, gradient = as_forward(forward, zeros, data.shape), checked_bounds(bounds, zeros), Gradient()
    operator._check_fit(zeros, data)
    with torch.no_grad():
        measured = operator(pattern(zeros, 1))
        # The gain of the forward model where it has any, which is one for a mask.
        gain = quotient(_length(operator.adjoint(measured)), _length(measured)).clamp_min(1e-30)
        counted = (measured != 0).reshape(len(data), -1).sum(1).clamp_min(1).to(gain).sqrt().view(-1, 1, 1, 1)
    data_weight = gain.view(-1, *[1] * (data.ndim - 1)) ** -2

    def smoothing(x: Tensor) -> Tensor:
        return operator.adjoint(data_weight * operator(x)) + _START_SMOOTHING * gradient.adjoint(gradient(x))

    start = conjugate_gradients(smoothing, operator.adjoint(data_weight * data), _START_ITERATIONS)
    operator._check_guess(start.detach())
    level = _data_noise(data, noise) / gain

    def judged(image: Tensor) -> Tensor:
        """Measurements may look like noise themselves, so what is measured on them is only an upper bound."""
        with torch.no_grad():
            misfit = _length((operator(image) - data) * (measured != 0)) / (counted * gain)
        return level.minimum(_NOISE_PER_MISFIT * misfit)

    parts = as_real(start)
    choice = measure_noise(marked_excerpt(parts, None), parts.shape[2:], known_noise(0, parts))
    span = _span(choice, level, _checked_range(data_range))
    splitting, fit = Splitting(model, _RECONSTRUCTION, limits), _least_squares(operator, data, data_weight)
    return splitting.solve(start, fit, span, judged if noise is None else lambda _: level)


def _least_squares(operator: Operator, data: Tensor, data_weight: Tensor, coverage: Tensor | float = 1.0) -> Fit:
    """`coverage` is the weight of the data that sees each value. It preconditions, so that all settle alike."""

    def fit(image: Tensor, penalty: Tensor) -> Tensor:
        scale = (coverage + penalty).rsqrt()

        def normal(x: Tensor) -> Tensor:
            x = scale * x
            return scale * (operator.adjoint(data_weight * operator(x)) + penalty * x)

        descent = operator.adjoint(data_weight * (data - operator(image)))
        return image + scale * conjugate_gradients(normal, scale * descent, _FIT_ITERATIONS)

    return fit


def _span(choice: Choice, levels: Tensor, data_range: float | None) -> Tensor:
    """The range of the values, shaped like the noise `levels` `(B or 1, C or 1, 1, 1)`. Colours share theirs."""
    if data_range:
        return torch.full_like(levels, data_range)
    low, _, high = levels.new_tensor(choice.weighting.brightness)[..., None, None].unbind(2)
    shared = (high - low).amax(1, keepdim=True)
    return shared if levels.shape[1] == 1 else torch.where(are_colors(levels).view(-1, 1, 1, 1), shared, high - low)


def _data_noise(data: Tensor, noise: Any) -> Tensor:
    """The level of white noise in measurements of any shape, `(B, 1, 1, 1)`. Exact zeros weren't measured."""
    planes = data.reshape(len(data), -1, *(1, 1, *data.shape[1:])[-2:])
    known, parts = None if noise is None else known_noise(noise, planes), as_real(planes)
    unmeasured = (planes == 0).repeat(1, 1 + planes.is_complex(), 1, 1)
    choice = measure_noise(marked_excerpt(parts, unmeasured), parts.shape[2:], known, white_only=True)
    return parts.new_tensor(choice.weighting.weight).view(-1, 1, 1, 1)


def _smoothly_filled(data: Tensor, known: Tensor) -> Tensor:
    """`data`, which is zero where it isn't `known`, with the mean of known neighbours there, however far."""
    if known.all():
        return data
    taps = data.new_tensor([0.25, 0.5, 0.25])
    kernel = torch.outer(taps, taps).expand(data.shape[1], 1, 3, 3)
    total, share = (functional.conv2d(x, kernel, padding=1, groups=data.shape[1]) for x in (data, known))
    mean = quotient(total, share)
    if not share.all():
        total, coarse_share = (functional.avg_pool2d(x, 2, ceil_mode=True, divisor_override=1) for x in (data, known))
        coarse = _smoothly_filled(quotient(total, coarse_share), (coarse_share > 0).to(data))
        mean = torch.where(share > 0, mean, functional.interpolate(coarse, data.shape[2:], mode="bilinear"))
    return torch.where(known > 0, data, mean)


def _length(x: Tensor) -> Tensor:
    """Each sample's, `(B, 1, 1, 1)`."""
    flat = x.reshape(len(x), -1).abs()
    peak = flat.amax(1, keepdim=True)
    return (peak * torch.linalg.vector_norm(quotient(flat, peak), dim=1, keepdim=True)).view(-1, 1, 1, 1)


def _checked_range(data_range: float | None) -> float | None:
    return None if data_range is None else check_number("data_range", data_range, positive=True)
