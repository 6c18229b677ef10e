"""What denoising and deblurring share when they are done in pieces."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ctv_torch.inputs.checks import check_finite
from ctv_torch.inputs.noise import NoiseSamples, impulse_share, measure_noise_in_pieces
from ctv_torch.norms.table import get_norm
from ctv_torch.operators.base import Operator
from ctv_torch.operators.blur import Blur
from ctv_torch.restore.choose import automatic_weight, weight_from
from ctv_torch.restore.pieces.footprint import copies_held
from ctv_torch.restore.pieces.task import Task, Whole
from ctv_torch.solvers.assemble import Model
from ctv_torch.solvers.fidelities import FIDELITIES
from ctv_torch.solvers.groups import rounding_hides_gap
from ctv_torch.solvers.options import Options

#: A cut moves a flat region by about `weight / overlap` for each axis, so this keeps that below 1% of the range.
_LEAST_OVERLAP, _OVERLAP_PER_WEIGHT = 16, 256
#: With the other fidelities, the weight is the size in pixels of what is removed.
_OVERLAP_PER_SIZE = 24
#: How much further the operators look than the gradient does.
_REACH = {"gradient": 0, "structure-tensor": 8, "nonlocal": 32}


class _Measure(NamedTuple):
    low: float
    high: float
    values: int
    noise: NoiseSamples | None
    impulses: float


class Variational(Task):
    """The minimiser of a model, whose data may be blurred."""

    def __init__(self, model: Model, options: Options, blur: Blur | None = None) -> None:
        self.model, self.options, self.blur = model, options, blur
        self._impulsive, norm = model.fidelity in ("l1", "l21"), get_norm(model.norm)
        self.splits_batches = isinstance(model.fidelity, str) and not isinstance(model.operator, Operator)
        if blur:
            self.tensors = (blur.kernel,)
            self.splits_batches &= blur.kernel.ndim < blur.spatial_dims + 2 or len(blur.kernel) == 1
        if not norm._local:
            self.obstacle = f"the norm {norm.name!r} couples all the pixels"
        elif model.operator not in _REACH:
            self.obstacle = "the operator may couple all the pixels"
        elif model.fidelity not in FIDELITIES:
            self.obstacle = "the fidelity couples all the pixels"
        elif blur and blur.boundary != "unknown":
            self.obstacle = f"boundary={blur.boundary!r} doesn't hold at a cut"
        elif not self.splits_batches:
            self.obstacle = "each sample has its own kernel"

    @abstractmethod
    def solve(self, batch: Tensor, weight: Tensor, options: Options) -> Tensor:
        """The minimiser for whole images."""

    def __call__(self, batch: Tensor, weight: Tensor | None, whole: Whole | None = None) -> Tensor:
        options = self.options
        if whole and options.data_range is None:
            # These colour spaces take `data_range` as white, so there the tolerance carries the scale.
            scaled = self.model.color_space in ("lab", "cb")
            options = replace(
                options, data_range=1 if scaled else whole.scale, tol=options.tol * (whole.scale if scaled else 1)
            )
        return self.solve(batch, self.automatic(batch) if weight is None else weight, options)

    def automatic(self, batch: Tensor) -> Tensor:
        return automatic_weight(batch, self.model, self.blur)

    def value_bytes(self, outline: Tensor, weight: float, whole: Whole | None) -> float:
        doubled = outline.real.element_size() == 4 and self.options.tol > 0
        if doubled and whole:
            strength = weight / min(self.model.gradient().spacing)
            doubled = rounding_hides_gap(whole.details or whole.scale, strength, self.options.tol * whole.scale)
        copies = copies_held(self.model, self.options, outline, self.blur is not None)
        return copies * outline.element_size() * (2 if doubled else 1)

    def overlap(self, weight: float, scale: float) -> Sequence[int]:
        reach = weight * (_OVERLAP_PER_SIZE if self._impulsive else _OVERLAP_PER_WEIGHT / scale)
        spacing = self.model.gradient().spacing
        kernel = self.blur._size if self.blur else [0] * len(spacing)
        least = _LEAST_OVERLAP + _REACH.get(str(self.model.operator), 0)
        return [least + 3 * size + int(min(reach / step, 1e9)) for step, size in zip(spacing, kernel, strict=True)]

    def measure(self, piece: Tensor, automatic: bool) -> _Measure:
        low, high = map(float, check_finite("image", piece[None]))
        noise = NoiseSamples.of(piece) if automatic and not self._impulsive else None
        return _Measure(low, high, piece.numel(), noise, impulse_share(piece) if automatic and self._impulsive else -1)

    def conclude(self, measures: Sequence[_Measure], outline: Tensor) -> Whole:
        low, high = min(x.low for x in measures), max(x.high for x in measures)
        weight, peak = None, max(-low, high)
        if samples := [x.noise for x in measures if x.noise]:
            weight = float(weight_from([measure_noise_in_pieces(samples)], outline, self.model, self.blur))
        elif measures[0].impulses >= 0:
            share = sum(x.impulses * x.values for x in measures) / sum(x.values for x in measures)
            weight = float(weight_from([share], outline, self.model, self.blur))
        return Whole(weight, self.options.data_range or high - low or peak or 1, peak)

    def known(self) -> Whole | None:
        return Whole(None, self.options.data_range) if self.options.data_range else None
