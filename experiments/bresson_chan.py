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
    common.run_parts(__doc__, coupling, models, kodak_table)
