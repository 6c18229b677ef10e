"""What denoising and deblurring share: the choice between solving whole and in pieces, and what pieces need."""

import copy
import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ctv_torch.inputs.checks import check_finite
from ctv_torch.inputs.images import ImageView, is_dask
from ctv_torch.inputs.noise import NoiseSamples, impulse_share, measure_noise_in_pieces
from ctv_torch.inputs.sizes import Memory
from ctv_torch.inputs.weights import Weight
from ctv_torch.operators.blur import Blur
from ctv_torch.parts import Selection
from ctv_torch.problem.formulation import Formulation
from ctv_torch.restore.choose import automatic_weight, for_photons, weight_from
from ctv_torch.restore.footprint import copies_held
from ctv_torch.solvers.driver import rounding_hides_gap
from ctv_torch.solvers.plan import Options
from ctv_torch.tiling.task import Survey, Task
from ctv_torch.tiling.tiled import Tiler

#: A cut moves a flat region by about `weight / overlap` for each axis, so this keeps that below 1% of the range.
_LEAST_OVERLAP, _OVERLAP_PER_WEIGHT = 16, 256
#: With a fidelity of degree one, the weight is the size in pixels of what is removed.
_OVERLAP_PER_SIZE = 24
#: With photon noise, the weight times a region's brightness is what the weight is with least squares.
_OVERLAP_PER_PHOTON_WEIGHT = 128


class _Measure(NamedTuple):
    low: float
    high: float
    values: int
    total: float
    noise: NoiseSamples | None
    impulses: float


class Variational(Task):
    """The minimiser of a formulation, whose data may be blurred."""

    def __init__(self, formulation: Formulation, options: Options, blur: Blur | None = None) -> None:
        self.formulation, self.options, self.blur = formulation, options, blur

    @abstractmethod
    def solve(self, batch: Tensor, weight: Tensor, options: Options) -> Tensor:
        """The minimiser for whole images."""

    def restore(self, view: ImageView, weight: Weight | None, max_memory: Memory) -> Any:
        """The restored image, of the kind that the user gave."""
        weights = None if weight is None else view.batch_weight(weight)
        self.formulation = self.formulation.with_term_weights(view.batch_weight)
        if view.fits(self.value_bytes(view.outline, 0, None), max_memory):
            return view.restore(self(view.load(), weights))
        self.check_image(view.outline)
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
        return self.solve(batch, self.automatic(batch) if weight is None else weight, options)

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
        task.formulation = self.formulation.restricted(select)
        return task

    def automatic(self, batch: Tensor) -> Tensor:
        return automatic_weight(batch, self.formulation, self.blur)

    def value_bytes(self, outline: Tensor, weight: float, survey: Survey | None) -> float:
        doubled = outline.real.element_size() == 4 and self.options.tol > 0
        if doubled and survey:
            strength = (weight + self._term_weights()) / min(self._spacing())
            doubled = rounding_hides_gap(survey.details or survey.scale, strength, self.options.tol * survey.scale)
        copies = copies_held(self.formulation, self.options, outline, self.blur)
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

    def measure(self, piece: Tensor, automatic: bool) -> _Measure:
        low, high = map(float, check_finite("image", piece[None]))
        impulsive = self.formulation.fidelity._noise == "impulses"
        noise = NoiseSamples.of(piece) if automatic and not impulsive else None
        return _Measure(
            low,
            high,
            piece.numel(),
            float(piece.real.sum()),
            noise,
            impulse_share(piece) if automatic and impulsive else -1,
        )

    def conclude(self, measures: Sequence[_Measure], outline: Tensor) -> Survey:
        low, high = min(x.low for x in measures), max(x.high for x in measures)
        weight, peak = None, max(-low, high)
        if samples := [x.noise for x in measures if x.noise]:
            weight = float(weight_from([measure_noise_in_pieces(samples)], outline, self.formulation, self.blur))
        elif measures[0].impulses >= 0:
            share = sum(x.impulses * x.values for x in measures) / sum(x.values for x in measures)
            weight = float(weight_from([share], outline, self.formulation, self.blur))
        if weight and self.formulation.fidelity._noise == "photons":
            mean = sum(x.total for x in measures) / sum(x.values for x in measures)
            weight = float(for_photons(torch.tensor(weight), torch.tensor(mean)))
        return Survey(weight, self.options.data_range or high - low or peak or 1, peak)

    def known(self) -> Survey | None:
        return Survey(None, self.options.data_range) if self.options.data_range else None

    def _spacing(self) -> Sequence[float]:
        """The finest along each axis."""
        spacings = [x.operator._gradient_bound or self.formulation.gradient.spacing for x in self.formulation.summands]
        return [min(steps) for steps in zip(*spacings, strict=True)]

    def _term_weights(self) -> float:
        """The sum of the further terms' largest weights."""
        return sum(float(torch.as_tensor(x.weight).detach().amax()) for x in self.formulation.summands[1:])
