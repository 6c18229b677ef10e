"""What each kernel computes at a pixel. The recurrence is that of `backends.recurrence`, in two launches:

    ascend:   new_dual = the prox of the conjugate at dual + β (dual − previous) + σ K ahead
    descend:  best = data − Kᵀnew_dual, and the new image and its extrapolation from that

A name with `by_` holds the gradient by what it names. The backward kernels recompute all else from the forward states.
"""

from ctv_torch.backends.triton.program import Program
from ctv_torch.pixelwise.adjoints import ProxAt, dot, through_semi_implicit
from ctv_torch.pixelwise.channels import Channels, Components, Jacobian
from ctv_torch.pixelwise.functions import next_dual
from ctv_torch.pixelwise.values import Value


def ascend(p: Program) -> None:
    """The dual variable's half of an iteration."""
    point, ascent = _point(p, "dual", "previous", "ahead")
    prox = _prox(p, point)
    p.store("new_dual", next_dual(*prox, ascent if p.variant.form == "semi-implicit" else None))


def ascend_linearised(p: Program) -> None:
    """`ascend` with the prox linearised at a minimiser and its dual variable."""
    step, dual, gradient = p.step("dual_step"), p.jacobian("solution_dual"), p.gradient("solution")
    prox = _prox(p, dual.over(lambda c: dual[c] + gradient[c] * step))
    p.store("new_dual", prox.by_point(_point(p, "dual", "previous", "ahead")[0]))


def descend(p: Program) -> None:
    """The image's half of an iteration."""
    image, correction = p.image("image"), _correction(p)
    p.store("new_image", image.over(lambda c: image[c] + p.step("relaxation") * correction[c]))
    p.store("new_ahead", image.over(lambda c: image[c] + p.step("overshoot") * correction[c]))


def adjoint(p: Program) -> None:
    """`Kᵀdual`."""
    p.store("result", p.adjoint("dual"))


def reverse_ascend(p: Program) -> None:
    """Pull back through `best` and `ascend`. `flux` is the gradient by the ascent. The sums are those by σ and β."""
    form, (point, ascent) = p.variant.form, _point(p, "dual", "previous", "ahead")
    prox, old, images, aheads = _prox(p, point), p.jacobian("by_dual"), p.gradient("by_image"), p.gradient("by_ahead")
    by_dual = old.over(lambda c: old[c] - images[c] * p.step("relaxation") - aheads[c] * p.step("overshoot"))
    if form == "semi-implicit":
        by_point, flux, by_weight = through_semi_implicit(p.norm, point, ascent, prox.weight, by_dual)
    else:
        by_point = flux = prox.by_point(by_dual)
        by_weight = prox.by_weight(by_dual)
    by_step, by_momentum = dot(flux, p.gradient("ahead")) + prox.by_step(by_dual), p.constant(0)
    if form == "momentum":
        momentum, carried, dual, previous = p.step("momentum"), *map(p.jacobian, ("by_previous", "dual", "previous"))
        by_momentum = dot(by_point, dual.over(lambda c: dual[c] - previous[c]))
        p.store("by_previous", by_point.map(lambda d: d * -momentum))
        p.store("by_dual", by_point.over(lambda c: carried[c] + by_point[c] * (1 + momentum)))
    else:
        p.store("by_dual", by_point)
    p.store("flux", p.within_borders(flux))
    p.store("by_weight", p.scalar("by_weight") + by_weight)
    p.store_sums("sums", by_step, by_momentum)


def reverse_descend(p: Program) -> None:
    """Pull back through the rest of an iteration. The sums are the gradients by α and γ."""
    by_image, by_ahead, by_data, correction = *map(p.image, ("by_image", "by_ahead", "by_data")), _correction(p)
    by_best = by_image.over(lambda c: p.step("relaxation") * by_image[c] + p.step("overshoot") * by_ahead[c])
    p.store("by_data", by_data.over(lambda c: by_data[c] + by_best[c]))
    p.store("by_image", by_image.over(lambda c: by_image[c] + by_ahead[c] - by_best[c]))
    p.store("by_ahead", p.adjoint("flux").map(lambda value: p.step("dual_step") * value))
    sums = correction.over(lambda c: (by_image[c] * correction[c], by_ahead[c] * correction[c])).fold(list)
    p.store_sums("sums", *sums)


def project(p: Program) -> None:
    """The projection of `a`. It works on `a` times the plane's scale, as the weight already is."""
    inverse = p.step("scale").inverse()
    p.store("result", next_dual(*_prox(p, _scaled(p, p.jacobian("a")))).map(lambda d: d * inverse))


def reverse_project(p: Program) -> None:
    """Pull `gradient` back through `project`."""
    prox, gradient = _prox(p, _scaled(p, p.jacobian("a"))), p.jacobian("gradient")
    p.store("by_a", prox.by_point(gradient))
    p.store("by_weight", prox.by_weight(gradient))


def measure(p: Program) -> None:
    """The function of the gradient of `image`, at a weight of one."""
    p.store("result", _value(p, _scaled(p, p.gradient("image"))) * p.step("scale").inverse())


def reverse_measure(p: Program) -> None:
    """The gradient of `measure` by the image's gradient, from one tangent for each entry."""
    a, one = _scaled(p, p.gradient("image")), p.constant(1)

    def derivative(channel: int, axis: int) -> Value:
        moving = Components(entry.with_tangent(one if k == axis else None) for k, entry in enumerate(a[channel]))
        return _value(p, a.over(lambda c: moving if c == channel else a[c])).derivative() * p.scalar("gradient")

    p.store("flux", p.within_borders(a.over(lambda c: Components(derivative(c, axis) for axis in range(len(a[c]))))))


def _point(p: Program, dual: str, previous: str, ahead: str) -> tuple[Jacobian, Jacobian]:
    """Where the prox is taken, and the ascent that is a part of it."""
    start, ascent = p.jacobian(dual), p.gradient(ahead).map(lambda d: d * p.step("dual_step"))
    if p.variant.form != "momentum":
        return start.over(lambda c: start[c] + ascent[c]), ascent
    earlier = p.jacobian(previous)
    return start.over(lambda c: start[c] + (start[c] - earlier[c]) * p.step("momentum") + ascent[c]), ascent


def _prox(p: Program, point: Jacobian) -> ProxAt:
    return ProxAt(p.penalty, p.norm, point, p.step("dual_step"), p.weight(), p.step("parameter"))


def _correction(p: Program) -> Channels[Value]:
    data, adjoints, image = p.image("data"), p.adjoint("new_dual"), p.image("image")
    return data.over(lambda c: data[c] - adjoints[c] - image[c])


def _value(p: Program, a: Jacobian) -> Value:
    return p.penalty.value(p.norm, a, p.constant(1), p.step("parameter"))


def _scaled(p: Program, a: Jacobian) -> Jacobian:
    return a.map(lambda d: d * p.step("scale"))


KERNELS = {
    kernel.__name__: kernel
    for kernel in (
        *(ascend, ascend_linearised, descend, adjoint, reverse_ascend, reverse_descend),
        *(project, reverse_project, measure, reverse_measure),
    )
}
