"""Row functions of the forward pass.

Every solver is one recurrence, with its own steps σ, β, α and γ for each iteration:

    point    = dual + β (dual − previous) + σ ∇ahead
    dual     = project(point)                           or Chambolle's semi-implicit form of it
    target   = data + div dual
    ahead    = image + γ (target − image)
    image    = image + α (target − image)

One pass does both halves in place. The gradient reads `ahead` at the next pixel along each axis, which is still old,
and the divergence reads `dual` at the one before, which is already new.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeVar

from ctv_torch.kernels.cells import Pixels, Row
from ctv_torch.kernels.channels import Channels, Index
from ctv_torch.kernels.lanes import Components, Lanes
from ctv_torch.kernels.projections import PIXEL_NORMS, Jacobian

Projection = Callable[[Pixels, Jacobian], Jacobian]
T = TypeVar("T", Lanes, Components)


def iterate(row: Row, record: bool = False, project: Projection | None = None) -> None:
    """One iteration. `record` writes the tape for its backward pass, and `project` replaces the projection."""
    variant = row.variant
    dual_step = row.inverse_spacing * row.number("stage", "dual_step")
    momentum, relaxation, overshoot = (row.number("stage", name) for name in ("momentum", "relaxation", "overshoot"))
    clip, extrapolation = _clipping(row), overshoot * relaxation.inverse() - 1

    def body(pixels: Pixels) -> Sequence[Lanes]:
        here, channels = pixels.here, row.channels()
        old = channels.map(lambda c: here.get_components("dual", c))
        velocity = channels.map(lambda c: old[c] - here.get_components("previous", c))
        start = channels.map(lambda c: old[c] + velocity[c] * momentum) if variant.form == "momentum" else old
        ascent = _slope(pixels, "ahead", dual_step)
        point = channels.map(lambda c: start[c] + ascent[c])
        dual = project(pixels, point) if project else _move_dual(row, point, ascent, pixels.weight())
        target = _plus_divergence(pixels, "data", dual, row.inverse_spacing)

        def update(c: Index) -> Sequence[Lanes]:
            image = here.get("image", c)
            correction = target[c] - image
            if record:
                pixels.tape.set_components("point", c, point[c])
                if variant.form == "semi-implicit":
                    pixels.tape.set_components("ascent", c, ascent[c])
                if variant.step_gradients:
                    pixels.tape.set("ahead", c, here.get("ahead", c))
                    pixels.tape.set("correction", c, correction)
                    if variant.form == "momentum":
                        pixels.tape.set_components("velocity", c, velocity[c])
            if variant.form == "momentum":
                here.set_components("previous", c, old[c])
            new = clip(image + relaxation * correction)
            ahead = new + extrapolation * (new - image) if variant.bounded else image + overshoot * correction
            here.set_components("dual", c, dual[c])
            here.set("ahead", c, ahead)
            here.set("image", c, new)
            (pixels.prefetch_tape if record or project else pixels.prefetch)(c)
            return ()

        return channels.fold(update)

    row.for_each_cell(body)


def iterate_prox(row: Row, measure: bool) -> None:
    """One iteration of PDHG with the prox of the variant's fidelity, and with each plane's own steps.

    The stage's `overshoot` is the extrapolation. `measure` sums the squared changes of the image and the dual.
    Without a fidelity, `image` becomes `Kᵀdual`, for an iteration that goes on outside.
    """
    variant, clip = row.variant, _clipping(row)
    step, extrapolation = row.number("plane", "step"), row.number("stage", "overshoot")
    dual_step, descent = row.inverse_spacing * row.number("plane", "dual_step"), row.inverse_spacing * step
    # The l2 fidelity is quadratic, so its step has no units. The others' is a threshold on the image's scale.
    strength = step * row.number("plane", "weight_scale") if variant.fidelity != "l2" else step
    to_image_scale = -row.number("plane", "scale") * row.number("plane", "weight_scale").inverse()

    def body(pixels: Pixels) -> Sequence[Lanes]:
        here, channels = pixels.here, row.channels()
        old, ascent = channels.map(lambda c: here.get_components("dual", c)), _slope(pixels, "ahead", dual_step)
        dual = _move_dual(row, channels.map(lambda c: old[c] + ascent[c]), ascent, pixels.weight())
        if variant.fidelity:
            moved = _plus_divergence(pixels, "image", dual, descent)
            residual = channels.map(lambda c: moved[c] - here.get("data", c))
            kept = _shrink(
                variant.fidelity,
                residual,
                channels.map(lambda c: strength * here.get("trust", c) if variant.masked else strength),
            )
            new = channels.map(lambda c: clip(here.get("data", c) + kept[c]))
        else:
            new = _plus_divergence(pixels, "data", dual, row.inverse_spacing * to_image_scale)

        def update(c: Index) -> Sequence[Lanes]:
            change, dual_change = new[c] - here.get("image", c), dual[c] - old[c]
            here.set_components("dual", c, dual[c])
            here.set("ahead", c, new[c] + extrapolation * change)
            here.set("image", c, new[c])
            pixels.prefetch(c)
            return (change * change, dual_change.dot(dual_change)) if measure else ()

        return channels.fold(update)

    row.for_each_cell(body, sums=2 * measure)


def measure_gap(row: Row) -> None:
    """Sum the two parts of the duality gap, neither of which is negative at any pixel. See `Energy.gaps`."""
    clip = _clipping(row)

    def body(pixels: Pixels) -> Sequence[Lanes]:
        slope = _slope(pixels, "image", row.inverse_spacing)
        dual = row.channels().map(lambda c: pixels.here.get_components("dual", c))
        target = _plus_divergence(pixels, "data", dual, row.inverse_spacing)

        def terms(c: Index) -> Sequence[Lanes]:
            best, pairing = clip(target[c]), dual[c].dot(slope[c])
            apart = pixels.here.get("image", c) - best
            return pairing + apart * (target[c] - best) if row.variant.bounded else pairing, apart * apart

        pairing, apart_squared = row.channels().fold(terms)
        return pixels.weight() * PIXEL_NORMS[row.variant.norm].value(slope) - pairing, apart_squared

    row.for_each_cell(body, sums=2)


def group_lengths(row: Row, a: Jacobian) -> tuple[Jacobian, Jacobian]:
    """For each entry, the Euclidean length of its group and the inverse of that."""
    group_sums = PIXEL_NORMS[row.variant.norm].group_sums
    assert group_sums, "the semi-implicit form needs a sum of Euclidean lengths"
    squares = group_sums(a.map(lambda d: d * d))
    inverses = squares.map(lambda square: square.map(Lanes.inverse_root))
    return a.over(lambda c: squares[c] * inverses[c]), inverses


def _move_dual(row: Row, point: Jacobian, ascent: Jacobian, weight: Lanes) -> Jacobian:
    if row.variant.form == "semi-implicit":
        lengths, _ = group_lengths(row, ascent)
        dual = point.over(lambda c: point[c] * (lengths[c] + weight).map(Lanes.inverse) * weight)
    else:
        dual = PIXEL_NORMS[row.variant.norm].project(point, weight)
    # Without this, rounding could leave a trace, and weight zero would not return the data exactly.
    return dual.map(lambda d: d.map((weight > 0).choose))


def _slope(pixels: Pixels, field: str, scale: Components) -> Jacobian:
    """`K` of a field, times `scale`."""
    slope = pixels.row.channels().map(lambda c: pixels.differences(lambda cell: cell.get(field, c)) * scale)
    return _mix(slope, pixels.row.variant.color)


def _plus_divergence(pixels: Pixels, field: str, dual: Jacobian, scale: Components) -> Channels[Lanes]:
    """A field minus `Kᵀdual` times `scale`."""
    change = dual.over(lambda c: pixels.divergence("dual", c, dual[c]))
    if color := pixels.row.variant.color:
        mixed = _mix(change.map(scale.dot), tuple(zip(*color, strict=True)))
        return dual.over(lambda c: pixels.here.get(field, c) + mixed[c])
    return dual.over(lambda c: sum(change[c] * scale, pixels.here.get(field, c)))


def _mix(values: Channels[T], matrix: tuple[tuple[float, ...], ...]) -> Channels[T]:
    if not matrix:
        return values
    rows = [functools.reduce(lambda a, b: a + b, [values[k] * entry for k, entry in enumerate(row)]) for row in matrix]
    return values.over(rows.__getitem__)


def _clipping(row: Row) -> Callable[[Lanes], Lanes]:
    low, high = row.number("plane", "low"), row.number("plane", "high")
    return lambda value: value.at_least(low).at_most(high) if row.variant.bounded else value


def _shrink(fidelity: str, residual: Channels[Lanes], step: Channels[Lanes]) -> Channels[Lanes]:
    """The prox of `step · fidelity`. A step of zero marks a value that is missing."""
    if fidelity == "l2":
        return residual.over(lambda c: residual[c] * (1 + step[c]).inverse())
    if fidelity == "l1":
        return residual.over(lambda c: residual[c] - residual[c].at_least(-step[c]).at_most(step[c]))
    inverse = residual.over(lambda c: (step[c] > 0).choose(residual[c])).sum(lambda known: known * known).inverse_root()
    return residual.over(lambda c: residual[c] * (1 - step[c] * inverse).at_least(0))
