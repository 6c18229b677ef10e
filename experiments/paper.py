"""Figures 1 and 3 to 9 of Duran et al. Pictures go to the folder `figures`.

As in the paper, each norm gets its best weight, and results are rounded to 8 bits before the PSNR is taken.
"""

from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage

import ctv_torch as ctv
from experiments import common
from experiments.common import NINE, best_weight, eight_bit, kodak, psnr, table
from tests.singular_vectors import SINGULAR_VECTORS

PUBLISHED = {
    5: (30.14, 31.00, 30.92, 31.13, 30.91, 30.71, 30.97, 31.05, 30.46),
    6: (26.40, 29.33, 28.77, 31.67, 28.62, 29.75, 30.50, 30.86, 27.15),
    7: (32.16, 32.56, 32.76, 32.59, 32.71, 32.45, 32.67, 32.70, 32.57),
    8: (37.97, 38.15, 39.15, 37.84, 38.23, 37.88, 38.95, 39.09, 39.10),
}
#: Roughly each norm's best weight over that of `s1`, where the searches start.
RELATIVE = dict(zip(NINE, (0.65, 0.9, 1.12, 1.28, 1.55, 1.95, 1.7, 1, 1.28), strict=True))


def save(name, images):
    Path("figures").mkdir(exist_ok=True)
    row = np.hstack([np.pad(image, ((2, 2), (2, 2), (0, 0)), constant_values=1) for image in images])
    Image.fromarray(np.rint(255 * row.clip(0, 1)).astype(np.uint8)).save(f"figures/{name}.png")


def compare(figure, restore, clean, guess, ratio=1.05):
    """Print a figure's table. Without a `guess`, the weight is zero."""
    results = []
    for norm in NINE:

        def score(weight, norm=norm):
            return psnr(eight_bit(restore(weight, norm=norm)), clean)

        results.append(best_weight(score, guess * RELATIVE[norm], ratio) if guess else (0, score(0)))
    rows = [
        ["paper", *(f"{value:.2f}" for value in PUBLISHED[figure])],
        ["ctv-torch", *(f"{value:.2f}" for _, value in results)],
        ["weight", *(f"{weight:.3g}" for weight, _ in results)],
    ]
    table([f"Fig. {figure}", *NINE], rows)


def figure1(data):
    """Coloured waves on the edge of a white square. Stronger coupling of the channels leaves less of them."""
    rows, columns = np.mgrid[:128, :128, :1][:2] - 63.5
    wave = 5 * np.sin(np.arctan2(rows, columns) * 10 + 2 * np.pi * np.arange(3) / 3)
    clean = (np.maximum(abs(rows), abs(columns)) < 36 + wave).astype(np.float32)
    noisy = common.with_noise(clean, 25)
    results = {norm: ctv.denoise(noisy, 2 * RELATIVE[norm], norm=norm) for norm in ("l111", "l211", "linf11")}
    colour = [f"{np.sqrt(image.var(2).mean()):.3f}" for image in (clean, *results.values())]
    table(["Fig. 1", "waves", *results], [["RMS colour", *colour]])
    save("figure1", [noisy, *results.values()])


def figure3(data):
    """How far denoising is from only scaling each norm's singular vector."""
    rows, norms = [], ("l111", "l211", "linf11")
    for name, image in SINGULAR_VECTORS.items():
        results = [ctv.denoise(image, 0.3, norm=norm, tol=1e-5) for norm in norms]
        rests = [result - image * (result * image).sum() / (image * image).sum() for result in results]
        rows.append([name, *(f"{np.linalg.norm(rest) / np.linalg.norm(image):.4f}" for rest in rests)])
    table(["Fig. 3, singular vector of", *norms], rows)
    save("figure3", [np.kron(0.5 + x / abs(x).max() / 2, np.ones((4, 4, 1))) for x in SINGULAR_VECTORS.values()])


def figure4(data):
    """PSNR against the weight, at noise 25."""
    clean, weights = kodak(data, 23), (0.04, 0.06, 0.08, 0.11, 0.15, 0.2, 0.3)
    noisy = eight_bit(common.with_noise(clean, 25))
    rows = [[w, *(f"{psnr(eight_bit(ctv.denoise(noisy, w, norm=n)), clean):.2f}" for n in NINE)] for w in weights]
    table(["Fig. 4, weight", *NINE], rows)


def figure5(data):
    clean = kodak(data, 23)
    noisy = eight_bit(common.with_noise(clean, 30))
    compare(5, lambda weight, norm: ctv.denoise(noisy, weight, norm=norm), clean, 0.13)


def figure6(data):
    clean = kodak(data, 5)
    noisy = common.with_impulses(clean, 0.15)
    compare(6, lambda weight, norm: ctv.denoise(noisy, weight, norm=norm, fidelity="l1"), clean, 0.7, 1.03)


def figure7(data):
    clean, kernel = kodak(data, 3), common.gaussian_kernel(2, 9)
    blurred = common.with_noise(ndimage.convolve(clean, kernel[..., None], mode="wrap"), 0.5)
    compare(
        7, lambda weight, norm: ctv.deblur(blurred, kernel, weight, norm=norm, boundary="periodic"), clean, 4e-5, 1.2
    )


def strokes(clean, share, seed):
    """Scribbles that cover this share of the pixels."""
    return common.scribbles(np.ones_like(clean), -10 * np.log10(share), seed)


def figure8(data):
    clean = kodak(data, 20)
    missing = strokes(clean, 0.05, 0)
    damaged = clean * ~missing[..., None]
    compare(8, lambda weight, norm: ctv.inpaint(damaged, missing, weight, norm=norm, tol=1e-4), clean, None)


def figure9(data):
    """The mean of three masks for each share of the pixels, and on how many of them Lab is the better."""
    clean, rows = kodak(data, 20), [["paper", 38.95, 39.18, ""]]
    for share in (0.02, 0.05, 0.1):
        scores = []
        for seed in range(3):
            missing = strokes(clean, share, seed)
            damaged = clean * ~missing[..., None]
            results = [
                ctv.inpaint(damaged, missing, norm="l2inf1_dcp", color_space=x, tol=1e-4) for x in ("rgb", "lab")
            ]
            scores.append([psnr(eight_bit(result), clean) for result in results])
        rgb, lab = np.transpose(scores)
        rows.append([f"{share:.0%} lost", f"{rgb.mean():.2f}", f"{lab.mean():.2f}", f"{(lab > rgb).sum()} of 3"])
    table(["Fig. 9", "rgb", "lab", "Lab wins"], rows)
    save("figure9", [damaged, *results])


if __name__ == "__main__":
    common.run_parts(__doc__, figure1, figure3, figure4, figure5, figure6, figure7, figure8, figure9)
