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


def iterations(data):
    """One iteration. All the inputs have as many values as the photograph."""
    image = photograph(data)
    cases = {norm: (image, {"norm": norm}) for norm in ("channelwise", *ctv.NORMS) if norm != "l211_dcp"}
    cases["s1, complex"] = as_complex(image), {}
    cases["s1, a volume with three channels"] = as_volume(image), {"spatial_dims": 3}
    calls = {
        (name, count): functools.partial(ctv.denoise, x, 0.1, tol=0, max_iter=count, **options)
        for name, (x, options) in cases.items()
        for count in (0, 45)
    }
    times = race(calls, rounds=3, burst=0.02)
    each = {name: (times[name, 45] - times[name, 0]) / 45 for name in cases}
    rows = [[name, f"{1000 * time:.2f} ms", f"{time / each['channelwise']:.1f}×"] for name, time in each.items()]
    table(["Norm", "One iteration", "Relative"], rows)


def training_steps(batch):
    """Forward and backward through each layer, of which those that iterate take 20 iterations."""
    batch, jacobians = batch.requires_grad_(), ctv.gradient(batch).detach().requires_grad_()
    mask, nn = ctv.operators.Mask(torch.rand(batch.shape[2:]) < 0.5), ctv.nn
    guided = ctv.operators.GuidedGradient(batch.detach().mean(1, keepdim=True))
    layers = {
        "CTVDenoiser()": (nn.CTVDenoiser(), batch),
        "with learned steps": (nn.CTVDenoiser(learn=("weight", "steps")), batch),
        "with learned colour": (nn.CTVDenoiser(learn=("weight", "color"), channels=3), batch),
        "on complex images": (nn.CTVDenoiser(), as_complex(batch.detach()).requires_grad_()),
        "with l212_dpc": (nn.CTVDenoiser(norm="l212_dpc"), batch),
        "with a guide": (nn.CTVDenoiser(operator=guided), batch),
        "with l1": (nn.CTVDenoiser(fidelity="l1"), batch),
        "with TGV": (nn.CTVDenoiser(regularizer="tgv"), batch),
        "CTVReconstructor with a mask": (nn.CTVReconstructor(iterations=20), batch, mask),
        "NormProx": (nn.NormProx(0.1), jacobians),
        "CTVLoss()": (nn.CTVLoss(), batch),
        "torchmetrics' total_variation": (total_variation, batch),
    }

    def step(layer, x, *arguments):
        x.grad, result = None, layer(x, *arguments)
        result.backward(torch.ones_like(result))

    return {name: functools.partial(step, *arguments) for name, arguments in layers.items()}


def layers(data):
    crops = photograph(data).unfold(2, 128, 128).unfold(3, 128, 128).flatten(2, 3)[0, :, :8]
    times = race(training_steps(crops.transpose(0, 1).contiguous()), rounds=3, burst=0.15)
    rows = [[name, f"{1000 * time:.1f} ms", f"{time / times['CTVDenoiser()']:.2f}×"] for name, time in times.items()]
    table(["Forward and backward", "Time", "Relative"], rows)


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
    common.run_parts(__doc__, iterations, layers, start_up)
