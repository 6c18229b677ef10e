"""Row functions of the forward pass. A method names the form that it takes.

The forms "projected", "momentum" and "semi-implicit" are the recurrence of `backends.recurrence`, for plain denoising.
The form "prox" is PDHG with the prox of any fidelity that has a formula, and with any auxiliary fields.

One call does both halves of an iteration in place. K reads the extrapolated unknowns at the next pixel along each axis,
which is still old, and Kᵀ reads the dual variables at the one before, which is already new. The recurrence has a loop
for each half, because a processor can't overlap enough turns of a longer chain of dependent instructions.
"""

from collections.abc import Callable, Sequence

from ctv_torch.backends.cpu import records, stencils
from ctv_torch.backends.cpu.cells import Pixels, Row
from ctv_torch.backends.cpu.variant import unknown_slots
from ctv_torch.pixelwise.channels import Channels, Components, Index, Jacobian
from ctv_torch.pixelwise.functions import next_dual
from ctv_torch.pixelwise.projections import excess
from ctv_torch.pixelwise.values import Value

#: Takes the place of the prox: `(pixels, point, dual step) -> dual`.
LinearisedProx = Callable[[Pixels, Jacobian, Value], Jacobian]


def iterate(row: Row, record: bool = False, linearised: LinearisedProx | None = None) -> None:
    """One iteration of the recurrence. `record` writes the tape for its backward pass, which takes one penalty."""
    variant, clip, numbers = row.variant, _clipping(row), range(len(row.variant.penalties))
    dual_step, momentum, relaxation, overshoot = stage_steps(row)
    extrapolation = overshoot * relaxation.inverse() - 1

    def ascend(pixels: Pixels) -> Sequence[Value]:
        here, old = pixels.here, _duals(pixels)
        points, ascents = zip(*[point_and_ascent(pixels, n, dual_step, momentum) for n in numbers], strict=True)
        if linearised:
            duals = [linearised(pixels, points[0], dual_step)]
        else:
            duals = [dual_at(pixels, n, points[n], ascents[n], dual_step) for n in numbers]

        def update(c: Index) -> Sequence[Value]:
            if record:
                pixels.tape.set_components("point", c, points[0][c])
                if variant.form == "semi-implicit":
                    pixels.tape.set_components("ascent", c, ascents[0][c])
                if variant.step_gradients and variant.form == "momentum":
                    pixels.tape.set_components("velocity", c, old[0][c] - here.get_components("previous", c))
            for n, dual in enumerate([dual[c] for dual in duals]):
                if variant.form == "momentum":
                    here.set_components("previous", c, old[n][c], n)
                here.set_components("dual", c, dual, n)
            (pixels.prefetch_tape if record or linearised else pixels.prefetch)(c)
            return ()

        return row.channels().fold(update)

    def descend(pixels: Pixels) -> Sequence[Value]:
        here, best = pixels.here, stencils.minus_adjoint(pixels, _slot(pixels, "data"), 1, _duals(pixels), stored=True)

        def update(c: Index) -> Sequence[Value]:
            image = here.get("image", c)
            correction = best[c] - image
            if record and variant.step_gradients:
                pixels.tape.set("ahead", c, here.get("ahead", c))
                pixels.tape.set("correction", c, correction)
            new = clip(image + relaxation * correction)
            bounded = variant.data_term.bounded
            here.set("ahead", c, new + extrapolation * (new - image) if bounded else image + overshoot * correction)
            here.set("image", c, new)
            return ()

        return row.channels().fold(update)

    row.for_each_cell(ascend)
    row.for_each_cell(descend)


def iterate_prox(row: Row, measure: bool) -> None:
    """One iteration of the "prox" form, with each plane's own steps.

    The stage's `dual_step` multiplies the dual steps and divides the primal ones, and its `overshoot` is the
    extrapolation. `measure` sums the image's squared change, the dual residual and the fields' residual. Without a
    fidelity, `image` becomes `Kᵀdual`, for an iteration that goes on outside.
    """
    variant, numbers = row.variant, range(len(row.variant.penalties))
    gain, _, _, extrapolation = stage_steps(row)
    dual_steps = [step * gain for step in row.numbers("dual_step")]
    owners = [0, *[number for number, size in enumerate(variant.fields, start=1) for _ in range(size)]]
    steps = [row.number("plane", f"step_{owner}") * gain.inverse() for owner in owners]
    slots, slots_ahead = unknown_slots(variant), unknown_slots(variant, ahead=True)
    next_image = _image_update(row, steps[0])

    def body(pixels: Pixels) -> Sequence[Value]:
        here, channels, old = pixels.here, row.channels(), _duals(pixels)

        def moved_dual(n: int) -> Jacobian:
            ascent = stencils.apply(pixels, n, stencils.from_slots(slots_ahead), dual_steps[n])
            return dual_at(pixels, n, channels.map(lambda c: old[n][c] + ascent[c]), ascent, dual_steps[n])

        duals = [moved_dual(n) for n in numbers]
        unknowns = [next_image(pixels, duals)]
        unknowns += [
            stencils.minus_adjoint(pixels, _slot(pixels, slots[k]), steps[k], duals, k) for k in range(1, len(slots))
        ]

        def update(c: Index) -> Sequence[Value]:
            new, new_duals = [unknown[c] for unknown in unknowns], [dual[c] for dual in duals]
            changes = [value - here.get(slot, c) for value, slot in zip(new, slots, strict=True)]
            dual_changes = [(new_duals[n] - old[n][c]).squared().sum() for n in numbers]
            for n in numbers:
                here.set_components("dual", c, new_duals[n], n)
            for slot, slot_ahead, value, change in zip(slots, slots_ahead, new, changes, strict=True):
                here.set(slot_ahead, c, value + extrapolation * change)
                here.set(slot, c, value)
            pixels.prefetch(c)
            if not measure:
                return ()
            field_changes = [change.squared() for change in changes[1:]]
            return (
                changes[0].squared(),
                _residual(row, dual_changes, dual_steps),
                _residual(row, field_changes, steps[1:]),
            )

        return channels.fold(update)

    row.for_each_cell(body, sums=3 * measure)


