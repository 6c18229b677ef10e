"""Photographs, timing, memory and tables for the experiments."""

import argparse
import os
import statistics
import subprocess
import sys
import textwrap
import time
from pathlib import Path

import numpy as np
import torch
from PIL import Image, ImageDraw
from scipy import signal

NINE = ("l111", "l211", "l221", "linf11", "linf21", "linfinf1", "l2inf1_dcp", "s1", "sinf")
THREADS = int(os.environ.get("OMP_NUM_THREADS", 2))


def parser(description):
    """The arguments of an experiment that needs photographs. It also fixes the number of threads."""
    torch.set_num_threads(THREADS)
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--data", type=Path, required=True, help="a folder with kodak/kodim01.png and so on")
    return result


def run_parts(description, *parts):
    """Call each part with the data folder, or only those that the command line names."""
    arguments = parser(description)
    arguments.add_argument("--only", nargs="+", choices=[part.__name__ for part in parts], help="the parts to run")
    options = arguments.parse_args()
    for part in parts:
        if not options.only or part.__name__ in options.only:
            part(options.data)


def read(path):
    """A photograph as float32 `(H, W, 3)` on the 0–1 scale."""
    return np.asarray(Image.open(path).convert("RGB"), np.float32) / 255


def kodak(data, number):
    return read(data / "kodak" / f"kodim{number:02}.png")


def centre(image, side):
    top, left = ((size - side) // 2 for size in image.shape[:2])
    return image[top : top + side, left : left + side]


def with_noise(image, level, seed=0):
    """Add unclipped Gaussian noise, whose `level` is on the 0–255 scale."""
    return image + np.random.default_rng(seed).normal(0, level / 255, image.shape).astype(np.float32)


def with_impulses(image, share, seed=0):
    """Salt and pepper, drawn for each channel separately."""
    draws = np.random.default_rng(seed).random(image.shape)
    return np.where(draws < share, draws < share / 2, image).astype(np.float32)


def gaussian_kernel(sigma, size):
    profile = np.exp(-((np.arange(size) - size // 2) ** 2) / (2 * sigma**2))
    return np.outer(profile, profile) / profile.sum() ** 2


def shaken(data, number):
    """A photograph's central 256×256 pixels, the same blurred with their true surroundings, and the kernel.

    The eight measured kernels take turns, and the noise is 0.01.
    """
    kernel, scene = np.load(data / "kernels" / f"levin{(number - 1) % 8 + 1}.npy"), kodak(data, number)
    blurred = signal.fftconvolve(scene, kernel[..., None] / kernel.sum(), "same").astype(np.float32)
    return centre(scene, 256), with_noise(centre(blurred, 256), 2.55, number), kernel


def scribbles(image, target_psnr, seed=0):
    """A mask of wandering strokes, three pixels wide, which brings `image` to this PSNR when they are painted black."""
    random, (height, width) = np.random.default_rng(seed), image.shape[:2]
    canvas = Image.new("1", (width, height))
    while psnr(image * ~np.array(canvas)[..., None], image) > target_psnr:
        headings = random.uniform(0, 2 * np.pi) + np.cumsum(random.normal(0, 0.3, 20))
        path = random.uniform(0, (width, height)) + 4 * np.cumsum([np.cos(headings), np.sin(headings)], 1).T
        ImageDraw.Draw(canvas).line(path.ravel().tolist(), 1, width=3)
    return np.array(canvas)


def eight_bit(image):
    return np.rint(255 * np.clip(image, 0, 1)).astype(np.float32) / 255


def as_batch(image):
    return torch.from_numpy(image).permute(2, 0, 1)[None].contiguous()


def rms(a, b):
    return float(np.sqrt(np.mean((np.asarray(a, np.float64) - np.asarray(b, np.float64)) ** 2)))


def psnr(image, clean):
    return -20 * np.log10(max(rms(np.clip(image, 0, 1), clean), 1e-5))


def best_weight(score, guess, ratio=1.06):
    """Climb a geometric grid from `guess` to the weight with the highest score, and return both."""
    scores = {0: score(guess)}
    while True:
        top = max(scores, key=scores.get)
        untried = [step for step in (top - 1, top + 1) if step not in scores]
        if not untried:
            return guess * ratio**top, scores[top]
        scores[untried[0]] = score(guess * ratio ** untried[0])


def fewest(good_enough):
    """The least count that is `good_enough`, by doubling and bisection."""
    low, high = 0, 16
    while not good_enough(high):
        low, high = high, 2 * high
    while high - low > max(1, high // 100):
        middle = (low + high) // 2
        low, high = (low, middle) if good_enough(middle) else (middle, high)
    return high


def seconds_of(call):
    started = time.perf_counter()
    call()
    return time.perf_counter() - started


def race(calls, rounds=5, burst=0.4):
    """The median seconds of each call. They take turns, so that a busy spell of the machine slows them all."""
    times = {name: [] for name in calls}
    for call in calls.values():
        call()
    for _ in range(rounds):
        for name, call in calls.items():
            deadline = time.perf_counter() + burst
            times[name].append(seconds_of(call))
            while time.perf_counter() < deadline:
                times[name].append(seconds_of(call))
    return {name: statistics.median(values) for name, values in times.items()}


def in_new_process(code, python=sys.executable, **environment):
    """Run `code` and return the numbers on the last line that it prints."""
    done = subprocess.run(
        [python, "-c", textwrap.dedent(code)],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    return [float(word) for word in done.stdout.splitlines()[-1].split()]


def peak_bytes(setup, call):
    """How far `call` raises a new process's resident memory above what `setup` left. This needs Linux."""
    measure = f"""
        def resident(field):
            return 1024 * int(open("/proc/self/status").read().split(field + ":")[1].split()[0])
        open("/proc/self/clear_refs", "w").write("5")
        before = resident("VmRSS")
        {call}
        print(resident("VmHWM") - before)
    """
    # A fixed threshold makes the allocator return freed tensors, so that the set-up can't hide any memory.
    return in_new_process(textwrap.dedent(setup) + textwrap.dedent(measure), MALLOC_MMAP_THRESHOLD_="65536")[0]


def table(header, rows):
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |")
    print(flush=True)
