"""TGV, Huber, the Poisson fidelity and the guided gradient: what each gains, and TGV against deepinv."""

import numpy as np
import torch
from skimage.data import hubble_deep_field

import ctv_torch as ctv
from ctv_torch.operators import GuidedGradient
from experiments import common
from experiments.common import as_batch, best_weight, centre, fewest, kodak, psnr, race, rms, table, with_noise

NUMBERS, SIDE, ERROR = range(1, 25), 256, 1e-3


def best_psnr(restore, clean, guess):
    return best_weight(lambda weight: psnr(restore(weight), clean), guess, ratio=1.15)[1]


def tgv_speed(data):
    """deepinv's TGV differs from ours at the borders and in its second term, so each has its own minimiser."""
    from deepinv.models import TGVDenoiser

    noisy = as_batch(with_noise(centre(kodak(data, 23), SIDE), 25))
    # Its `ths` stands for the weight `ths / 10`, with a ratio of 1.5 and channelwise norms.
    problem = ctv.Problem(noisy, 0.1, norm="channelwise", regularizer=ctv.TGV(1.5, norm="channelwise"))
    exact = ctv.solve(problem, tol=0, max_iter=3000).image
    ours = fewest(lambda count: rms(ctv.solve(problem, tol=0, max_iter=count).image, exact) <= ERROR)
    peer = TGVDenoiser(n_it_max=5, crit=0)  # Each call goes on from the last.
    iterates = [peer(noisy, 1.0) for _ in range(120)]
    peer.n_it_max = 900
    limit = peer(noisy, 1.0)
    theirs = 5 * (1 + next(k for k, image in enumerate(iterates) if rms(image, limit) <= ERROR))
    options = {"norm": "channelwise", "regularizer": ctv.TGV(1.5, norm="channelwise")}
    programs = {
        "ctv-torch": (ours, lambda: ctv.denoise(noisy, 0.1, tol=0, max_iter=ours, **options)),
        "deepinv": (theirs, lambda: TGVDenoiser(n_it_max=theirs, crit=0)(noisy, 1.0)),
        "ctv-torch, default tol": (ctv.solve(problem).iterations.item(), lambda: ctv.denoise(noisy, 0.1, **options)),
    }
    times = race({name: call for name, (_, call) in programs.items()}, rounds=2)
    rows = [
        [x, n, f"{1000 * times[x]:.0f} ms", f"{times[x] / times['ctv-torch']:.1f}×"] for x, (n, _) in programs.items()
    ]
    table(["Program", "Iterations", "Time", "Relative"], rows)


def shading(data):
    y, x = np.indices((SIDE, SIDE), np.float32) / SIDE
    ramps = np.where((abs(x - 0.5) < 0.25) & (abs(y - 0.5) < 0.25), 1 - x, x)
    sets = {"Ramps": [ramps], "Kodak": [centre(kodak(data, n), SIDE) for n in NUMBERS]}

    def score(clean, seed, regularizer):
        noisy = with_noise(clean, 15, seed)
        return best_psnr(lambda weight: ctv.denoise(noisy, weight, regularizer=regularizer), clean, 0.05)

    kinds = {"TV": "tv", "Huber": "huber", "TGV": "tgv"}
    rows = [
        [
            name,
            *[f"{np.mean([score(image, n, kind) for n, image in enumerate(images)]):.2f}" for kind in kinds.values()],
        ]
        for name, images in sets.items()
    ]
    table(["Noise 15/255", *kinds], rows)


def photons(data):
    def scores(clean, number, peak):
        noisy = np.random.default_rng(number).poisson(peak * clean).astype(np.float32) / peak
        squares = best_psnr(lambda weight: ctv.denoise(noisy, weight), clean, 0.7 / peak**0.5)
        return squares, best_psnr(lambda weight: ctv.denoise(noisy, weight, fidelity="poisson"), clean, 1.4 / peak**0.5)

    sky = (centre(hubble_deep_field(), 2 * SIDE).astype(np.float32) / 255) ** 2.2  # In proportion to the light.
    sets = [centre(kodak(data, number), SIDE) for number in NUMBERS], [sky]
    rows = [
        [
            peak,
            *[f"{x:.2f}" for images in sets for x in np.mean([scores(x, n, peak) for n, x in enumerate(images, 1)], 0)],
        ]
        for peak in (2, 10, 50)
    ]
    table(["Photons at white", "Kodak, l2", "Kodak, Poisson", "Galaxies, l2", "Galaxies, Poisson"], rows)


def guide(data):
    def scores(number):
        """The noisy channel takes turns."""
        photograph = as_batch(centre(kodak(data, number), SIDE)).roll(number, 1)
        clean, others = photograph[:, :1].numpy(), photograph[:, 1:].numpy()
        noisy = torch.from_numpy(with_noise(clean, 25, number))
        operators = ["gradient", GuidedGradient(others), GuidedGradient(with_noise(others, 25, 100 + number))]
        return [best_psnr(lambda w, x=x: ctv.denoise(noisy, w, operator=x).numpy(), clean, 0.09) for x in operators]

    means = np.mean([scores(number) for number in NUMBERS], 0)
    table(
        ["Noise 25/255", "Unguided", "Clean guide", "Guide with the same noise"],
        [["PSNR", *[f"{x:.2f}" for x in means]]],
    )


if __name__ == "__main__":
    with torch.no_grad():
        common.run_parts(__doc__, tgv_speed, shading, photons, guide)
