"""The nonlocal gradient, Example 2 of Duran et al.: differences to the pixels whose patches look most alike."""

import copy
import itertools
import math
import pkgutil
from typing import NamedTuple

import torch
from torch import Tensor

from ctv_torch.inputs.checks import broadcasts, check_batch, check_count, check_finite, computing_dtype
from ctv_torch.inputs.modes import needs_plain_operations
from ctv_torch.operators.base import Operator
from ctv_torch.operators.grid import Gradient
from ctv_torch.operators.neighborhoods import Graph
from ctv_torch.parts import Selection
from ctv_torch.pixelwise.safe import squared, unit_scale

#: A pixel's squared weights sum to this, as those of the local gradient do, so that the weight keeps its strength.
_OUTGOING = 2.0
#: No pixel's squared weights, in and out, sum to more. That bounds the norm whatever the guide is.
_LARGEST_DEGREE = 5.0
#: A patch's distance grows by this share for each pixel that it lies away.
_NEARNESS = 0.05
DISTANCE_FLOOR = 1e-6
#: Ties are decided on copies of the pixels' search windows, which take about this many values at a time.
_MOST_WINDOW_VALUES = 1 << 22


class Offset(NamedTuple):
    """Where a neighbour may lie. Its distance is `(mean squared difference + DISTANCE_FLOOR) · factor + bonus`."""

    down: int
    right: int
    factor: float
    bonus: float


class _Search(NamedTuple):
    offsets: list[Offset]
    neighbors: int
    patch_size: int
    radius: int
    space: tuple[int, int]


class NonlocalGradient(Operator):
    """Weighted differences to each pixel's k best neighbours: `(B, C, H, W) -> (B, C, k, H, W)`.

    Its memory is linear in the pixels. Gradients don't reach the guide.

    Args:
        guide: The image whose patches are compared, `(B or 1, any channels, H, W)`. Less noise is better.
        neighbors: k.
        patch_size: The side of a patch, an odd number.
        search_radius: How far a neighbour may lie along each axis.
    """

    _built_in, _copies_held = True, 160
    #: The search's, which an old pickle lacks.
    _radius: int | None = None

    def __init__(self, guide: Tensor, *, neighbors: int = 8, patch_size: int = 5, search_radius: int = 5) -> None:
        guide = check_batch("guide", guide, 2).detach().to(computing_dtype(guide.dtype))
        check_finite("guide", guide)
        window = (2 * check_count("search_radius", search_radius, minimum=1) + 1) ** 2 - 1
        if check_count("patch_size", patch_size, minimum=1) % 2 == 0:
            raise ValueError(f"patch_size must be odd, not {patch_size}.")
        if check_count("neighbors", neighbors, minimum=1) > window:
            raise ValueError(f"neighbors must be at most {window} with search_radius={search_radius}, not {neighbors}.")
        self._search(guide, neighbors, patch_size, search_radius)

    def __call__(self, x: Tensor) -> Tensor:
        """`(B, C, H, W) -> (B, C, k, H, W)`."""
        neighbors, weights = self._fitted(check_batch("x", x, 2))
        others = x.flatten(2).gather(2, neighbors).unflatten(2, weights.shape[2:])
        return (others - x.unsqueeze(2)) * weights

    def adjoint(self, y: Tensor) -> Tensor:
        """`(B, C, k, H, W) -> (B, C, H, W)`."""
        neighbors, weights = self._fitted(check_batch("y", y, 2, ("B", "C", "k")))
        flux = y * weights
        return (-flux.sum(2)).flatten(2).scatter_add(2, neighbors, flux.flatten(2)).unflatten(2, self._space)

    @property
    def norm_bound(self) -> float:
        """A graph Laplacian's eigenvalues are at most twice the largest degree."""
        return (2 * _LARGEST_DEGREE) ** 0.5

    @property
    def _neighborhood(self) -> Graph:
        return Graph(self._neighbors, self._weights, self._radius or max(self._space))

    def _search(self, guide: Tensor, neighbors: int, patch_size: int, search_radius: int) -> None:
        self._space, self._radius = tuple(guide.shape[2:]), search_radius
        distances, self._neighbors = _nearest(
            guide / unit_scale(guide, (1, 2, 3)), neighbors, patch_size, search_radius
        )
        self._weights = _weights(distances, self._neighbors)

    def _prepared(self, image: Tensor) -> Operator:
        self._fitted(image)
        return self

    def _restricted(self, select: Selection) -> Operator:
        part = copy.copy(self)
        part._neighbors, part._weights = select(self._neighbors), select(self._weights)
        return part

    def _fitted(self, x: Tensor) -> tuple[Tensor, Tensor]:
        if x.shape[-2:] != self._space or not broadcasts(self._weights.shape[:1], x.shape[:1]):
            raise ValueError(
                f"The guide had {len(self._weights)} samples of size {self._space}, "
                f"which don't fit {len(x)} of size {tuple(x.shape[-2:])}."
            )
        neighbors = self._neighbors.to(x.device).flatten(1)[:, None].expand(*x.shape[:2], -1)
        return neighbors, self._weights.to(x.real)[:, None]


class SelfGuided(Gradient):
    """`operator="nonlocal"`. It is the local gradient until there is an estimate of the result to compare patches on.

    Patches of the data itself would match by their noise.
    """

    _adapts, _weight_factor, _copies_held = True, 1.25, NonlocalGradient._copies_held

    @property
    def _factors(self) -> None:  # type: ignore[override]
        return None

    @property
    def _reach(self) -> int:
        return 32

    def _prepared(self, image: Tensor) -> Operator:
        return _Unchecked(image.detach())