def measure_gap(row: Row) -> None:
    """Sum the two parts of the duality gap, neither of which is negative at any pixel. See `Energy.gaps`."""
    clip = _clipping(row)

    def body(pixels: Pixels) -> Sequence[Value]:
        duals, channels = _duals(pixels), row.channels()
        unclipped = stencils.minus_adjoint(pixels, _slot(pixels, "data"), 1, duals, stored=True)

        def gap(n: int) -> Value:
            penalty, numbers = row.variant.penalties[n], (pixels.weight(n), row.parameters[n])
            argument = stencils.apply(pixels, n, stencils.from_slots(["image"]))
            pairing = channels.sum(lambda c: duals[n][c].dot(argument[c]))
            value = penalty.function.value(penalty.norm, argument, *numbers)
            return value + penalty.function.conjugate(duals[n], *numbers) - pairing

        def terms(c: Index) -> Sequence[Value]:
            best = clip(unclipped[c])
            apart = pixels.here.get("image", c) - best
            bounded = row.variant.data_term.bounded
            return apart * (best - unclipped[c]) if bounded else row.lanes.constant(0), apart.squared()

        at_bounds, apart_squared = channels.fold(terms)
        return sum(map(gap, range(len(duals))), at_bounds), apart_squared

    row.for_each_cell(body, sums=2)


def measure_excess(row: Row) -> None:
    """Sum the `excess` over the weight of the point at which the next iteration would take its prox."""
    norm, steps = row.variant.penalties[0].norm, stage_steps(row)[:2]
    row.for_each_cell(lambda pixels: excess(norm, point_and_ascent(pixels, 0, *steps)[0], pixels.weight()), sums=2)


def measure_variation(row: Row) -> None:
    """Sum the norm of the image's Jacobian."""
    norm, image = row.variant.penalties[0].norm, stencils.from_slots(["image"])
    row.for_each_cell(lambda pixels: [norm.value(stencils.apply(pixels, 0, image))], sums=1)


def point_and_ascent(pixels: Pixels, number: int, dual_step: Value, momentum: Value) -> tuple[Jacobian, Jacobian]:
    """Where the recurrence takes a penalty's prox, and the ascent that is a part of it."""
    ascent = stencils.apply(pixels, number, stencils.from_slots(["ahead"]), dual_step)

    def point(c: Index) -> Components:
        start = pixels.here.get_components("dual", c, number)
        if pixels.row.variant.form == "momentum":
            start = start + (start - pixels.here.get_components("previous", c, number)) * momentum
        return start + ascent[c]

    return ascent.over(point), ascent


def stage_steps(row: Row) -> list[Value]:
    """σ, β, α and γ."""
    return [row.number("stage", name) for name in records.STEPS]


def _image_update(row: Row, step: Value) -> Callable[[Pixels, Sequence[Jacobian]], Channels[Value]]:
    """The image's half of the "prox" form."""
    data_term, clip, parameter = row.variant.data_term, _clipping(row), row.number("plane", "data_parameter")
    # The workspace scales images and weights separately, and the fidelity's step is in units that its degree decides.
    prox_step, to_image_scale = step * row.number("plane", "prox_scale"), row.number("plane", "dual_to_image")

    def update(pixels: Pixels, duals: Sequence[Jacobian]) -> Channels[Value]:
        if not data_term.prox:
            return stencils.minus_adjoint(pixels, _slot(pixels, "data"), -to_image_scale, duals)
        moved = stencils.minus_adjoint(pixels, _slot(pixels, "image"), step, duals)
        steps = moved.over(lambda c: prox_step * pixels.here.get("data_weight", c) if data_term.weighted else prox_step)
        return data_term.prox(moved, _slot(pixels, "data"), steps, parameter).map(clip)

    return update


def dual_at(pixels: Pixels, number: int, point: Jacobian, ascent: Jacobian, step: Value) -> Jacobian:
    """A penalty's next dual variable."""
    row, weight = pixels.row, pixels.weight(number)
    penalty = row.variant.penalties[number]
    semi = ascent if row.variant.form == "semi-implicit" else None
    return next_dual(penalty.function, penalty.norm, point, step, weight, row.parameters[number], semi)


def _slot(pixels: Pixels, name: str) -> Channels[Value]:
    return pixels.row.channels().map(lambda c: pixels.here.get(name, c))


def _duals(pixels: Pixels) -> list[Jacobian]:
    def dual(number: int) -> Jacobian:
        return pixels.row.channels().map(lambda c: pixels.here.get_components("dual", c, number))

    return [dual(number) for number in range(len(pixels.row.variant.penalties))]


def _residual(row: Row, squares: Sequence[Value], steps: Sequence[Value]) -> Value:
    return sum((x * step.inverse() for x, step in zip(squares, steps, strict=True)), row.lanes.constant(-0.0))


def _clipping(row: Row) -> Callable[[Value], Value]:
    low, high = row.number("plane", "low"), row.number("plane", "high")
    return lambda value: value.at_least(low).at_most(high) if row.variant.data_term.bounded else value
