"""What a row function is compiled for, and how that lays pixels out in memory.

A row is a sequence of cells. A cell holds one SIMD vector of neighbouring pixels for every slot and channel, so a row
function reads one aligned stream, at offsets that are constants.
"""

import functools
import itertools
from typing import Any, NamedTuple

from ctv_torch.backends.cpu.host import has_avx512
from ctv_torch.fidelities.base import PixelProx
from ctv_torch.operators.base import Entry
from ctv_torch.pixelwise.functions import WeightedNorm
from ctv_torch.pixelwise.projections import PIXEL_NORMS, PixelNorm

#: With up to this many channels, all of a pixel's values stay in registers. More take a loop.
MOST_UNROLLED = 4


class KernelPenalty(NamedTuple):
    """A penalty as the kernels see it. A tap's component is 0 for the image, and then counts through the fields'."""

    norm: PixelNorm
    #: `WeightedNorm` or a subclass.
    function: Any
    entries: tuple[Entry, ...]
    weight_map: bool
    #: Whether its stencil has a `color`, `matrices` and `kept`.
    mixed: bool = False
    steered: bool = False
    masked: bool = False


class DataTerm(NamedTuple):
    """The data term and the bounds as the kernels see them. The "prox" form needs `prox`, unless it only ascends."""

    prox: PixelProx | None = None
    degree: int = 2
    #: Whether it treats each channel alone, whether each value has its own weight, and whether there are bounds.
    separable: bool = True
    weighted: bool = False
    bounded: bool = False


class Variant(NamedTuple):
    """The choices that are fixed when a row function is compiled."""

    penalties: tuple[KernelPenalty, ...]
    #: The number of components of each auxiliary field.
    fields: tuple[int, ...]
    data_term: DataTerm
    #: One of the forms that `rows` describes.
    form: str
    #: The number of spatial axes: 1, 2 or 3.
    dims: int
    itemsize: int
    #: The number of pixels in one vector.
    lanes: int
    #: The number of coupled channels, or 0 if the code loops over any number.
    channels: int
    complex: bool = False
    #: Whether the backward pass finds the gradients of the steps too, and of any colour matrix.
    step_gradients: bool = False


class PlanarVariant(NamedTuple):
    """The same for a planar kernel, which has one penalty, with this many entries for each channel."""

    norm: PixelNorm
    function: Any
    channels: int
    entries: int
    weight_map: bool
    itemsize: int
    lanes: int
    complex: bool


class Interleave(NamedTuple):
    """How a tensor's values lie along a row."""

    #: Its stride if that is small, and else zero, which takes a slower gather.
    step: int
    #: Whether the coupled channels, and nothing else, fill each step.
    packed: bool


class Slots(NamedTuple):
    """The vectors in a cell: first those that the channels share, then each channel's own."""

    shared: tuple[str, ...]
    own: tuple[str, ...]


