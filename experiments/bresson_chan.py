"""The figures of Bresson and Chan. Only `kodak_table` reads the data folder."""

import functools

import numpy as np
from scipy import ndimage

import ctv_torch as ctv
from experiments import common, figures
from experiments.common import best_weight, psnr, table


def coupling(data):
    """A two-channel signal whose weak channel shares its jumps with a strong one, and a vector field."""
    steps = np.repeat([0, 1, 0.3, 0.9, 0], 40)
    signal = np.stack([2 * steps, 0.3 * steps - 1], 1).astype(np.float32)
    rows, columns = np.mgrid[:24, :24]
    angles = np.where(np.hypot(rows - 12, columns - 12) < 7, 2.0, np.where(columns < 12, 0.2, -1.0))
    field = np.stack([np.cos(angles), np.sin(angles)], -1).astype(np.float32)
    panels, errors = {}, []
    for name, clean, level in (("signal", signal, 40), ("field", field, 100)):
        results = {"noisy": common.with_noise(clean, level)}
        for norm in ("channelwise", "l221"):
            restore = functools.partial(ctv.denoise, results["noisy"], norm=norm, spatial_dims=clean.ndim - 1)
            results[norm] = restore(best_weight(lambda w, r=restore, c=clean: -common.rms(r(w), c), 0.5)[0])
        errors.append([name, *(f"{common.rms(result, clean):.3f}" for result in results.values())])
        for label, x in results.items():
            plot = functools.partial(lambda axes, x: axes.plot(x, linewidth=1), x=x)
            panels[f"{name}: {label}"] = plot if x.ndim == 2 else figures.arrows(np.arctan2(x[..., 1], x[..., 0]))
    table(["RMS error", *results], errors)
    figures.sheet("coupling", panels, 3)


def models(data):
    clean = figures.face()
    noisy, kernel = common.with_noise(clean, 25), common.gaussian_kernel(1.5, 9)
    missing, blurred = common.scribbles(clean, 16), ndimage.convolve(clean, kernel[..., None])
    stages = ctv.inverse_scale_space(noisy, 1.5)
    results = {
        "noisy": noisy,
        "plain": ctv.denoise(noisy, 0.1),
        "scale space, first": stages[0],
        f"scale space, step {len(stages)}": stages[-1],
        "chromaticity": ctv.denoise(noisy, 0.1, color_space="cb"),
        "wavelet": ctv.denoise(noisy, operator="wavelet"),
        "minimal surface": ctv.denoise(noisy, 0.16, norm="l221", beta=0.05),
        "paraboloid": ctv.denoise(noisy, 0.12, operator=ctv.operators.SurfaceGradient.paraboloid(clean.shape[:2])),
        "scribbled": clean * ~missing[..., None],
        "inpainted by splitting": ctv.inpaint(clean, missing, solver="splitting"),
        "blurred": blurred,
        "deblurred by splitting": ctv.deblur(blurred, kernel, 1e-4, solver="splitting"),
    }
    figures.sheet("models", {f"{label}: {psnr(image, clean):.1f} dB": image for label, image in results.items()})


def figure3(data):
    """Iterations to come within 0.002 RMS of the minimiser: by the dual, and by descent on `√(|∇u|² + ε)`."""
    noisy, weight, most = common.as_batch(common.with_noise(figures.face()[48:144, 48:144], 25)), 0.12, 1500
    problem = ctv.Problem(noisy, weight, norm="l221")
    exact, errors = ctv.solve(problem, tol=1e-5).image, {}
    for name, solver in (("dual, as in the paper", "chambolle"), ("default", "auto")):
        path = errors[name] = []
        ctv.solve(
            problem,
            solver=solver,
            tol=0,
            max_iter=most,
            callback=lambda s, p=path: p.append(common.rms(s.image, exact)),
        )
    for epsilon in (1e-3, 1e-4, 1e-5, 1e-6):
        path = errors[f"descent, ε = {epsilon:g}"] = []
        image, step = noisy, 1.9 / (1 + 8 * weight / epsilon**0.5)  # Just below the longest step that is stable.
        for _ in range(most):
            slope = ctv.gradient(image)
            direction = slope / (slope.square().sum((1, 2), keepdim=True) + epsilon).sqrt()
            image = image + step * (weight * ctv.divergence(direction) + noisy - image)
            path.append(common.rms(image, exact))

    def draw(axes):
        for name, path in errors.items():
            axes.loglog(range(1, len(path) + 1), path, label=name)
        axes.set(xlabel="iterations", ylabel="RMS error")
        axes.legend(fontsize=5)

    counts = [next((n for n, error in enumerate(path, 1) if error < 0.002), f"over {most}") for path in errors.values()]
    table(["Fig. 3", *errors], [["Iterations", *counts]])
    figures.sheet("dual-and-descent", {"Vectorial ROF": draw}, 1)


def figure8(data):
    """Inpainting with the paper's shares of the pixels lost. Its masks aren't published, so these are random."""
    clean, panels, rows = figures.face(), {}, []
    for share in (0.56, 0.79):
        missing = np.random.default_rng(0).random(clean.shape[:2]) < share
        results = [ctv.inpaint(clean, missing, norm=norm) for norm in ("channelwise", "l221")]
        panels |= {f"{share:.0%} lost": clean * ~missing[..., None], f"inpainted from {1 - share:.0%}": results[1]}
        rows.append([f"{share:.0%}", *(f"{psnr(result, clean):.2f}" for result in results)])
    table(["Fig. 8, lost", "channelwise", "l221"], rows)
    figures.sheet("lost-pixels", panels)


def kodak_table(data):
    """The central 256×256 pixels at noise 25, with `l221` and each photograph's best weight."""
    scores = np.mean([best_scores(common.centre(common.kodak(data, number), 256)) for number in range(1, 25)], 0)
    table(["Kodak", "ROF", "Chromaticity and brightness", "Inverse scale space"], [["PSNR", *scores.round(2)]])


def best_scores(clean):
    noisy = common.with_noise(clean, 25)

    def score(weight, space):
        return psnr(ctv.denoise(noisy, weight, norm="l221", color_space=space), clean)

    climbed = [best_weight(functools.partial(score, space=space), 0.11, 1.1)[1] for space in ("rgb", "cb")]
    # This score is jagged in the weight, so a climb could stop anywhere.
    weights = (0.2, 0.3, 0.45, 0.7)
    return [*climbed, max(psnr(ctv.inverse_scale_space(noisy, weight, norm="l221")[-1], clean) for weight in weights)]


if __name__ == "__main__":
    common.run_parts(__doc__, coupling, models, figure3, figure8, kodak_table)
