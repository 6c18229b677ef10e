"""Inpainting and periodic deblurring against deepinv: the time to come within 0.1 dB of the converged PSNR.

Three of deepinv's solvers are tried, each over a grid of step sizes, and each is timed at its best.
"""

import functools
import itertools

import numpy as np
import torch
from deepinv import optim, physics
from deepinv.models import TVDenoiser

import ctv_torch as ctv
from experiments import common
from experiments.common import psnr, table

NOISE, MARGIN = 0.01, 0.1


class Arrived(Exception):
    """Ends one of deepinv's runs."""


def primal_dual(step, weight, **options):
    def start(y, model):
        x = model.A_adjoint(y)
        return {"est": (x, x, torch.zeros_like(TVDenoiser.nabla(x)))}

    steps = {"stepsize": step, "stepsize_dual": 1 / (8 * step)}
    parts = {"K": TVDenoiser.nabla, "K_adjoint": TVDenoiser.nabla_adjoint, "prior": optim.L12Prior(l2_axis=-1)}
    return optim.PDCP(
        data_fidelity=optim.L2(), lambda_reg=weight, g_first=True, custom_init=start, **steps, **parts, **options
    )


def with_inner_loop(kind, inner, step, weight, **options):
    """`TVPrior` starts each prox from the last one, so a few inner iterations are enough."""
    prior = optim.TVPrior(def_crit=0, n_it_max=inner)
    return kind(data_fidelity=optim.L2(), prior=prior, lambda_reg=weight, stepsize=step, **options)


def candidates(weight):
    """Each solver's settings, with the likeliest first, and the TV iterations that one of its own takes."""
    steps = [scale / weight for scale in (0.02, 0.05, 0.01, 0.1, 0.005, 0.2)]
    yield "PDCP", [(1, functools.partial(primal_dual, step, weight)) for step in steps]
    for kind, sizes in ((optim.ADMM, steps[:4]), (optim.FISTA, [1.0])):
        settings = itertools.product((3, 10), sizes)
        yield kind.__name__, [(n, functools.partial(with_inner_loop, kind, n, step, weight)) for n, step in settings]


def iterations_needed(make, data, model, close_enough, most):
    seen = []

    def watch(values, previous, image):
        seen.append(close_enough(image[None]))
        if seen[-1]:
            raise Arrived
        return 0

    try:
        make(max_iter=max(most, 1), custom_metrics={"watch": watch})(data, model, compute_metrics=True)
    except Arrived:
        return len(seen)
    return None


def compare(title, clean, model, restore, weight):
    data = model.A(clean) + NOISE * torch.randn(clean.shape, generator=torch.Generator().manual_seed(0))
    ours = functools.partial(restore, data, weight=weight, norm="channelwise", tol=0)
    converged = psnr(ours(max_iter=2000).numpy(), clean)

    def close_enough(image):
        return abs(psnr(image.numpy(), clean) - converged) <= MARGIN

    counts = {"ctv-torch": next(count for count in itertools.count(1) if close_enough(ours(max_iter=count)))}
    calls, budget = {"ctv-torch": functools.partial(ours, max_iter=counts["ctv-torch"])}, 300
    for name, settings in candidates(weight):
        most = 2 * budget
        for inner, make in settings:
            if count := iterations_needed(make, data, model, close_enough, most // inner):
                counts[name], most = count, count * inner
                calls[name] = lambda make=make, count=count: make(max_iter=count)(data, model)
        budget = min(budget, most)
    calls["ctv-torch, default tol"] = functools.partial(ours, tol=1e-3)
    times = common.race(calls)
    rows = [[n, counts.get(n, ""), f"{1000 * t:.0f} ms", f"{t / times['ctv-torch']:.1f}×"] for n, t in times.items()]
    table([f"{title}, {converged:.2f} dB", "Iterations", "Time", "Relative"], rows)


def inpainting(data):
    clean = common.kodak(data, 20)
    masks = {
        "Scribbles": common.scribbles(clean, 20.58),
        "Half": np.random.default_rng(0).random(clean.shape[:2]) < 0.5,
    }
    for title, missing in masks.items():
        model = physics.Inpainting((3, *missing.shape), torch.from_numpy(~missing).float().expand(1, 3, -1, -1))
        compare(title, common.as_batch(clean), model, functools.partial(ctv.inpaint, missing=missing), 0.005)


def deblurring(data):
    clean = common.as_batch(common.kodak(data, 3))
    kernels = {"Gaussian": common.gaussian_kernel(2, 9), "Camera shake": np.load(data / "kernels" / "levin1.npy")}
    for title, kernel in kernels.items():
        model = physics.BlurFFT(clean.shape[1:], torch.tensor(kernel / kernel.sum()).float()[None, None])
        compare(title, clean, model, functools.partial(ctv.deblur, kernel=kernel, boundary="periodic"), 0.001)


if __name__ == "__main__":
    with torch.no_grad():
        common.run_parts(__doc__, inpainting, deblurring)
