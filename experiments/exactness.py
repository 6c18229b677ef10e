"""The largest errors against CVXPY, and between the back ends. The tests bound these; this prints them."""

import itertools

import cvxpy as cp
import numpy as np
import torch
from scipy import ndimage

import ctv_torch as ctv
from experiments.common import table
from tests import conic
from tests.helpers import FUSED, SOLVERS, backends_for

RANDOM = np.random.default_rng(0)


def proxes():
    a = RANDOM.normal(size=(3, 2, 12))
    for norm in ctv.NORMS:
        yield abs(ctv.get_norm(norm).prox(torch.from_numpy(a)[None], 0.7)[0].numpy() - conic.prox(norm, a, 0.7)).max()


def minimisers():
    image = RANDOM.random((3, 4, 5))
    for norm in ctv.NORMS:
        exact, options = conic.denoise(norm, image, 0.12), {"channel_axis": 0, "tol": 2e-5, "max_iter": 200_000}
        for solver, backend in itertools.product(SOLVERS, backends_for(norm)):
            yield abs(ctv.denoise(image, 0.12, norm=norm, solver=solver, backend=backend, **options) - exact).max()


def energies():
    """Each fidelity with each kind of forward model, with bounds and without, and on complex data."""
    space, kernel, missing = (5, 6), RANDOM.random((2, 3)) / 3, RANDOM.random((5, 6)) < 0.3
    mixing = RANDOM.normal(size=(30, 30)) / 5
    models = [
        (None, lambda x: x),
        (ctv.operators.Mask(missing), lambda x: x * ~missing),
        (ctv.operators.Blur(kernel, boundary="periodic"), lambda x: ndimage.convolve(x, kernel, mode="wrap")),
        (ctv.operators.Blur(kernel, boundary="reflect"), lambda x: ndimage.convolve(x, kernel, mode="reflect")),
        (lambda x: (x.flatten(2) @ torch.from_numpy(mixing).to(x)).view_as(x), lambda x: x.ravel() @ mixing),
    ]
    kinds = [(None, 0), ((0.3, 0.6), 0), (None, 1j)]
    weights = {"l2": 0.05, "l1": 0.4, "l21": 0.3}
    for (forward, reference), (bounds, unit), fidelity in itertools.product(models, kinds, weights):
        matrix, u = conic.matrix_of(reference, space), cp.Variable((3, 30), complex=bool(unit))
        data = (RANDOM.random(u.shape) + unit * RANDOM.random(u.shape)) @ matrix
        energy = conic.fidelity(fidelity, u @ matrix - data) + conic.total_variation(
            "l221", u, space, weights[fidelity]
        )
        least = conic.minimise(energy, [u >= bounds[0], u <= bounds[1]] if bounds else [])
        options = {"norm": "l221", "fidelity": fidelity, "forward": forward, "bounds": bounds}
        problem = ctv.Problem(torch.from_numpy(data).reshape(1, 3, *space), weights[fidelity], **options)
        u.value = ctv.solve(problem, tol=3e-5).image.reshape(u.shape).numpy()
        yield abs(energy.value / least - 1)


def back_ends():
    for norm, channels in itertools.product(FUSED, (1, 3, 4, 31)):
        image, weight = torch.rand(1, channels, 257, 389), torch.rand(257, 389) / 5
        expected = ctv.denoise(image, weight, norm=norm, tol=0, max_iter=20, backend="torch")
        for threads in (1, 3, 2):
            torch.set_num_threads(threads)
            yield (ctv.denoise(image, weight, norm=norm, tol=0, max_iter=20, backend="fused") - expected).abs().max()


def gradients():
    inputs = [torch.rand(shape, dtype=torch.float64, requires_grad=True) for shape in ((2, 3, 33, 47), (33, 47))]

    def of(layer):
        loss = layer.double()(inputs[0], inputs[1] / 5).square().sum()
        return torch.autograd.grad(loss, [*inputs, layer.log_step_gains])

    for norm, solver in itertools.product(FUSED, SOLVERS):
        layers = [ctv.nn.CTVDenoiser(norm=norm, solver=solver, learn="steps", backend=b) for b in ("fused", "torch")]
        yield max((a - b).abs().max() for a, b in zip(*map(of, layers), strict=True))


if __name__ == "__main__":
    torch.manual_seed(0)
    parts = (proxes, minimisers, energies, back_ends, gradients)
    table(["Comparison", "Largest error"], [[part.__name__, f"{max(part()):.0e}"] for part in parts])
