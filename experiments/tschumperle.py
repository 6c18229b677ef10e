"""The figures of Tschumperlé and Deriche. Only `gains` reads the data folder."""

import numpy as np
from scipy import ndimage

import ctv_torch as ctv
from ctv_torch.flows.velocities import PHI
from experiments import common, figures
from experiments.common import psnr, table

MODELS = ("tschumperle-deriche", "sapiro-ringach", "blomgren-chan", "beltrami")


def shapes():
    """Three colours of equal brightness."""
    rows, columns = np.mgrid[:96, :96, :1][:2]
    image = np.where(rows + columns / 2 > 75, [0.3, 0.7, 0.5], [0.7, 0.4, 0.4])
    return np.where(np.hypot(rows - 44, columns - 48) < 24, [0.35, 0.35, 0.8], image).astype(np.float32)


def comparison(data):
    clean = shapes()
    noisy, blurred = common.with_noise(clean, 40), ndimage.gaussian_filter(clean, 2, axes=(0, 1))
    separately = [ctv.flows.evolve(channel, steps=40, threshold=0.035) for channel in np.moveaxis(noisy, 2, 0)]
    thresholds = (0.06, 0.2, 0.03, 0.12)
    results = {"noisy": noisy, "channel by channel": np.stack(separately, 2)}
    results |= {m: ctv.flows.evolve(noisy, m, steps=40, threshold=t) for m, t in zip(MODELS, thresholds, strict=True)}
    results |= {"blurred": blurred, "shock": ctv.flows.evolve(blurred, "shock")}
    panels = {f"{name}: {psnr(image, clean):.1f} dB": image for name, image in results.items()}
    angles = 5 * clean[::4, ::4, 0] + np.random.default_rng(0).normal(0, 0.5, (24, 24))
    field = ctv.flows.evolve(np.stack([np.cos(angles), np.sin(angles)], 2), preserve_norm=True, shock=0.5, steps=30)
    panels |= {
        "variation": 3 * ctv.flows.structure_tensor(clean).variation(),
        "edges of the noisy image": ctv.flows.edges(noisy, 0.07, sigma=1.5),
        "noisy directions": figures.arrows(angles),
        "with the norm kept": figures.arrows(np.arctan2(field[..., 1], field[..., 0])),
    }
    figures.sheet("flows", panels)


def gains(data):
    """With every default, on the central 256×256 pixels of each Kodak photograph: the mean gain, and the least."""
    crops = [common.centre(common.kodak(data, number), 256) for number in range(1, 25)]
    flows = {model: {"model": model} for model in MODELS} | {f"phi, {f}": {"model": "phi", "phi": f} for f in PHI}
    rows = []
    for name, flow in flows.items():
        rows.append([name])
        for level in (10, 25):
            pairs = [(common.with_noise(clean, level, seed), clean) for seed, clean in enumerate(crops)]
            found = [psnr(ctv.flows.evolve(noisy, **flow), clean) - psnr(noisy, clean) for noisy, clean in pairs]
            rows[-1] += [f"{np.mean(found):.2f}", f"{min(found):.2f}"]
    table(["Gain in dB", "Noise 10, mean", "Least", "Noise 25, mean", "Least"], rows)


if __name__ == "__main__":
    common.run_parts(__doc__, comparison, gains)
