"""Row functions of the backward passes of the recurrence in `rows`, for one penalty."""

import itertools
from collections.abc import Sequence

from ctv_torch.backends.cpu import rows, stencils
from ctv_torch.backends.cpu.cells import Cell, Pixels, Row
from ctv_torch.pixelwise.adjoints import ProxAt, through_semi_implicit
from ctv_torch.pixelwise.channels import Index, Jacobian
from ctv_torch.pixelwise.values import Value


def reverse(row: Row) -> None:
    """The adjoint of one iteration of `rows.iterate`. Each slot holds the gradient by the slot of that name.

    It has the same stencil as the iteration, so it runs in place in the same sweep. The sums are the gradient by
    the weight and, if they are wanted, those by the four steps and by any colour matrix.
    """
    variant, penalty, zero = row.variant, row.variant.penalties[0], row.lanes.constant(-0.0)
    dual_step, momentum, relaxation, overshoot = rows.stage_steps(row)
    # The gradient by the ascent is needed at the neighbours. In the projected form it equals that by the dual.
    flux_slot = "dual" if variant.form == "projected" else "flux"

    def by_best(cell: Cell, component: int, c: Index) -> Value:
        return relaxation * cell.get("image", c) + overshoot * cell.get("ahead", c)

    def body(pixels: Pixels) -> Sequence[Value]:
        here, tape, channels = pixels.here, pixels.tape, row.channels()
        through_best = stencils.apply(pixels, 0, by_best)
        by_dual = channels.map(lambda c: here.get_components("dual", c) - through_best[c])
        prox = _taped_prox(pixels, dual_step)
        if variant.form == "semi-implicit":
            ascent = _taped(pixels, "ascent")
            by_point, by_ascent, by_weight = through_semi_implicit(
                penalty.norm, prox.point, ascent, prox.weight, by_dual
            )
        else:
            by_point = by_ascent = prox.by_point(by_dual)
            by_weight = prox.by_weight(by_dual)
        by_step_in_prox = prox.by_step(by_dual) if variant.step_gradients else zero
        by_scaled_ahead = stencils.minus_adjoint(pixels, channels.map(lambda _: zero), -1, [by_ascent], name=flux_slot)

        def update(c: Index) -> Sequence[Value]:
            image, ahead, best = here.get("image", c), here.get("ahead", c), by_best(here, 0, c)
            point, flux, scaled_ahead = by_point[c], by_ascent[c], by_scaled_ahead[c]
            if variant.form == "momentum":
                here.set_components("dual", c, here.get_components("previous", c) + point * (1 + momentum))
                here.set_components("previous", c, point * -momentum)
            elif variant.form == "semi-implicit":
                here.set_components("dual", c, point)
            here.set_components(flux_slot, c, flux)
            here.set("data", c, here.get("data", c) + best)
            here.set("image", c, image + ahead - best)
            here.set("ahead", c, dual_step * scaled_ahead)
            pixels.prefetch_tape(c)
            if not variant.step_gradients:
                return ()
            correction = tape.get("correction", c)
            by_momentum = point.dot(tape.get_components("velocity", c)) if variant.form == "momentum" else zero
            return scaled_ahead.dot(tape.get("ahead", c)), by_momentum, image.dot(correction), ahead.dot(correction)

        by_color = []
        if penalty.mixed and variant.step_gradients:  # The matrix acts in the ascent, and again in the best image.
            zeros, ascent = channels.map(lambda _: zero), _taped(pixels, "ascent")
            by_mixed_ahead = stencils.minus_adjoint(pixels, zeros, -dual_step, [by_ascent], name=flux_slot, mixes=False)
            dual, slopes = (
                rows.dual_at(pixels, 0, prox.point, ascent, dual_step),
                stencils.apply(pixels, 0, by_best, mixes=False),
            )
            by_color = [
                by_mixed_ahead[i].dot(tape.get("ahead", j)) - dual[i].dot(slopes[j])
                for i, j in itertools.product(range(variant.channels), repeat=2)
            ]
        if penalty.weight_map:
            here.set("weight_gradient", 0, here.get("weight_gradient") + by_weight)
        by_steps = list(channels.fold(update))
        return by_weight, *[x + by_step_in_prox for x in by_steps[:1]], *by_steps[1:], *by_color

    row.for_each_cell(body, sums=5 + len(row.color) ** 2 if variant.step_gradients else 1)


def iterate_linearised(row: Row) -> None:
    """One iteration with the prox linearised at the taped point. Its limit is the minimiser's derivative."""
    rows.iterate(row, linearised=lambda pixels, point, step: _taped_prox(pixels, step).by_point(point))


def finish_linearised(row: Row) -> None:
    """The gradient by the weight, from the state that `iterate_linearised` has reached.

    It is summed, and a map of it replaces the weight map.
    """
    step = row.number("stage", "dual_step")

    def body(pixels: Pixels) -> Sequence[Value]:
        gradient = stencils.apply(pixels, 0, stencils.from_slots(["image"]))
        multiplier = gradient.over(lambda c: gradient[c] + pixels.here.get_components("dual", c) * step.inverse())
        by_weight = -_taped_prox(pixels, step).by_weight(multiplier)
        if row.variant.penalties[0].weight_map:
            pixels.here.set("weight_0", 0, by_weight)
        return (by_weight,)

    row.for_each_cell(body, sums=1)


def _taped(pixels: Pixels, name: str) -> Jacobian:
    return pixels.row.channels().map(lambda c: pixels.tape.get_components(name, c))


def _taped_prox(pixels: Pixels, step: Value) -> ProxAt:
    penalty = pixels.row.variant.penalties[0]
    return ProxAt(
        penalty.function, penalty.norm, _taped(pixels, "point"), step, pixels.weight(), pixels.row.parameters[0]
    )