@functools.lru_cache(maxsize=256)
def cheapest(
    penalties: tuple[KernelPenalty, ...],
    fields: tuple[int, ...],
    data_term: DataTerm,
    form: str,
    dims: int,
    itemsize: int,
    channels: int,
    is_complex: bool = False,
) -> Variant:
    """The variant for such a problem."""
    if channels == 1 or (data_term.separable and all(x.norm.separable and not x.mixed for x in penalties)):
        penalties, channels = tuple(x._replace(norm=x.norm.on_one_channel or x.norm) for x in penalties), 1
    # A long chain of dependent instructions, like any norm on one channel, is hidden by working on two registers.
    doubled = channels == 1 or (len(penalties) == 1 and penalties[0].norm.long_chain and channels <= MOST_UNROLLED)
    vector_bytes = (128 if doubled else 64) if has_avx512() else (64 if doubled else 32)
    if is_complex:  # Its values take two registers already.
        vector_bytes = 64 if has_avx512() else 32
    coupled = channels if channels <= MOST_UNROLLED else 0
    return Variant(penalties, fields, data_term, form, dims, itemsize, vector_bytes // itemsize, coupled, is_complex)


def planar_variant(
    norm: PixelNorm, function: Any, channels: int, entries: int, weight_map: bool, itemsize: int, is_complex: bool
) -> PlanarVariant:
    """The planar variant for such a penalty."""
    if channels == 1 or norm.separable:
        norm, channels = norm.on_one_channel or norm, 1
    vector_bytes = 64 if has_avx512() or (entries <= 2 and not is_complex) else 32
    coupled, lanes = channels if channels <= MOST_UNROLLED else 0, vector_bytes // itemsize
    return PlanarVariant(norm, function, coupled, entries, weight_map, itemsize, lanes, is_complex)


@functools.lru_cache(maxsize=256)
def reordered(variant: Variant, axes: tuple[int, ...]) -> Variant:
    """The variant for a workspace that holds the spatial axes in this order."""

    def entry(given: Entry) -> Entry:
        taps = tuple(tap._replace(axis=None if tap.axis is None else axes.index(tap.axis)) for tap in given.taps)
        return Entry(taps, tuple(given.margins[axis] for axis in axes))

    return variant._replace(
        penalties=tuple(x._replace(entries=tuple(map(entry, x.entries))) for x in variant.penalties)
    )


@functools.lru_cache(maxsize=256)
def layout_only(variant: Variant) -> Variant:
    """The variant without what loading and storing ignore, so that fewer functions are compiled."""
    penalties = tuple(
        x._replace(
            norm=PIXEL_NORMS["l111"], function=WeightedNorm, entries=(Entry((), ()),) * len(x.entries), mixed=False
        )
        for x in variant.penalties
    )
    data_term, form = DataTerm(weighted=variant.data_term.weighted), variant.form.replace("prox", "projected")
    return variant._replace(penalties=penalties, data_term=data_term, form=form, step_gradients=False)


@functools.lru_cache(maxsize=1024)
def jacobian_slots(variant: Variant, name: str, penalty: int = 0) -> tuple[str, ...]:
    """The slots that hold `name`, which has a component for each entry of a penalty."""
    return tuple(f"{name}_{penalty}_{entry}" for entry in range(len(variant.penalties[penalty].entries)))


@functools.lru_cache(maxsize=256)
def own_bytes(variant: Variant) -> int:
    """The size of a slot of one channel."""
    return variant.lanes * variant.itemsize * (1 + variant.complex)


def matrix_slot(penalty: int, row: int, column: int) -> str:
    """The slot of one entry of a penalty's symmetric `matrices`."""
    return f"matrix_{penalty}_{min(row, column)}_{max(row, column)}"


def is_factor(slot: str) -> bool:
    """Whether a slot holds real numbers without a unit, which are never scaled."""
    return slot.startswith(("data_weight", "matrix", "kept"))


@functools.lru_cache(maxsize=256)
def unknown_slots(variant: Variant, ahead: bool = False) -> tuple[str, ...]:
    """The slot of each component that a tap can name, or of its extrapolation."""
    fields = [f"field_{'ahead_' * ahead}{number}" for number in range(sum(variant.fields))]
    return "ahead" if ahead else "image", *fields


@functools.lru_cache(maxsize=256)
def state_slots(variant: Variant, adjoint: bool = False) -> Slots:
    """The cell of the solver's state or, with `adjoint`, of the gradients by that state."""
    numbers = range(len(variant.penalties))
    weights = tuple(f"weight_{number}" for number in numbers if variant.penalties[number].weight_map)
    names = (
        ["dual"] + ["previous"] * (variant.form == "momentum") + ["flux"] * (adjoint and variant.form != "projected")
    )
    matrices = tuple(
        matrix_slot(number, *place)
        for number, penalty in enumerate(variant.penalties)
        for place in itertools.combinations_with_replacement(range(len(penalty.entries) * penalty.steered), 2)
    )
    kept = tuple(slot for n in numbers if variant.penalties[n].masked for slot in jacobian_slots(variant, "kept", n))
    return Slots(
        weights + matrices + ("weight_gradient",) * (adjoint and bool(weights)),
        ("data", *unknown_slots(variant), *unknown_slots(variant, ahead=True))
        + tuple(slot for name in names for number in numbers for slot in jacobian_slots(variant, name, number))
        + ("data_weight",) * variant.data_term.weighted
        + kept,
    )


@functools.lru_cache(maxsize=256)
def tape_slots(variant: Variant) -> Slots:
    """The cell of what an iteration records for its backward pass."""
    own = jacobian_slots(variant, "point") + jacobian_slots(variant, "ascent") * (variant.form == "semi-implicit")
    if variant.step_gradients:
        own += ("ahead", "correction", *jacobian_slots(variant, "velocity") * (variant.form == "momentum"))
    return Slots((), own)
