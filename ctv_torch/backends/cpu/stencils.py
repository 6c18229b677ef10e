"""The penalties' stencils and their adjoints, at one vector of pixels."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

from ctv_torch.backends.cpu.cells import Cell, Pixels
from ctv_torch.backends.cpu.variant import matrix_slot
from ctv_torch.operators.base import Entry, Tap
from ctv_torch.pixelwise.channels import Channels, Components, Index, Jacobian
from ctv_torch.pixelwise.values import Value

#: `read(cell, component, channel)` is the value of an unknown's component there.
Reader = Callable[[Cell, int, Index], Value]
T = TypeVar("T", Value, Components)


def from_slots(slots: Sequence[str]) -> Reader:
    """Read each component from its slot."""
    return lambda cell, component, channel: cell.get(slots[component], channel)


def apply(pixels: Pixels, number: int, read: Reader, scale: Value | float = 1, *, mixes: bool = True) -> Jacobian:
    """`scale · K x` for the penalty with this number. Without `mixes`, K has no colour matrix."""
    penalty, channels = pixels.row.variant.penalties[number], pixels.row.channels()

    def tap_value(tap: Tap, entry: Entry, c: Index) -> Value:
        value = here = read(pixels.here, tap.component, c)
        if tap.axis is not None:
            value = pixels.following(lambda cell: read(cell, tap.component, c), tap.axis) - here
        # With the mask first, the product can fuse with the sum that follows it.
        return _masked(pixels, value, entry) * (_factor(pixels, tap) * scale)

    def part(of_image: bool) -> Jacobian:
        def entry_value(entry: Entry, c: Index) -> Value:
            terms = [tap_value(tap, entry, c) for tap in entry.taps if (tap.component == 0) == of_image]
            # Adding minus zero changes no number, so the compiler drops it.
            return sum(terms, pixels.lanes.constant(-0.0))

        return channels.map(lambda c: Components(entry_value(entry, c) for entry in penalty.entries))

    image, fields = part(of_image=True), part(of_image=False)
    image = _mix(image, pixels.row.color) if penalty.mixed and mixes else image
    return channels.map(lambda c: _kept(pixels.here, number, c, _steered(pixels.here, number, image[c] + fields[c])))


def minus_adjoint(
    pixels: Pixels,
    base: Channels[Value],
    scale: Value | float,
    duals: Sequence[Jacobian],
    component: int = 0,
    name: str = "dual",
    *,
    mixes: bool = True,
    stored: bool = False,
) -> Channels[Value]:
    """`base − scale · Kᵀduals` for one component. Earlier pixels hold their `duals` in the slots of `name`.

    `stored` says that these do too.
    """

    def added(total: Channels[Value], number: int) -> Channels[Value]:
        penalty = pixels.row.variant.penalties[number]

        def fluxes(cell: Cell, c: Index, dual: Components) -> Components:
            return _steered(cell, number, _kept(cell, number, c, dual))

        def term(c: Index, place: int, tap: Tap) -> Value:
            flux = fluxes(pixels.here, c, duals[number][c])[place]
            if penalty.steered:  # Any other dual variable stays zero in the margins by itself.
                flux = _masked(pixels, flux, penalty.entries[place], of_differences=False)
            if tap.axis is None:
                return -flux
            earlier = pixels.preceding(
                lambda cell: fluxes(cell, c, cell.get_components(name, c, number))[place],
                None if stored else flux,
                tap.axis,
            )
            return flux - earlier

        def terms(c: Index) -> list[Value]:
            return [
                term(c, place, tap) * (_factor(pixels, tap) * scale)
                for place, entry in enumerate(penalty.entries)
                for tap in entry.taps
                if tap.component == component
            ]

        if component or not (penalty.mixed and mixes):
            return total.over(lambda c: sum(terms(c), total[c]))
        unmixed = total.over(lambda c: functools.reduce(Value.__add__, terms(c)))
        mixed = _mix(unmixed, list(zip(*pixels.row.color, strict=True)))
        return total.over(lambda c: total[c] + mixed[c])

    return functools.reduce(added, range(len(duals)), base)


def _steered(cell: Cell, number: int, entries: Components) -> Components:
    if not cell.row.variant.penalties[number].steered:
        return entries
    places = range(len(entries))
    return Components((entries * Components(cell.get(matrix_slot(number, i, j)) for j in places)).sum() for i in places)


def _kept(cell: Cell, number: int, channel: Index, entries: Components) -> Components:
    return (
        entries * cell.get_components("kept", channel, number) if cell.row.variant.penalties[number].masked else entries
    )


def _factor(pixels: Pixels, tap: Tap) -> Value:
    factor = pixels.lanes.constant(tap.coefficient)
    return factor if tap.axis is None else factor * pixels.row.inverse_spacing[tap.axis]


def _masked(pixels: Pixels, value: Value, entry: Entry, of_differences: bool = True) -> Value:
    for axis, margin in enumerate(entry.margins):
        # A last row is its own neighbour, so differences across rows need no mask.
        vanishes = margin == 1 and axis < len(entry.margins) - 1 and all(tap.axis == axis for tap in entry.taps)
        if margin and not (vanishes and of_differences):
            value = pixels.outside_margin(axis, margin).choose(value)
    return value


def _mix(values: Channels[T], matrix: Sequence[Sequence[Value]]) -> Channels[T]:
    rows = [functools.reduce(lambda a, b: a + b, [values[k] * entry for k, entry in enumerate(row)]) for row in matrix]
    return values.over(rows.__getitem__)
