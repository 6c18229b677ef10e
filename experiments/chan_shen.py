"""The figures of Chan and Shen. `real_fields` reads `fields/fingerprint.pgm` and `fields/rubberwhale.flo`."""

import numpy as np
from PIL import Image

import ctv_torch as ctv
from experiments import common, figures
from experiments.common import psnr, table
from experiments.figures import arrows

RANDOM = np.random.default_rng(0)


def error(angles, clean, period=2 * np.pi):
    return float(np.sqrt(np.mean(((angles - clean + period / 2) % period - period / 2) ** 2)))


def ridges(image):
    """The angles of the level lines, from the horizontal axis."""
    return np.arctan2(*ctv.flows.structure_tensor(image, sigma=1).directions[1])


def synthetic(data):
    """A flow that points across the cut at ±π, a whorl of ridges, and a photograph with noise in its chromaticity."""
    rows, columns = np.mgrid[:24, :24]
    flow = np.where(np.hypot(rows - 12, columns - 10) < 6, 1.8, np.pi)
    noisy = np.angle(np.exp(1j * (flow + RANDOM.normal(0, 0.4, flow.shape))))
    restored = ctv.manifolds.denoise(noisy, "circle", 0.35)
    whorl = np.sin(np.hypot(*(np.mgrid[:96, :96] - 48.0) * [[[0.7]], [[1]]])) / 2 + RANDOM.normal(0.5, 0.6, (96, 96))
    clean = figures.face()
    brightness = np.linalg.norm(clean, axis=2, keepdims=True)
    colors = clean / np.maximum(brightness, 1e-6) + RANDOM.normal(0, 0.2, clean.shape)
    colors /= np.linalg.norm(colors, axis=2, keepdims=True)
    images = [brightness * x for x in (colors, ctv.manifolds.denoise(colors, "sphere", 0.2))]
    panels = {
        f"directions: error {error(noisy, flow):.2f}": arrows(noisy),
        "ridge lines": arrows(ridges(whorl)[::4, ::4], heads=False),
        f"chromaticity noise: {psnr(images[0], clean):.1f} dB": images[0],
        f"circle, tv: error {error(restored, flow):.2f}": arrows(restored),
        "line, l2": arrows(ctv.manifolds.denoise(ridges(whorl), "line", 8, energy="l2")[::4, ::4], heads=False),
        f"sphere, tv: {psnr(images[1], clean):.1f} dB": images[1],
    }
    figures.sheet("manifolds", panels, 3)


def real_fields(data):
    path = data / "fields" / "rubberwhale.flo"
    width, height = np.fromfile(path, np.int32, 3)[1:]
    motion = np.fromfile(path, np.float32, offset=12).reshape(height, width, 2)
    known, flow, rows = (abs(motion) < 1e9).all(2), np.arctan2(motion[..., 1], motion[..., 0]), []
    for manifold, period, level in (("circle", 2 * np.pi, 0.4), ("line", np.pi, 0.2)):
        noisy = (flow + RANDOM.normal(0, level, flow.shape).astype(np.float32) + period / 2) % period - period / 2
        results = noisy, ctv.manifolds.denoise(noisy, manifold, 0.8 * level), ctv.denoise(noisy, level, norm="l221")
        rows.append([manifold, *(f"{error(x[known], flow[known], period):.3f}" for x in results)])
    table(["RubberWhale, RMS angle", "Noisy", "On the manifold", "As plain numbers"], rows)
    finger = np.asarray(Image.open(data / "fields" / "fingerprint.pgm"), np.float32) / 255
    smooth = ctv.manifolds.denoise(ridges(finger), "line", 8, energy="l2")
    lines = {name: arrows(x[::14, ::14], heads=False) for name, x in (("ridges", ridges(finger)), ("line, l2", smooth))}
    figures.sheet(
        "fields", {"fingerprint": finger} | lines | {"optical flow": arrows(results[1][::16, ::16], heads=False)}
    )


if __name__ == "__main__":
    common.run_parts(__doc__, synthetic, real_fields)
