"""Fit the constants of `ctv_torch/noise` to the best weights on simulated noise, and print them.

It reads only the folders `train` and `open`. The searches take about ten minutes, and are kept in `--cache`.
"""

import pickle
from pathlib import Path

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator

import ctv_torch as ctv
from ctv_torch.noise import correlated, rules
from ctv_torch.noise.excerpt import Excerpt
from ctv_torch.noise.fit import fit
from ctv_torch.noise.response import responses
from ctv_torch.problem.formulation import Formulation
from experiments import common, simulated

COUNTS = {"white": 900, "camera": 400, "smoothed": 120, "noiseless": 400}
SIGNALS = 240
#: The logarithms of the weights at which each pair's loss is kept.
GRID = np.linspace(np.log(0.01 / 255), np.log(4000 / 255), 240)
#: Without noise, each decibel below this PSNR counts as a quarter of one lost.
UNCHANGED = 46


def search(noisy, clean):
    """Weights around the best one, and their PSNRs."""
    level = common.rms(noisy, clean)

    def score(weight):
        return -20 * np.log10(common.rms(ctv.denoise(noisy, float(weight), channel_axis=-1), clean) + 1e-6)

    if not level:
        weights = np.array([0.1, 0.4, 1.6, 6, 25]) / 255
        return weights, np.array([score(weight) for weight in weights])
    scores, untried = {}, [0]
    while untried:
        scores[untried[0]] = score(0.8 * level * 1.3 ** untried[0])
        top = max(scores, key=scores.get)
        untried = [step for step in (top - 1, top + 1, top - 2, top + 2) if step not in scores and -16 < step < 14]
    scores |= {step: score(0.8 * level * 1.3**step) for step in (min(scores) - 2, min(scores) - 6, max(scores) + 2)}
    return 0.8 * level * 1.3 ** np.array(sorted(scores), float), np.array([scores[step] for step in sorted(scores)])


def losses(weights, scores, level):
    """The decibels lost at each weight of `GRID`."""
    places = np.log(weights)
    curve = PchipInterpolator(places, scores)(GRID.clip(places[0], places[-1])) - 3 * (GRID - places[-1]).clip(0)
    if not level:
        return (UNCHANGED - curve).clip(0) / 4
    untouched = -20 * np.log10(level)
    curve = np.where(places[0] > GRID, untouched + (scores[0] - untouched) * np.exp(GRID - places[0]), curve)
    return curve.max() - curve


def measure(noisy, clean, weights, scores):
    """What the rules see of a pair, if its noise is taken as white and as correlated."""
    batch, level = common.as_batch(noisy), common.rms(noisy, clean)
    excerpt = Excerpt.of(batch)
    response = responses(Formulation(), batch)[0]
    row = {"losses": losses(weights, scores, level), "level": level}
    for name, confidence in (("white", 0), ("correlated", 1)):
        noise = fit(excerpt, confidence=confidence)
        row[f"{name} level"] = np.sqrt(noise.variance(excerpt.mean()).mean()) + 1e-9
        row[f"{name} base"] = np.log(row[f"{name} level"] / response)
        row[f"{name} terms"], row["extra terms"] = (terms[0] for terms in rules.denoising_terms(excerpt, noise))
    spectrum = correlated.Spectrum.of(excerpt, np.zeros_like(excerpt.unit))
    return row | {"clues": spectrum.clues()[0], "plausibility": spectrum.plausibility()[0]}


def measure_signal(noisy, clean):
    """The losses, the logarithm of the weight at strength one, and the terms."""
    batch = common.as_batch(noisy)
    excerpt = Excerpt.of(batch)
    noise = fit(excerpt)
    base = np.log(noise.level(excerpt.mean())[0] / responses(Formulation(), batch)[0])
    return losses(*search(noisy, clean), common.rms(noisy, clean)), base, rules.denoising_terms(excerpt, noise)[0][0]


