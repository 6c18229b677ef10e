"""Row functions of the backward passes of the recurrence in `rows`, for one penalty.

The Jacobian of a prox is symmetric. So pushing a gradient forwards through the prox, as a tangent, is the same as
pulling it back, and no formula needs a backward pass of its own.
"""

from collections.abc import Sequence

from ctv_torch.backends.cpu import rows, stencils
from ctv_torch.backends.cpu.cells import Cell, Pixels, Row
from ctv_torch.pixelwise.channels import Index, Jacobian
from ctv_torch.pixelwise.values import Value


def reverse(row: Row) -> None:
    """The adjoint of one iteration of `rows.iterate`. Each slot holds the gradient by the slot of that name.

    It has the same stencil as the iteration, so it runs in place in the same sweep. The sums are the gradient by
    the weight and, if they are wanted, those by the four steps.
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
        if variant.form == "semi-implicit":
            by_point, by_ascent, by_weight = _reverse_semi_implicit(pixels, by_dual)
        else:
            by_point = by_ascent = _linearised_prox(pixels, by_dual, dual_step)
            by_weight = _scalar_derivative(pixels, by_dual, dual_step, by_weight=True)
        by_step_in_prox = zero
        if variant.step_gradients and not penalty.function.is_norm:
            by_step_in_prox = _scalar_derivative(pixels, by_dual, dual_step, by_weight=False)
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
            return scaled_ahead * tape.get("ahead", c), by_momentum, image * correction, ahead * correction

        if penalty.weight_map:
            here.set("weight_gradient", 0, here.get("weight_gradient") + by_weight)
        by_steps = list(channels.fold(update))
        return by_weight, *[x + by_step_in_prox for x in by_steps[:1]], *by_steps[1:]

    row.for_each_cell(body, sums=5 if variant.step_gradients else 1)


def iterate_linearised(row: Row) -> None:
    """One iteration with the prox linearised at the taped point. Its limit is the minimiser's derivative."""
    rows.iterate(row, linearised=_linearised_prox)


def finish_linearised(row: Row) -> None:
    """The gradient by the weight, from the state that `iterate_linearised` has reached.

    It is summed, and a map of it replaces the weight map.
    """
    step = row.number("stage", "dual_step")

    def body(pixels: Pixels) -> Sequence[Value]:
        gradient = stencils.apply(pixels, 0, stencils.from_slots(["image"]))
        multiplier = gradient.over(lambda c: gradient[c] + pixels.here.get_components("dual", c) * step.inverse())
        by_weight = -_scalar_derivative(pixels, multiplier, step, by_weight=True)
        if row.variant.penalties[0].weight_map:
            pixels.here.set("weight_0", 0, by_weight)
        return (by_weight,)

    row.for_each_cell(body, sums=1)


def _taped(pixels: Pixels, name: str) -> Jacobian:
    return pixels.row.channels().map(lambda c: pixels.tape.get_components(name, c))


def _prox_tangent(pixels: Pixels, point: Jacobian, step: Value, weight_tangent: Value | None = None) -> Jacobian:
    penalty = pixels.row.variant.penalties[0]
    # At weight zero, the derivative by the weight is its limit from above.
    weight = pixels.weight().at_least(pixels.lanes.epsilon**1.5).with_tangent(weight_tangent)
    dual = penalty.function.conjugate_prox(penalty.norm, point, step, weight, pixels.row.parameters[0])
    return dual.map(lambda d: d.map(Value.derivative))


def _linearised_prox(pixels: Pixels, direction: Jacobian, step: Value) -> Jacobian:
    """The derivative of the prox at the taped point, in a direction."""
    point, weighted = _taped(pixels, "point"), pixels.weight() > 0
    tangent = _prox_tangent(pixels, point.over(lambda c: point[c].map(Value.with_tangent, direction[c])), step)
    return tangent.map(lambda d: d.map(weighted.choose))


def _scalar_derivative(pixels: Pixels, gradient: Jacobian, step: Value, by_weight: bool) -> Value:
    """Pull `gradient` back through the prox at the taped point, to the weight or else to the step."""
    one, point = pixels.lanes.constant(1), _taped(pixels, "point")
    change = (
        _prox_tangent(pixels, point, step, one) if by_weight else _prox_tangent(pixels, point, step.with_tangent(one))
    )
    return pixels.row.channels().sum(lambda c: change[c].dot(gradient[c]))


def _reverse_semi_implicit(pixels: Pixels, gradient: Jacobian) -> tuple[Jacobian, Jacobian, Value]:
    """Pull back through `point · weight / (weight + |ascent|)`, to the point, the ascent and the weight."""
    weight, channels = pixels.weight(), pixels.row.channels()
    point, ascent = _taped(pixels, "point"), _taped(pixels, "ascent")
    group_sums = pixels.row.variant.penalties[0].norm.group_sums
    assert group_sums
    squares = group_sums(ascent.map(lambda d: d * d))
    inverse_lengths = squares.map(lambda square: square.map(Value.inverse_root))
    lengths = channels.map(lambda c: squares[c] * inverse_lengths[c])
    inverse = lengths.map(lambda length: (length + weight).map(lambda total: (total > 0).choose(total.inverse())))
    pairing = channels.map(lambda c: gradient[c] * point[c] * inverse[c])
    group_pairing = group_sums(pairing)
    by_point = channels.map(lambda c: gradient[c] * (inverse[c] * weight))
    by_ascent = channels.map(
        lambda c: by_point[c] - ascent[c] * inverse_lengths[c] * (inverse[c] * weight) * group_pairing[c]
    )
    return by_point, by_ascent, channels.sum(lambda c: pairing[c].dot(lengths[c] * inverse[c]))
