"""Time, memory and accuracy of the backward passes: 50 iterations on a batch of 8×3×128×128."""

import functools

import torch
from deepinv.models import TVDenoiser

import ctv_torch as ctv
from experiments import common
from experiments.common import NINE, race, table


def patches(data, side=128, noise=25):
    images = (common.with_noise(common.kodak(data, number), noise) for number in range(1, 9))
    return torch.cat([common.as_batch(image[200 : 200 + side, 200 : 200 + side]) for image in images])


def train_step(layer, x):
    layer(x.detach().requires_grad_()).square().sum().backward()


def against_deepinv(data):
    x = patches(data)
    layers = {
        "ctv-torch": "ctv.nn.CTVDenoiser(0.1, norm='channelwise', iterations=50)",
        "ctv-torch, torch back end": "ctv.nn.CTVDenoiser(0.1, norm='channelwise', iterations=50, backend='torch')",
        "deepinv": "lambda x: TVDenoiser(n_it_max=50, crit=0)(x, 0.1)",
    }
    scope = {"ctv": ctv, "TVDenoiser": TVDenoiser}
    times = race({name: functools.partial(train_step, eval(code, scope), x) for name, code in layers.items()})
    peaks = {name: peak(code) for name, code in layers.items()}
    rows = [
        [
            name,
            f"{1000 * times[name]:.1f} ms",
            f"{times[name] / times['ctv-torch']:.1f}×",
            f"{peaks[name] / 2**20:.1f} MiB",
            f"{peaks[name] / peaks['ctv-torch']:.1f}×",
        ]
        for name in layers
    ]
    table(["Forward and backward", "Time", "Relative", "Peak memory", "Relative"], rows)


def peak(layer):
    setup = f"""
        import torch, ctv_torch as ctv
        from experiments.training import TVDenoiser, train_step
        layer, x = {layer}, torch.rand(8, 3, 128, 128)
        train_step(layer, x[:1, :, :8, :8].clone())
    """
    return common.peak_bytes(setup, "train_step(layer, x)")


def against_forward(data):
    x, calls = patches(data), {}
    for norm in ("channelwise", *NINE):
        layer = ctv.nn.CTVDenoiser(0.1, norm=norm, iterations=50)
        calls[norm, "forward"] = functools.partial(torch.no_grad()(layer), x)
        calls[norm, "both"] = functools.partial(train_step, layer, x)
    times = race(calls, rounds=8, burst=0.1)
    rows = [
        [
            norm,
            f"{1000 * forward:.1f} ms",
            f"{1000 * times[norm, 'both']:.1f} ms",
            f"{times[norm, 'both'] / forward:.1f}×",
        ]
        for (norm, part), forward in times.items()
        if part == "forward"
    ]
    table(["Norm", "Forward", "Forward and backward", "Relative"], rows)


def memory_by_iterations(_):
    rows = []
    for backward in ("implicit", "unrolled"):
        for backend in ("fused", "torch"):
            layer = "ctv.nn.CTVDenoiser(0.1, norm='channelwise', iterations={}, backward={!r}, backend={!r})"
            few, many = (peak(layer.format(count, backward, backend)) for count in (50, 1000))
            rows.append([backward, backend, f"{few / 2**20:.1f} MiB", f"{many / 2**20:.1f} MiB", f"{many / few:.2f}×"])
    table(["Backward", "Back end", "50 iterations", "1,000 iterations", "Relative"], rows)


def implicit_accuracy(data):
    noisy, clean = (patches(data, 64, noise).double() for noise in (25, 0))

    def gradients(**options):
        inputs = noisy.clone().requires_grad_(), torch.full((8,), 0.1, dtype=torch.float64, requires_grad=True)
        return torch.autograd.grad((ctv.denoise(*inputs, **options) - clean).square().sum(), inputs)

    rows = []
    for norm in ("channelwise", *NINE):
        exact, row = gradients(norm=norm, backward="unrolled", tol=0, max_iter=1500), [norm]
        for options in ({}, {"tol": 0, "max_iter": 20}, {"tol": 0, "max_iter": 200}):
            pairs = zip(gradients(norm=norm, **options), exact, strict=True)
            row.append(", ".join(f"{(found - wanted).norm() / wanted.norm():.1%}" for found, wanted in pairs))
        rows.append(row)
    table(["Error by image, by weight", "denoise", "20 iterations", "200 iterations"], rows)


if __name__ == "__main__":
    common.run_parts(__doc__, against_deepinv, against_forward, memory_by_iterations, implicit_accuracy)
