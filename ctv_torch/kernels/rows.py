"""Row functions of the forward pass.

Every solver is one recurrence, with its own steps σ, β, α and γ for each iteration:

    point    = dual + β (dual − previous) + σ ∇ahead
    dual     = project(point)                           or Chambolle's semi-implicit form of it
    target   = data + div dual
    ahead    = image + γ (target − image)
    image    = image + α (target − image)

One pass does both halves in place. The gradient reads `ahead` below and to the right, which are still old, and the
divergence reads `dual` above and to the left, which are already new.
"""

from collections.abc import Callable, Sequence

from ctv_torch.kernels.cells import Pixels, Row
from ctv_torch.kernels.channels import Index
from ctv_torch.kernels.lanes import Lanes, Pair
from ctv_torch.kernels.projections import PIXEL_NORMS, Jacobian

Projection = Callable[[Pixels, Jacobian], Jacobian]


def iterate(row: Row, record: bool = False, project: Projection | None = None) -> None:
    """One iteration. `record` writes the tape for its backward pass, and `project` replaces the projection."""
    variant = row.variant
    dual_step = row.inverse_spacing * row.number("stage", "dual_step")
    momentum, relaxation, overshoot = (row.number("stage", name) for name in ("momentum", "relaxation", "overshoot"))

    def body(pixels: Pixels) -> Sequence[Lanes]:
        here, channels = pixels.here, row.channels()
        old = channels.map(lambda c: here.get_pair("dual", c))
        velocity = channels.map(lambda c: old[c] - here.get_pair("previous", c))
        start = channels.map(lambda c: old[c] + velocity[c] * momentum) if variant.form == "momentum" else old
        ascent = channels.map(lambda c: pixels.differences(lambda cell: cell.get("ahead", c)) * dual_step)
        point = channels.map(lambda c: start[c] + ascent[c])
        dual = project(pixels, point) if project else _move_dual(row, point, ascent, pixels.weight())

        def update(c: Index) -> Sequence[Lanes]:
            image = here.get("image", c)
            correction = _target(pixels, c, dual[c]) - image
            if record:
                pixels.tape.set_pair("point", c, point[c])
                if variant.form == "semi-implicit":
                    pixels.tape.set_pair("ascent", c, ascent[c])
                if variant.step_gradients:
                    pixels.tape.set("ahead", c, here.get("ahead", c))
                    pixels.tape.set("correction", c, correction)
                    if variant.form == "momentum":
                        pixels.tape.set_pair("velocity", c, velocity[c])
            if variant.form == "momentum":
                here.set_pair("previous", c, old[c])
            here.set_pair("dual", c, dual[c])
            here.set("ahead", c, image + overshoot * correction)
            here.set("image", c, image + relaxation * correction)
            pixels.prefetch(c)
            return ()

        return channels.fold(update)

    row.for_each_cell(body)


def measure_gap(row: Row) -> None:
    """Sum `weight · norm(∇image) − ⟨dual, ∇image⟩`, which is not negative at any pixel, and `(target − image)²`."""

    def body(pixels: Pixels) -> Sequence[Lanes]:
        channels = row.channels()
        slope = channels.map(lambda c: pixels.differences(lambda cell: cell.get("image", c)) * row.inverse_spacing)

        def terms(c: Index) -> Sequence[Lanes]:
            dual = pixels.here.get_pair("dual", c)
            residual = _target(pixels, c, dual) - pixels.here.get("image", c)
            return dual.dot(slope[c]), residual * residual

        pairing, residual = channels.fold(terms)
        return pixels.weight() * PIXEL_NORMS[row.variant.norm].value(slope) - pairing, residual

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


def _target(pixels: Pixels, channel: Index, dual: Pair) -> Lanes:
    change, scale = pixels.divergence("dual", channel, dual), pixels.row.inverse_spacing
    return pixels.here.get("data", channel) + change.y * scale.y + change.x * scale.x
