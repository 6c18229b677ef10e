"""What denoising and deblurring share: the choice between solving whole and in pieces, and what pieces need."""

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ctv_torch.inputs.checks import check_finite
from ctv_torch.inputs.images import ImageView, is_dask
from ctv_torch.inputs.sizes import Memory
from ctv_torch.inputs.weights import Weight
from ctv_torch.noise.excerpt import Fragment, joined
from ctv_torch.noise.model import Noise
from ctv_torch.noise.public import known_noise
from ctv_torch.operators.blur import Blur
from ctv_torch.parts import Selection
from ctv_torch.problem.formulation import Formulation
from ctv_torch.restore.choose import Choice, check_choosable, choose
from ctv_torch.restore.footprint import copies_held
from ctv_torch.restore.gaps import Gaps, Missing, filled, marked, marked_excerpt
from ctv_torch.solvers.driver import bulk_extremes, rounding_hides_gap, without_outliers
from ctv_torch.solvers.plan import Options
from ctv_torch.tiling.geometry import selection
from ctv_torch.tiling.task import Piece, Survey, Task
from ctv_torch.tiling.tiled import Tiler

#: A cut moves a flat region by about `weight / overlap` for each axis, so this keeps that below 1% of the range.
_LEAST_OVERLAP, _OVERLAP_PER_WEIGHT = 16, 256
#: With a fidelity of degree one, the weight is the size in pixels of what is removed.
_OVERLAP_PER_SIZE = 24
#: With photon noise, the weight times a region's brightness is what the weight is with least squares.
_OVERLAP_PER_PHOTON_WEIGHT = 128
#: The further arrays of the image's size that gaps take.
_GAP_COPIES = 6


class _Measure(NamedTuple):
    """Of one piece: each channel's extremes and then those of its bulk, `(2, 2, C)`, and its part of the excerpt."""

    extremes: np.ndarray
    fragment: Fragment | None


