"""The time of each method on a 768×512 colour photograph, against that of `ctv.denoise`. Each runs once."""

import numpy as np
import torch

import ctv_torch as ctv
from experiments import common


def methods(clean):
    noisy, missing = clean + 0.1 * torch.randn_like(clean), torch.rand(clean.shape[2:]) < 0.3
    kernel, space = common.gaussian_kernel(1.5, 9), clean.shape[2:]
    blurred = ctv.operators.Blur(kernel, boundary="reflect")(clean) + 0.01 * torch.randn_like(clean)
    speckled = torch.from_numpy(common.with_impulses(clean.numpy(), 0.15))
    angles, colors = 6 * clean[0, 0] + 0.3 * torch.randn(space), torch.nn.functional.normalize(noisy.abs())
    rings, texture = np.hypot(*np.indices(space)), ctv.project_g_ball(clean, 0.1)
    operators, flows = (
        ctv.operators,
        ("tschumperle-deriche", "sapiro-ringach", "blomgren-chan", "beltrami", "phi", "shock"),
    )
    return {
        "denoise": lambda: ctv.denoise(noisy),
        "inverse scale space, weight 0.5": lambda: ctv.inverse_scale_space(noisy, 0.5),
        "chromaticity and brightness": lambda: ctv.denoise(noisy, color_space="cb"),
        "wavelet": lambda: ctv.denoise(noisy, operator="wavelet"),
        "minimal surface": lambda: ctv.denoise(noisy, beta=0.02),
        "paraboloid": lambda: ctv.denoise(noisy, operator=operators.SurfaceGradient.paraboloid(space)),
        "level set": lambda: ctv.denoise(noisy, operator=operators.LevelSetGradient(rings)),
        "splitting: inpainting": lambda: ctv.inpaint(clean, missing, solver="splitting"),
        "splitting: l1": lambda: ctv.denoise(speckled, fidelity="l1", solver="splitting"),
        "splitting: deblurring": lambda: ctv.deblur(blurred, kernel, solver="splitting"),
        "osv": lambda: ctv.denoise(noisy, fidelity="osv"),
        "a2bc, weight 0.1": lambda: ctv.decompose(clean, 0.1),
        "tv-l1, weight 1": lambda: ctv.decompose(clean, 1, model="tv-l1"),
        "G-norm of a texture": lambda: ctv.g_norm(texture),
        "edges": lambda: ctv.flows.edges(clean, 0.1),
        **{f"flow: {model}": lambda model=model: ctv.flows.evolve(noisy, model) for model in flows},
        "circle, weight 0.2": lambda: ctv.manifolds.denoise(angles, "circle", 0.2),
        "sphere, weight 0.1": lambda: ctv.manifolds.denoise(colors, "sphere", 0.1),
        **{
            f"circle by {method}": lambda method=method: ctv.manifolds.denoise(angles, "circle", 0.2, method=method)
            for method in ("linearized", "gauss-seidel", "fixed-point", "geodesic")
        },
    }


if __name__ == "__main__":
    photograph = common.as_batch(common.kodak(common.parser(__doc__).parse_args().data, 23))
    for call in methods(photograph[..., :24, :24].contiguous()).values():  # This compiles the kernels.
        call()
    calls = methods(photograph)
    base = common.race({"denoise": calls.pop("denoise")})["denoise"]
    times = {"denoise": base} | {name: common.seconds_of(call) for name, call in calls.items()}
    common.table(
        ["Method", "Time", "Relative"], [[name, f"{t:.2f} s", f"{t / base:.0f}×"] for name, t in times.items()]
    )
