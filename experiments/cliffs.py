"""What each changed argument costs against the plain call, so that a cliff shows."""

import functools
import tempfile

import torch
from torchmetrics.functional.image import total_variation

import ctv_torch as ctv
from experiments import common
from experiments.common import race, table


def photograph(data):
    return common.as_batch(common.with_noise(common.kodak(data, 23), 25))


def as_complex(image):
    return image * torch.polar(torch.ones(()), torch.linspace(0, 3, image.shape[-1]))


def as_volume(image):
    """The same values as a stack of 16 slices, each a slightly shifted crop."""
    height, width = (size // 4 for size in image.shape[2:])
    return torch.stack([image[..., k : k + height, k : k + width] for k in range(16)], 2)


def crops(image):
    """Eight crops of 128×128 pixels."""
    return image.unfold(2, 128, 128).unfold(3, 128, 128).flatten(2, 3)[0, :, :8].transpose(0, 1).contiguous()


def changes(image):
    """Each changed argument: the input, which has as many values as the photograph, and the keywords."""
    guide = ctv.operators.GuidedGradient(image.mean(1, keepdim=True))
    return {
        **{f"`{norm}`": (image, {"norm": norm}) for norm in ("s1", "channelwise", *ctv.NORMS) if norm != "l211_dcp"},
        "Complex": (as_complex(image), {}),
        "A volume with three channels": (as_volume(image), {"spatial_dims": 3}),
        "A signal with three channels": (image.flatten(2), {"spatial_dims": 1}),
        "Four axes, `l221`": (as_volume(image).unflatten(2, (4, 4)), {"spatial_dims": 4, "norm": "l221"}),
        "float64": (image.double(), {}),
        "Huber": (image, {"regularizer": "huber"}),
        "TGV": (image, {"regularizer": "tgv"}),
        "Two terms": (image, {"weight": 0.05, "terms": [ctv.Term(0.05, norm="linf11")]}),
        "`l1`": (image, {"weight": 0.7, "fidelity": "l1"}),
        "Poisson": (image.clamp_min(0), {"weight": 0.2, "fidelity": "poisson"}),
        "`osv`": (image, {"fidelity": "osv"}),
        "Bounds": (image, {"bounds": (0, 1)}),
        "Opponent colours": (image, {"color_space": "opponent"}),
        "Gaps": (image, {"missing": image[0, 0] > 0.9}),
        "`beta`": (image, {"beta": 0.02}),
        "Guided": (image, {"operator": guide}),
        "Structure tensor": (image, {"operator": "structure-tensor"}),
        "Nonlocal": (image, {"operator": "nonlocal"}),
        "The `torch` back end": (image, {"backend": "torch"}),
    }


def step(layer, x, *arguments):
    """Forward and backward."""
    result = layer(x.detach().requires_grad_(), *arguments)
    result.backward(torch.ones_like(result))


def combinations(data):
    """A whole call against the plain one, and an iteration against one of `channelwise`."""
    image, rows = photograph(data), []

    def seconds(x, options):
        call = functools.partial(ctv.denoise, x, **{"weight": 0.1, **options})
        return {"call": call, **{count: functools.partial(call, tol=0, max_iter=count) for count in (1, 31)}}

    # Each row races against the plain calls, so that a busy spell of the machine can't shift it against the others.
    plain = {"plain": seconds(image, {})["call"]}
    plain |= {("channelwise", k): call for k, call in seconds(image, {"norm": "channelwise"}).items() if k != "call"}
    for name, (x, options) in changes(image).items():
        times = race(seconds(x, options) | plain, rounds=1 if "backend" in options else 3, burst=0.03)
        iteration = (times[31] - times[1]) / (times["channelwise", 31] - times["channelwise", 1])
        rows.append(
            [name, f"{1000 * times['call']:.0f} ms", f"{times['call'] / times['plain']:.1f}×", f"{iteration:.1f}×"]
        )
    table(["Changed", "A call", "Against the plain call", "An iteration, against `channelwise`"], rows)


def training_steps(batch):
    """Forward and backward through each layer, of which those that iterate take 20 iterations."""
    mask, nn = ctv.operators.Mask(torch.rand(batch.shape[2:]) < 0.5), ctv.nn
    guided = ctv.operators.GuidedGradient(batch.mean(1, keepdim=True))
    layers = {
        "`CTVDenoiser()`": (nn.CTVDenoiser(), batch),
        "with learned steps": (nn.CTVDenoiser(learn=("weight", "steps")), batch),
        "with learned colour": (nn.CTVDenoiser(learn=("weight", "color"), channels=3), batch),
        "on complex images": (nn.CTVDenoiser(), as_complex(batch)),
        "with `l212_dpc`": (nn.CTVDenoiser(norm="l212_dpc"), batch),
        "with a guide": (nn.CTVDenoiser(operator=guided), batch),
        "with `l1`": (nn.CTVDenoiser(fidelity="l1"), batch),
        "with TGV": (nn.CTVDenoiser(regularizer="tgv"), batch),
        "`CTVReconstructor` with a mask": (nn.CTVReconstructor(iterations=20), batch, mask),
        "`NormProx`": (nn.NormProx(0.1), ctv.gradient(batch)),
        "`CTVLoss()`": (nn.CTVLoss(), batch),
        "torchmetrics' `total_variation`": (total_variation, batch),
    }
    return {name: functools.partial(step, *arguments) for name, arguments in layers.items()}


def layers(data):
    times = race(training_steps(crops(photograph(data))), rounds=3, burst=0.15)
    rows = [[name, f"{1000 * time:.2f} ms", f"{time / times['`CTVDenoiser()`']:.2f}×"] for name, time in times.items()]
    table(["Forward and backward", "Time", "Relative"], rows)


def paths(data, size):
    """The calls whose cost must grow only with the size, on `size` times a quarter of the photograph or 2 crops."""
    image = photograph(data)
    batch, quarter = crops(image)[:2].repeat(1, 1, size, 1), image[..., :256, :384].repeat(1, 1, size, 1)
    chosen = ("`l121`", "`l212_dpc`", "Complex", "A volume with three channels", "Gaps", "Guided")
    calls = {
        name: functools.partial(ctv.denoise, x, 0.1, tol=0, max_iter=30, **options)
        for name, (x, options) in changes(quarter).items()
        if name in chosen
    }
    steps = training_steps(batch)
    return calls | {
        x: steps[x] for x in ("with learned colour", "`CTVReconstructor` with a mask", "`NormProx`", "`CTVLoss()`")
    }


def sizes(data):
    small, large, rows = paths(data, 1), paths(data, 10), []
    for name in small:
        times, peaks = race({1: small[name], 10: large[name]}, rounds=2, burst=0.05), []
        for size in (1, 10):
            setup = f"""
                from experiments import cliffs, common
                data = common.Path({str(data)!r})
                cliffs.paths(data, 1)[{name!r}]()
                call = cliffs.paths(data, {size})[{name!r}]
            """
            peaks.append(common.peak_bytes(setup, "call()"))
        rows.append([name, f"{times[10] / times[1] / 10:.2f}×", f"{peaks[1] / peaks[0] / 10:.2f}×"])
    table(["At ten times the size", "Time for each value", "Memory for each value"], rows)


def start_up(data):
    """A first call with an empty cache, for each norm."""
    rows = {}
    for norm in ctv.NORMS:
        code = f"""
            import time
            marks = [time.perf_counter()]
            import torch
            marks.append(time.perf_counter())
            import ctv_torch as ctv
            ctv.denoise(torch.rand(3, 32, 32), 0.1, norm={norm!r})
            print(marks[1] - marks[0], time.perf_counter() - marks[1])
        """
        with tempfile.TemporaryDirectory() as cache:
            importing, call = common.in_new_process(code, CTV_CACHE_DIR=cache)
        rows[call / importing] = [norm, f"{call:.2f} s", f"{importing:.2f} s", f"{call / importing:.2f}×"]
    table(["First call", "Time", "import torch", "Relative"], [rows[min(rows)], rows[max(rows)]])


if __name__ == "__main__":
    common.run_parts(__doc__, combinations, layers, sizes, start_up)
