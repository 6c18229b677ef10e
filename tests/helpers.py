"""Tables and images that many tests share."""

import functools
import os
import subprocess
import sys
import textwrap

import numpy as np
import torch
from skimage import data

SOLVERS = ("pdhg", "fista", "chambolle", "projected-gradient")
NINE = ("l111", "l211", "l221", "linf11", "linf21", "linfinf1", "l2inf1_dcp", "s1", "sinf")
FUSED = (*NINE, "l211_dcp")
BACKENDS = ("torch", "fused")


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
