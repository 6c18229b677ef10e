"""Tables and images that many tests share."""

import functools
import itertools
import os
import subprocess
import sys
import textwrap

import numpy as np
import pytest
import torch
from skimage import data

import ctv_torch as ctv
from ctv_torch.methods.table import METHODS
from ctv_torch.pixelwise.projections import PIXEL_NORMS
from tests.pixels import random_pixels as random_pixels

#: The solvers that have a fixed schedule on plain denoising, so that layers take them.
SOLVERS = tuple(dict.fromkeys(name for x in METHODS if not x.period for name in x.solvers if name != "auto"))
FUSED = tuple(PIXEL_NORMS)
BACKENDS = ("torch", "fused")


def grid(*axes, quick=None):
    """Every combination. `make test` runs those that are `quick`: by default, a few in which each value occurs."""
    axes = [list(axis) for axis in axes]
    few = [tuple(axis[k % len(axis)] for axis in axes) for k in range(max(map(len, axes)))]
    is_quick = quick or (lambda *case: case in few)
    return [
        pytest.param(*case, marks=[] if is_quick(*case) else pytest.mark.exhaustive)
        for case in itertools.product(*axes)
    ]


def as_function(layer):
    """The layer as a function of its input and all its parameters, and those parameters."""
    names, parameters = zip(*layer.named_parameters(), strict=True)
    return lambda x, *values: torch.func.functional_call(layer, dict(zip(names, values, strict=True)), x), parameters


def backends_for(norm):
    return BACKENDS if norm in FUSED else ("torch",)


@functools.cache
def _astronaut():
    return torch.from_numpy(data.astronaut()).permute(2, 0, 1)[None] / 255


def photograph(height=48, width=56, noise=0.0, dtype=torch.float32):
    """A face, as `(1, 3, height, width)`."""
    clean = _astronaut()[..., 70 : 70 + height, 170 : 170 + width].to(dtype)
    return clean + noise * torch.from_numpy(np.random.default_rng(0).normal(size=clean.shape)).to(dtype)


def rms(a, b):
    return float((torch.as_tensor(a).detach().double() - torch.as_tensor(b).detach().double()).square().mean().sqrt())


def psnr(a, b):
    return -20 * np.log10(rms(a, b))


def relative_error(a, b):
    return float((a - b).detach().norm() / b.detach().norm())


def run_python(code, **environment):
    """Run `code` in a new process, which must succeed, and return what it prints."""
    done = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(code)],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def perturbed(module):
    """`module` with every parameter moved, as if it had been trained."""
    for parameter in module.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    return module


def weight_map(samples, *space, dtype=torch.float32):
    return (torch.rand(samples, 1, *space, dtype=dtype) * 0.4 - 0.1).clamp_min(0)


def layer_results(image, weight, direction=None, backends=("fused", "torch"), **options):
    """A `CTVDenoiser`'s result and all its gradients, on each back end."""
    direction, results = torch.randn_like(image) if direction is None else direction, []
    for backend in backends:
        layer = ctv.nn.CTVDenoiser(backend=backend, **options).to(image.dtype)
        inputs = [image.clone().requires_grad_(), weight.clone().requires_grad_()]
        result = layer(*inputs)
        results.append([result, *torch.autograd.grad(result, [*inputs, *layer.parameters()], direction)])
    return results


def assert_gradients(function, *inputs):
    """The derivative by each input, along a random direction, is within 2% of a central difference."""
    inputs = [torch.as_tensor(x, dtype=torch.float64).clone().requires_grad_() for x in inputs]
    result = function(*inputs)
    target = torch.rand_like(result)
    found = torch.autograd.grad((result * target).sum(), inputs, materialize_grads=True)
    for n, (x, gradient) in enumerate(zip(inputs, found, strict=True)):
        step = 1e-6 * torch.randn_like(x)
        with torch.no_grad():
            ahead, behind = (function(*inputs[:n], x + sign * step, *inputs[n + 1 :]) for sign in (1, -1))
        expected = ((ahead - behind) * target).sum() / 2
        torch.testing.assert_close((gradient * step).sum(), expected, rtol=0.02, atol=1e-12)
