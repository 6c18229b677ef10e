"""An iteration of `ctvnet2` as two kernels. `models/dual_step.py` and `models/similar.py` have the same on tensors.

A window's context spreads from its neighbours, so all windows are read before any ascends.
"""

import math

from ctv_torch.backends.cpu.elementary import exp, log
from ctv_torch.backends.cpu.routines import Routine
from ctv_torch.backends.cpu.window_code import Matrix, Planes, Window, each_window
from ctv_torch.backends.cpu.windows import FOLDED, Sizes
from ctv_torch.pixelwise.values import Value


def read(code: Routine, sizes: Sizes) -> None:
    """Store the filters' responses to the image, and add what the network reads in them to `seen`."""
    with each_window(code, sizes) as w:
        patches, response = w.new(9 * FOLDED), w.new(sizes.filters)
        for planes, shift in w.taps(patches):
            w.gather("image", FOLDED, planes, shift, margin=2)
        w.linear("filters", patches, response)
        w.assign(response, lambda z, gain, scale: z * gain * scale, response, "gains", w.gather("scale", 1))
        w.scatter("response", response)
        w.assign(response, _size, response)
        w.scatter("seen", w.linear("read", response, w.new(sizes.width)), adds=True)


def ascend(code: Routine, sizes: Sizes) -> None:
    """Store the context, advance `log_radii` and `dual`, and add `Kᵀ(dual / gains)` to `adjoint`."""
    with each_window(code, sizes) as w:
        context = _spread_context(w)
        response, log_radii, point = (w.gather(name, sizes.filters) for name in ("response", "log_radii", "dual"))
        w.linear("write", context, log_radii, adds=True)
        w.assign(log_radii, lambda x, share, z: x + share * _size(z), log_radii, "own_share", response)
        w.scatter("log_radii", log_radii)
        w.assign(point, lambda step, z, memory, x: step * z + memory * x, "step", response, "memory", point)
        if sizes.window > 1:
            pull, similar = (
                w.linear("write_pull", context, w.new(sizes.filters)),
                _mean_of_similar(w, response, context),
            )
            w.assign(point, lambda x, p, v: x - p * (1 + p * p).inverse_root() * v, point, pull, similar)
        dual = _project(w, point, log_radii, context)
        w.scatter("dual", dual)
        w.assign(dual, lambda x, gain: x * gain.inverse(), dual, "gains")
        for planes, shift in w.taps(w.linear("adjoint_filters", dual, w.new(9 * FOLDED))):
            w.scatter("adjoint", planes, shift, margin=2, adds=True)


def _spread_context(w: Window) -> Planes:
    patches = w.new(9 * w.sizes.width)
    for planes, shift in w.taps(patches, w.job["dilation"], start=-1):
        w.gather("seen", w.sizes.width, planes, shift)
    w.assign(patches, lambda x: 0.5 * (x + abs(x)), patches)  # LLVM makes a slow masked store of a maximum.
    context = w.linear("spread", patches, w.gather("seen", w.sizes.width), adds=True)
    w.scatter("context", context)
    return context


def _mean_of_similar(w: Window, response: Planes, context: Planes) -> Planes:
    code, pitch = w.code, w.sizes.pitch
    directions = w.assign(w.new(response.size), lambda z: z * _energy(z).inverse_root(), response)
    features = w.linear("describe", directions, w.new(w.sizes.features))
    w.linear("describe_context", context, features, adds=True)
    # The scale is positive in the image, and zero outside it.
    bias, scale = w.fold(w.new(1), lambda total, x: total - 0.5 * x * x, 0, features), w.gather("scale", 1)
    w.assign(bias, lambda x, scale: (scale > 0).choose(x, -1e4), bias, scale)
    # Plane k has the weight of place k in each place's mean.
    weights = w.product(Matrix(features.address, w.places, 1, pitch), features, w.new(w.places), bias=bias.address)
    with code.loop(0, w.places) as place:
        code.add_to(weights.address, place * (pitch + 1), code.one_lane.constant(-30))
    largest = w.fold(bias, Value.at_least, -math.inf, weights)
    w.assign(weights, lambda x, top: exp(x - top), weights, largest)
    total = w.fold(largest, Value.__add__, 0, weights)
    means = w.product(Matrix(response.address, response.size, pitch), weights, directions)
    return w.assign(means, Value.__mul__, means, w.assign(total, Value.inverse, total))


def _project(w: Window, point: Planes, log_radii: Planes, context: Planes) -> Planes:
    """The dual variable, in the place of `log_radii`."""
    dual, group = w.assign(log_radii, lambda x, r: x.clipped(_radius(r)), point, log_radii), w.sizes.group
    if group > 1:
        rest, shares = w.assign(point, Value.__sub__, point, dual), w.new(1)
        group_radii = w.linear("write_groups", context, w.new(point.size // group))
        with w.code.loop(0, group_radii.size) as k:
            own_rest, own_dual = w.part(rest, k * group, group), w.part(dual, k * group, group)
            w.fold(shares, lambda total, x: total + x * x, 1e-8, own_rest)
            w.assign(shares, lambda squares, r: squares.shrinkage(_radius(r)), shares, w.part(group_radii, k))
            w.assign(own_dual, Value.plus_product, own_dual, shares, own_rest)
    return dual


def _energy(response: Value) -> Value:
    return 0.2 + 2 * response * response


def _size(response: Value) -> Value:
    return 0.5 * log(_energy(response))


def _radius(logarithm: Value) -> Value:
    return exp(logarithm.at_least(-12).at_most(3))