class _Unchecked(NonlocalGradient):
    """Reads no value of its guide, so that a layer can build it."""

    def __init__(self, guide: Tensor) -> None:
        self._search(guide, neighbors=8, patch_size=5, search_radius=5)


def _nearest(guide: Tensor, count: int, patch_size: int, radius: int) -> tuple[Tensor, Tensor]:
    """The least patch distances and the flat positions that have them, `(B, k, H, W)` each."""
    height, width = guide.shape[2:]
    reach = radius + patch_size // 2
    padded = guide[..., (torch.arange(-reach, height + reach, device=guide.device)).clamp(0, height - 1), :]
    padded = padded[..., torch.arange(-reach, width + reach, device=guide.device).clamp(0, width - 1)]
    # The small terms decide where the guide is flat: nearer pixels win, and few tie.
    offsets = [
        Offset(down, right, 1 + _NEARNESS * math.hypot(down, right), 1e-10 * (3 * down + right + 4 * radius))
        for down, right in itertools.product(range(-radius, radius + 1), repeat=2)
        if down or right
    ]
    search = _Search(offsets, count, patch_size, radius, (height, width))
    rows, columns = torch.arange(height, device=guide.device)[:, None], torch.arange(width, device=guide.device)
    distances, chosen = _by_kernels(padded, search) or _by_tensors(padded, search, rows, columns)
    jumps = torch.tensor([x.down * width + x.right for x in offsets], device=guide.device)[chosen]
    return distances, jumps.masked_fill(distances.isinf(), 0) + (rows * width + columns)


def _by_kernels(padded: Tensor, search: _Search) -> tuple[Tensor, Tensor] | None:
    """The result of `_by_tensors`, if the CPU kernels can find it. They lie in a later folder, so go by name."""
    if torch.compiler.is_compiling() or needs_plain_operations() or type(padded) is not Tensor:
        return None
    if not padded.is_cpu or padded.dtype not in (torch.float32, torch.float64) or not padded.numel():
        return None
    offsets, count, patch_size, radius, _ = search
    try:
        nearest = pkgutil.resolve_name("ctv_torch.backends.cpu.search:nearest")
        distances, chosen = nearest(padded, offsets, count + 1, patch_size, radius)
    except (ImportError, OSError, RuntimeError):  # LLVM is missing, or can't build for this machine.
        return None
    # Equal distances, as along the edges of a drawing, must fall in the order that `topk` gives them.
    tied = ((distances[:, 1:] == distances[:, :-1]) & (distances[:, 1:] < torch.inf)).any(1)
    if tied.sum() * patch_size**2 > tied.numel():
        return None
    distances, chosen, side = distances[:, :count], chosen[:, :count], 2 * radius + patch_size
    for part in tied.nonzero().split(_MOST_WINDOW_VALUES // (padded.shape[1] * side**2) + 1) if tied.any() else ():
        samples, rows, columns = part.unbind(1)
        windows = padded.unfold(2, side, 1).unfold(3, side, 1)[samples, :, rows, columns]
        chosen[samples, :, rows, columns] = _by_tensors(windows, search, *part.T[1:, :, None, None])[1].flatten(1)
    return distances.contiguous(), chosen


def _by_tensors(padded: Tensor, search: _Search, rows: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
    """For the pixels at these rows and columns: the least patch distances, and the numbers of their offsets."""
    offsets, count, patch_size, radius, space = search
    height, width = rows.shape[-2], columns.shape[-1]

    def shifted(down: int, right: int) -> Tensor:
        return padded[..., radius + down :, radius + right :][..., : height + patch_size - 1, : width + patch_size - 1]

    def distance(down: int, right: int, factor: float, bonus: float) -> Tensor:
        squares = squared(shifted(down, right) - shifted(0, 0)).mean(1)
        lines = sum([squares[:, k : k + height] for k in range(1, patch_size)], squares[:, :height])
        total = sum([lines[..., k : k + width] for k in range(1, patch_size)], lines[..., :width]) / patch_size**2
        outside = (rows + down < 0) | (rows + down >= space[0]) | (columns + right < 0) | (columns + right >= space[1])
        return ((total + DISTANCE_FLOOR) * factor + bonus).masked_fill(outside, torch.inf)

    best = padded.real.new_full((len(padded), height, width, count), torch.inf)
    numbers = torch.zeros_like(best, dtype=torch.int64)
    for first in range(0, len(offsets), 3 * count):
        part = offsets[first : first + 3 * count]
        candidates = torch.cat([best, torch.stack([distance(*offset) for offset in part], -1)], -1)
        best, chosen = candidates.topk(count, largest=False)
        numbers = torch.where(chosen < count, numbers.gather(-1, chosen.clamp_max(count - 1)), chosen + (first - count))
    return best.movedim(-1, 1).contiguous(), numbers.movedim(-1, 1).contiguous()


def _weights(distances: Tensor, neighbors: Tensor) -> Tensor:
    """A neighbour counts less the further its distance lies above the pixel's least one."""
    squares = (1 - distances / distances[:, :1]).exp().nan_to_num(0)
    squares = _OUTGOING * squares / squares.sum(1, keepdim=True).clamp_min(1)
    degrees = squares.sum(1).flatten(1).scatter_add(1, neighbors.flatten(1), squares.flatten(1))
    at_ends = torch.maximum(degrees.gather(1, neighbors.flatten(1)).view_as(squares), degrees.view_as(squares[:, :1]))
    return (squares * (_LARGEST_DEGREE / at_ends).clamp_max(1)).sqrt()