def table_of(data, cache):
    rows = []
    for kind, count in COUNTS.items():
        path, make = cache / f"{kind}.pickle", getattr(simulated, kind)
        if not path.exists():
            path.write_bytes(pickle.dumps([search(*make(data, seed)) for seed in range(count)]))
        for seed, found in enumerate(pickle.loads(path.read_bytes())):
            rows.append(measure(*make(data, seed), *found) | {"kind": list(COUNTS).index(kind)})
    return {name: torch.tensor(np.array([row[name] for row in rows]), dtype=torch.float64) for name in rows[0]}


def loss_at(curves, log_weights):
    place = ((log_weights - GRID[0]) / (GRID[1] - GRID[0])).clamp(0, len(GRID) - 1.01)[:, None]
    return torch.lerp(curves.gather(1, place.long()), curves.gather(1, place.long() + 1), place.frac())[:, 0]


def minimise(objective, start, ridge):
    """The constant, which comes first, is free. The other factors are kept small."""
    factors = start.clone().requires_grad_()
    optimiser = torch.optim.LBFGS([factors], max_iter=300, line_search_fn="strong_wolfe")

    def closure():
        optimiser.zero_grad()
        value = objective(factors) + ridge * factors[1:].square().sum()
        value.backward()
        return value

    optimiser.step(closure)
    return factors.detach()


def fit_rule(curves, base, terms, ridge):
    """Start from least squares on the best weights. The logarithm keeps a few hopeless pairs from deciding."""
    best = torch.tensor(GRID)[curves.argmin(1)] - base
    start = torch.linalg.solve(terms.T @ terms + 0.1 * torch.eye(terms.shape[1]), terms.T @ best)
    return minimise(lambda factors: (2 * loss_at(curves, base + terms @ factors)).log1p().mean() / 2, start, ridge)


def main():
    arguments = common.parser(__doc__)
    arguments.add_argument("--cache", type=Path, required=True, help="a folder for the best weights")
    options = arguments.parse_args()
    options.cache.mkdir(exist_ok=True)
    pairs = table_of(options.data, options.cache)
    curves, kind = pairs["losses"], pairs["kind"].long()

    chosen = kind == 0
    white = fit_rule(curves[chosen], pairs["white base"][chosen], pairs["white terms"][chosen], 1e-4)
    base = pairs["correlated base"] + pairs["correlated terms"] @ white
    chosen = ((kind == 1) | (kind == 2)) & (pairs["correlated level"] < 1.6 * pairs["level"])
    # Losses count as shares of what can be gained, or else the few pairs that are nearly flat would decide.
    shares = 3 * curves / (1 + curves[:, :1])
    extra = fit_rule(shares[chosen], base[chosen], pairs["extra terms"][chosen], 1e-2)

    as_white = loss_at(curves, pairs["white base"] + pairs["white terms"] @ white).clamp_max(4)
    benefit = as_white - loss_at(curves, base + pairs["extra terms"] @ extra).clamp_max(4)
    stakes = benefit.abs() * pairs["plausibility"] * torch.tensor([1 / 900, 4 / 400, 0.3 / 120, 1 / 400])[kind]

    def misjudged(factors):
        return (stakes * torch.nn.functional.softplus(-benefit.sign() * (pairs["clues"] @ factors))).sum()

    clues = minimise(misjudged, torch.zeros(6, dtype=torch.float64), 1e-2)
    rows = [measure_signal(*simulated.signal(options.data, seed)) for seed in range(SIGNALS)]
    signal = fit_rule(*(torch.tensor(np.array(column)) for column in zip(*rows, strict=True)), 1e-3)
    for name, factors in (("WHITE", white), ("SIGNAL", signal), ("CORRELATED", extra), ("CLUE_WEIGHTS", clues)):
        print(f"{name} = np.array({factors.numpy().round(2).tolist()})")


if __name__ == "__main__":
    main()
