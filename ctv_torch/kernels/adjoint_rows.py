"""Row functions of the backward passes.

The Jacobian of a projection onto a convex set is symmetric. So pushing a gradient forwards through the projection,
as a tangent, is the same as pulling it back, and no projection needs a backward pass of its own.
"""

from collections.abc import Sequence

from ctv_torch.kernels import rows
from ctv_torch.kernels.cells import Cell, Pixels, Row
from ctv_torch.kernels.channels import Index
from ctv_torch.kernels.lanes import Components, Lanes
from ctv_torch.kernels.projections import PIXEL_NORMS, Jacobian


def reverse(row: Row) -> None:
    """The adjoint of one iteration of `rows.iterate`. Each field holds the gradient by the field of that name.

    It has the same stencil as the iteration, so it runs in place in the same sweep. The sums are the gradient by
    the weight and, if they are wanted, those by the four steps.
    """
    variant = row.variant
    dual_step, momentum, relaxation, overshoot = (
        row.number("stage", name) for name in ("dual_step", "momentum", "relaxation", "overshoot")
    )
    # The gradient by the ascent is needed at the neighbours. In the projected form it equals that by the dual.
    flux_field = "dual" if variant.form == "projected" else "flux"

    def by_target(cell: Cell, c: Index) -> Lanes:
        return relaxation * cell.get("image", c) + overshoot * cell.get("ahead", c)

    def body(pixels: Pixels) -> Sequence[Lanes]:
        here, tape, channels = pixels.here, pixels.tape, row.channels()
        by_dual = channels.map(
            lambda c: (
                here.get_components("dual", c)
                - pixels.differences(lambda cell: by_target(cell, c)) * row.inverse_spacing
            )
        )
        if variant.form == "semi-implicit":
            by_point, by_ascent, by_weight = _reverse_semi_implicit(pixels, by_dual)
        else:
            by_point = by_ascent = _project_taped(pixels, by_dual)
            by_weight = _weight_derivative(pixels, by_dual)

        def update(c: Index) -> Sequence[Lanes]:
            image, ahead, target = here.get("image", c), here.get("ahead", c), by_target(here, c)
            point, flux = by_point[c], by_ascent[c]
            by_scaled_ahead = -pixels.divergence(flux_field, c, flux).dot(row.inverse_spacing)
            if variant.form == "momentum":
                here.set_components("dual", c, here.get_components("previous", c) + point * (1 + momentum))
                here.set_components("previous", c, point * -momentum)
            elif variant.form == "semi-implicit":
                here.set_components("dual", c, point)
            here.set_components(flux_field, c, flux)
            here.set("data", c, here.get("data", c) + target)
            here.set("image", c, image + ahead - target)
            here.set("ahead", c, dual_step * by_scaled_ahead)
            pixels.prefetch_tape(c)
            if not variant.step_gradients:
                return ()
            correction = tape.get("correction", c)
            by_momentum = (
                point.dot(tape.get_components("velocity", c)) if variant.form == "momentum" else row.code.constant(0)
            )
            return by_scaled_ahead * tape.get("ahead", c), by_momentum, image * correction, ahead * correction

        if variant.weight_map:
            here.set("weight_gradient", 0, here.get("weight_gradient") + by_weight)
        return by_weight, *channels.fold(update)

    row.for_each_cell(body, sums=5 if variant.step_gradients else 1)


def iterate_linearised(row: Row) -> None:
    """One iteration with the projection linearised at the taped point. Its limit is the minimiser's derivative."""
    rows.iterate(row, project=_project_taped)


def finish_linearised(row: Row) -> None:
    """The gradient by the weight, from the state that `iterate_linearised` has reached.

    It is summed, and a map of it replaces the weight map.
    """
    inverse_step = row.number("stage", "dual_step").inverse()

    def body(pixels: Pixels) -> Sequence[Lanes]:
        def multiplier(c: Index) -> Components:
            slope = pixels.differences(lambda cell: cell.get("image", c)) * row.inverse_spacing
            return slope + pixels.here.get_components("dual", c) * inverse_step

        by_weight = -_weight_derivative(pixels, row.channels().map(multiplier))
        if row.variant.weight_map:
            pixels.here.set("weight", 0, by_weight)
        return (by_weight,)

    row.for_each_cell(body, sums=1)


def _project_taped(pixels: Pixels, along: Jacobian | None) -> Jacobian:
    """The derivative of the projection of the taped point: in the direction `along`, or else by the weight."""
    code, weight = pixels.code, pixels.weight()
    point = pixels.row.channels().map(lambda c: pixels.tape.get_components("point", c))
    # At weight zero, the derivative by the weight is its limit from above.
    radius = weight.at_least(code.epsilon**1.5)
    project = PIXEL_NORMS[pixels.row.variant.norm].project
    if along:
        result = project(point.over(lambda c: point[c].map(Lanes.moving, along[c])), radius)
        return result.map(lambda d: d.map(lambda entry: (weight > 0).choose(entry.derivative())))
    return project(point, radius.moving(code.constant(1))).map(lambda d: d.map(Lanes.derivative))


def _weight_derivative(pixels: Pixels, gradient: Jacobian) -> Lanes:
    change = _project_taped(pixels, None)
    return pixels.row.channels().sum(lambda c: change[c].dot(gradient[c]))


def _reverse_semi_implicit(pixels: Pixels, gradient: Jacobian) -> tuple[Jacobian, Jacobian, Lanes]:
    """Pull back through `point · weight / (weight + |ascent|)`, to the point, the ascent and the weight."""
    row, weight, channels = pixels.row, pixels.weight(), pixels.row.channels()
    point = channels.map(lambda c: pixels.tape.get_components("point", c))
    ascent = channels.map(lambda c: pixels.tape.get_components("ascent", c))
    lengths, inverse_lengths = rows.group_lengths(row, ascent)
    inverse = lengths.map(lambda length: (length + weight).map(lambda total: (total > 0).choose(total.inverse())))
    pairing = channels.map(lambda c: gradient[c] * point[c] * inverse[c])
    group_sums = PIXEL_NORMS[row.variant.norm].group_sums
    assert group_sums
    group_pairing = group_sums(pairing)
    by_point = channels.map(lambda c: gradient[c] * (inverse[c] * weight))
    by_ascent = channels.map(
        lambda c: by_point[c] - ascent[c] * inverse_lengths[c] * (inverse[c] * weight) * group_pairing[c]
    )
    return by_point, by_ascent, channels.sum(lambda c: pairing[c].dot(lengths[c] * inverse[c]))
