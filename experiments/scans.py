"""A real MRI scan against sigpy, a real CT scan from few views, and the manual's picture of a phantom.

The scans need `pip install sigpy h5py`.
"""

import re
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage
from skimage import transform

import ctv_torch as ctv
from experiments import common, figures

MRI_WEIGHT, LEAST_MRI_ENERGY = 0.003, 6.2165


def manual():
    """The names that the examples of the manual's page define."""
    page = (Path(__file__).parents[1] / "docs" / "mri-and-ct.md").read_text(encoding="utf-8")
    names = {}
    exec("\n".join(re.findall(r"```python\n(.*?)```", page, re.DOTALL)), names)
    return names


class Sense:
    """The manual's model of centred k-space, with its adjoint, and a count of the applications of both."""

    def __init__(self, maps, sampled):
        self.maps, self.sampled, self.applications = maps, sampled, 0

    def A(self, image):
        self.applications += 1
        return self.sampled * self._centred(torch.fft.fft2, self.maps * image)

    def A_adjoint(self, kspace):
        self.applications += 1
        return (self.maps.conj() * self._centred(torch.fft.ifft2, self.sampled * kspace)).sum(1, keepdim=True)

    @staticmethod
    def _centred(fourier, x):
        return torch.fft.fftshift(fourier(torch.fft.ifftshift(x, (-2, -1)), norm="ortho"), (-2, -1))


def mri(data):
    from sigpy.mri.app import TotalVariationRecon

    scan = dict(np.load(data / "mri" / "brain.npz"))
    kspace, maps = (torch.from_numpy(scan[name])[None] for name in ("kspace", "maps"))
    model, options = Sense(maps, (kspace != 0).any(1, keepdim=True)), {"shape": (1, 1, *maps.shape[2:]), "norm": "l111"}
    problem = ctv.Problem(kspace, MRI_WEIGHT, forward=model, **options)

    def energy(image):
        return float(problem.energy(torch.as_tensor(image).reshape(options["shape"])))

    def ours(**more):
        model.applications = 0
        return ctv.reconstruct(kspace, model, MRI_WEIGHT, **options, **more)

    def sigpy(iterations):
        return TotalVariationRecon(scan["kspace"], scan["maps"], MRI_WEIGHT, max_iter=iterations, show_pbar=False)

    close = 1.002 * LEAST_MRI_ENERGY
    few = next(count for count in range(5, 100, 5) if energy(ours(tol=0, max_iter=count)) < close)
    rows = []
    for name, more in {"default": {}, "to 0.2%": {"tol": 0, "max_iter": few}}.items():
        seconds = np.median([common.seconds_of(lambda more=more: ours(**more)) for _ in range(3)])
        image = ours(**more)
        rows.append([f"ctv.reconstruct, {name}", model.applications, f"{energy(image):.4f}", f"{seconds:.2f}"])

    # sigpy's time is that of its set-up and its iterations, without the checks between them.
    apps, limit = [], 1500
    seconds = common.seconds_of(lambda: apps.append(sigpy(limit)))
    while apps[0].alg.iter < limit and energy(apps[0].x) > close:
        seconds += common.seconds_of(lambda: [apps[0].alg.update() for _ in range(10)])
    applications = 2 * (apps[0].alg.iter + apps[0].max_power_iter)
    rows.append(["sigpy, to 0.2%", applications, f"{energy(apps[0].x):.4f}", f"{seconds:.2f}"])
    common.table(["MRI", "Applications", "Energy", "Seconds"], rows)
    pictures = {"zero-filled": model.A_adjoint(kspace), "ctv.reconstruct": ours(), "sigpy": torch.tensor(apps[0].x)}
    figures.sheet("mri", {name: x.abs().squeeze().numpy() for name, x in pictures.items()}, 3)


def tooth(data):
    """The first slice's line integrals as (angles, 192), centred and binned by two, and the angles in radians."""
    import h5py

    with h5py.File(data / "ct" / "tooth.h5") as file:
        counts, flat, dark = (file["exchange"][name][:, 0] for name in ("data", "data_white", "data_dark"))
        angles = np.deg2rad(file["exchange/theta"][:])
    sinogram = -np.log((counts - dark.mean(0)) / (flat.mean(0) - dark.mean(0)))
    centroids = sinogram.clip(0) @ np.arange(sinogram.shape[1]) / sinogram.clip(0).sum(1)
    axis = np.linalg.lstsq(np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], 1), centroids)[0][0]
    # In the end the axis is at index 96, where scikit-image has it.
    centred = ndimage.shift(sinogram, (0, 192.5 - axis), order=1)[:, :384]
    return centred.reshape(len(angles), -1, 2).mean(2), angles


def ct(data):
    (sinogram, angles), projector = tooth(data), manual()["projector"]
    side, used = sinogram.shape[1], np.arange(len(angles)) % 8 == 0

    def backprojected(views):
        return transform.iradon(sinogram[views].T, np.rad2deg(angles[views]))

    def reconstructed(weight):
        options = {"shape": (1, 1, side, side), "bounds": (0, np.inf)}
        return ctv.reconstruct(sinogram[used][None], projector(side, angles[used]), weight, **options)[0, 0]

    reference, unused = backprojected(np.ones_like(used)), projector(side, angles[~used])
    images = {"filtered backprojection": backprojected(used)}
    images |= {f"ctv.reconstruct, weight {weight}": reconstructed(weight) for weight in (0.03, 0.1, 0.3)}
    rows = [
        [
            name,
            f"{common.rms(unused @ image.ravel(), sinogram[~used].ravel()):.4f}",
            f"{20 * np.log10(reference.max() / common.rms(image, reference)):.1f}",
        ]
        for name, image in images.items()
    ]
    common.table([f"CT from {used.sum()} of {len(used)} views", "RMS error of the other views", "PSNR"], rows)
    figures.sheet("ct", {name: x / reference.max() for name, x in {"all views": reference, **images}.items()}, 5)


def phantom(_):
    names = manual()
    pictures = {
        "MRI, zero-filled": names["zero_filled"].abs(),
        "MRI, ctv.reconstruct": names["scan"].abs(),
        "CT, filtered backprojection": names["filtered"],
        "CT, ctv.reconstruct": names["section"],
    }
    figures.sheet("scans", {name: 1.6 * np.asarray(x).squeeze() for name, x in pictures.items()})


if __name__ == "__main__":
    common.run_parts(__doc__, mri, ct, phantom)
