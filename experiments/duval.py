"""The figures of Duval, Aujol and Vese. None reads the data folder."""

import numpy as np
from skimage import data as samples

import ctv_torch as ctv
from experiments import common, figures
from experiments.common import psnr


def convergence(data):
    """OSV by Chambolle's scheme (12), the projected gradient (14), and the default solver."""
    problem = ctv.Problem(
        common.as_batch(common.with_noise(figures.face()[48:144, 48:144], 25)), 0.1, norm="l221", fidelity="osv"
    )
    exact, errors = ctv.solve(problem, tol=0, max_iter=3000).image, {}
    for solver in ("chambolle", "projected-gradient", "auto"):
        path = errors[solver] = []
        ctv.solve(
            problem, solver=solver, tol=0, max_iter=400, callback=lambda s, p=path: p.append(common.rms(s.image, exact))
        )

    def draw(axes):
        for solver, path in errors.items():
            axes.semilogy(path, label=solver)
        axes.set(xlabel="iterations", ylabel="RMS error")
        axes.legend(fontsize=7)

    clean = figures.face()
    noisy, draws = common.with_noise(clean, 25), np.random.default_rng(0).random((*clean.shape[:2], 1))
    speckled = np.where(draws < 0.2, draws < 0.1, clean)
    results = {
        "OSV": ctv.denoise(noisy, fidelity="osv"),
        "salt and pepper": speckled,
        "TV-L1": ctv.denoise(speckled, fidelity="l21"),
    }
    figures.sheet("hilbert", {"OSV": draw} | {f"{name}: {psnr(x, clean):.1f} dB": x for name, x in results.items()})


def decomposition(data):
    image = samples.chelsea()[60:252, 110:302].astype(np.float32) / 255
    weights = {"rof": 0.2, "osv": 0.5, "a2bc": 0.2, "tv-l1": 1.5}
    parts = {model: ctv.decompose(image, weight, model=model) for model, weight in weights.items()}
    cartoons = {f"{model}: cartoon": part.cartoon for model, part in parts.items()}
    figures.sheet(
        "decomposition", cartoons | {f"{m}: texture × 3": 0.5 + 3 * part.texture for m, part in parts.items()}
    )


if __name__ == "__main__":
    common.run_parts(__doc__, convergence, decomposition)