class Variational(Task):
    """The minimiser of a formulation, whose data may be blurred, may have `gaps`, and may have a known `noise`."""

    choice: Choice | None

    def __init__(self, formulation: Formulation, options: Options, blur: Blur | None = None) -> None:
        self.formulation, self.options, self.blur = formulation, options, blur
        self.gaps = Gaps()
        self.noise: Noise | None = None

    @abstractmethod
    def solve(self, batch: Tensor, weight: Tensor, options: Options, gaps: Tensor | None) -> Tensor:
        """The minimiser for whole images. Their values in the `gaps` are finite, and must not matter."""

    def restore(self, view: ImageView, weight: Weight | None, noise: Any, missing: Missing, max_memory: Memory) -> Any:
        """The restored image, of the kind that the user gave."""
        if weight is not None and noise is not None:
            raise ValueError("noise is for choosing the weight. Pass either weight or noise, not both.")
        weights = None if weight is None else view.batch_weight(weight)
        self.formulation = self.formulation.with_term_weights(view.batch_weight)
        self.gaps, self.noise = Gaps.of(view, missing), None if noise is None else known_noise(noise, view.outline)
        if self.gaps.are_possible and not self.formulation.fidelity._local and self.formulation.fidelity._built_in:
            raise ValueError(
                "missing doesn't go with the fidelity 'osv' or a Hilbert one, which couple all the pixels."
            )
        # The solve may need double precision. An image that fits even then needs no closer estimate.
        most = 2 * self.formulation.copies_held() * view.outline.element_size()
        if view.fits(most, max_memory) or view.fits(self.value_bytes(view.outline, 0, None), max_memory):
            return view.restore(self(view.load(), weights))
        self.check_image(view.outline)
        if weight is None:
            check_choosable(self.formulation, view.outline, noise is not None)
        if is_dask(view.pixels):
            from ctv_torch.tiling.lazy import restore_lazily

            return view.in_kind(restore_lazily(self, view, weights, max_memory))
        return view.in_kind(Tiler(self, view, weights, max_memory).run())

    def check_image(self, outline: Tensor) -> None:
        """Refuse now what wouldn't show once the image is in tiles, such as a guide that is too large."""
        self.formulation.check_image(outline)
        if self.formulation.fidelity._tensors():
            self.formulation.fidelity._prepared(outline)

    def __call__(self, batch: Tensor, weight: Tensor | None, survey: Survey | None = None) -> Tensor:
        options = self.options
        if survey and options.data_range is None:
            # These colour spaces take `data_range` as white, so there the tolerance carries the scale.
            scaled = self.formulation.color_space in ("lab", "cb")
            options = replace(
                options, data_range=1 if scaled else survey.scale, tol=options.tol * (survey.scale if scaled else 1)
            )
        gaps, scales = self.gaps.find(batch), None
        data = batch if gaps is None else filled(batch, gaps)
        if weight is None:
            choice = survey.choice if survey else self.choice or self._choose(marked_excerpt(batch, gaps), batch)
            weight, scales = choice.weighting.weights(data, gaps), choice.weighting.channel_scales(data)
        if scales is None:
            result = self.solve(data, weight, options, gaps)
        else:
            even = data / scales
            # Adding the change keeps a value exact where nothing changed it.
            result = data + scales * (self.solve(even, weight, options, gaps) - even)
            result = result.clamp(*self.formulation.bounds) if self.formulation.bounds else result
        return result if gaps is None else torch.where(gaps, batch, result)

    @property
    def obstacle(self) -> str | None:
        summands = self.formulation.summands
        for norm in [norm for x in summands for norm in (x.norm, *x.regularizer._norms)]:
            if not (norm._local and norm._built_in):
                return f"the norm {norm.name!r} {'couples' if norm._built_in else 'may couple'} all the pixels"
        if any(x.operator._reach is None for x in summands):
            return "the operator may couple all the pixels"
        if not self.formulation.fidelity._local:
            return "the fidelity couples all the pixels"
        if self.blur and self.blur.boundary != "unknown":
            return f"boundary={self.blur.boundary!r} doesn't hold at a cut"
        return None if self.splits_batches else "each sample has its own kernel"

    @property
    def splits_batches(self) -> bool:
        formulation, blur = self.formulation, self.blur
        shared_kernel = not blur or blur.kernel.ndim < blur.spatial_dims + 2 or len(blur.kernel) == 1
        parts = [formulation.fidelity, *[x.norm for x in formulation.summands]]
        operators = [x.operator._reach is not None or x.operator._orthonormal for x in formulation.summands]
        return shared_kernel and all(part._built_in for part in parts) and all(operators)

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        summands = self.formulation.summands
        parts = [self.formulation.fidelity, *[x.operator for x in summands], *([self.blur] if self.blur else [])]
        weights = [x.weight for x in summands if isinstance(x.weight, Tensor)]
        return *weights, *[tensor for part in parts for tensor in part._tensors()]

    def restricted(self, select: Selection) -> Task:
        task = copy.copy(self)
        task.formulation, task.gaps = self.formulation.restricted(select), self.gaps.restricted(select)
        if self.noise:
            numbers = torch.arange(len(self.noise.gain)).reshape(
                -1, *[1] * (1 + self.formulation.gradient.spatial_dims)
            )
            task.noise = self.noise.samples(select(numbers).flatten().numpy())
        return task

    def value_bytes(self, outline: Tensor, weight: float, survey: Survey | None) -> float:
        doubled = outline.real.element_size() == 4 and self.options.tol > 0
        if doubled and survey:
            strength = (weight + self._term_weights()) / min(self._spacing())
            doubled = rounding_hides_gap(survey.details or survey.scale, strength, self.options.tol * survey.scale)
        copies = copies_held(self.formulation, self.options, outline, self.blur)
        if self.gaps.are_possible:  # No kernel leaves out single differences.
            copies = self.formulation.copies_held() + _GAP_COPIES
        return copies * outline.element_size() * (2 if doubled else 1)

    def overlap(self, weight: float, scale: float) -> Sequence[int]:
        fidelity, summands, spacing = self.formulation.fidelity, self.formulation.summands, self._spacing()
        per_weight = {"impulses": _OVERLAP_PER_SIZE, "photons": _OVERLAP_PER_PHOTON_WEIGHT}
        reach = (weight + self._term_weights()) * per_weight.get(fidelity._noise, _OVERLAP_PER_WEIGHT / scale)
        reach *= max(x.regularizer._overlap_factor for x in summands)
        kernel = self.blur._size if self.blur else [0] * len(spacing)
        least = _LEAST_OVERLAP + max(x.operator._reach or 0 for x in summands)
        sizes = zip(spacing, kernel, strict=True)
        return [least * (step < math.inf) + 3 * size + int(min(reach / step, 1e9)) for step, size in sizes]

    def measure(self, piece: Piece, automatic: bool) -> _Measure:
        gaps = self.gaps.restricted(selection(slice(None), piece.region)).find(piece.values)
        data = piece.values if gaps is None else filled(piece.values, gaps)
        parts = torch.view_as_real(data.resolve_conj()).movedim(-1, 2)[0] if data.is_complex() else data[0, :, None]
        found = np.array([[x.cpu().double().numpy() for x in check_finite("image", parts)], bulk_extremes(parts)])
        if gaps is not None:
            found[..., gaps.flatten(2).all(2)[0].cpu().numpy()] = np.array([[np.inf], [-np.inf]])
        wanted = automatic and self.choice is None
        return _Measure(found, Fragment.of(marked(piece.values, gaps), *piece[1:]) if wanted else None)

    def conclude(self, measures: Sequence[_Measure], outline: Tensor) -> Survey:
        fragments = [x.fragment for x in measures if x.fragment]
        choice = self._choose(joined(fragments), outline) if fragments else self.choice
        found = np.array([x.extremes for x in measures]) / (choice.weighting.scales[0] if choice else 1)
        lows, highs = found[:, :, 0].min((0, 2)), found[:, :, 1].max((0, 2))
        spread, peak = float(without_outliers(*np.maximum(highs - lows, 0))), max(-lows[0], highs[0], 0)
        weight = float(choice.weighting.largest()[0]) if choice else None
        return Survey(weight, self.options.data_range or spread or float(peak) or 1, float(peak), choice)

    def known(self) -> Survey | None:
        return Survey(None, self.options.data_range) if self.options.data_range else None

    def _choose(self, sample: Tensor, outline: Tensor) -> Choice:
        return choose(sample, outline, self.formulation, self.blur, self.noise)

    def _spacing(self) -> Sequence[float]:
        """The finest along each axis."""
        spacings = [x.operator._gradient_bound or self.formulation.gradient.spacing for x in self.formulation.summands]
        return [min(steps) for steps in zip(*spacings, strict=True)]

    def _term_weights(self) -> float:
        """The sum of the further terms' largest weights."""
        return sum(float(torch.as_tensor(x.weight).detach().amax()) for x in self.formulation.summands[1:])
