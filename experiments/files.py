"""The command line on real files: what survives it, and where its time goes."""

import collections
import json
import logging
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import imagecodecs
import numpy as np
import tifffile
from PIL import Image, ImageOps

import ctv_torch as ctv
from experiments import common
from experiments.common import race, table

CTV = [sys.executable, "-m", "ctv_torch"]
LOSSY = ("jpeg/", "other/hopper.webp", "other/transparent.webp", "tiff/tiled-jpeg")
OUTCOMES = ("Nothing lost", "Named in a note", "Lost without a note", "Refused")
#: ExifTool's names for how the samples are stored, which `formats` checks by decoding them.
ENCODING = (
    "Alpha(Compression|Filtering|Preprocessing)|APP14Flags.|BitDepth|BitsPerSample|BMPVersion|Color(Map|Transform|Type)|"
    "ColorResolutionDepth|Compression|EncodingProcess|ExifByteOrder|FileType|FillOrder|(Horizontal|Vertical)Scale|"
    "Interlace|JFIFVersion|JPEGTables|(Red|Green|Blue|Alpha)Mask|Palette|PhotometricInterpretation|PlanarConfiguration|"
    "Predictor|PreviewImage(Length|Start)|ReferenceBlackWhite|RowsPerStrip|SampleFormat|SamplesPerPixel|Strip.*|Tile.*|"
    "Transparency|VP8.*|WebP_Flags|YCbCrSubSampling"
)
#: What may have another value in a result.
RENEWED = (
    "BackgroundColor|GDALMetadata|ImageDescription|(Exif)?Image(Height|Width)|Orientation|SignificantBits|Thumbnail.*"
)


def denoise(*arguments):
    return json.loads(subprocess.run([*CTV, "denoise", *map(str, arguments), "--json"], capture_output=True).stdout)


def decoded(path):
    """Each image in a file as `(samples, white, has_alpha)`, by a library alone. The channels are last."""
    if path.suffix in (".tif", ".tiff"):
        with tifffile.TiffFile(path) as tiff:
            return [_from_tiff(series) for series in (tiff.series if tiff.is_ome else tiff.pages)]
    if path.suffix == ".png" and path.read_bytes()[24] == 16:  # Pillow would reduce it to 8 bits.
        samples = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
        return [(samples, 65535, samples.shape[2] in (2, 4))]
    with Image.open(path) as stored:
        image, alpha = ImageOps.exif_transpose(stored), stored.has_transparency_data
        if image.mode.startswith("I"):
            return [(np.atleast_3d(image).astype(np.uint16), 65535, False)]
        mode = "CMYK" if image.mode == "CMYK" else ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * alpha
        if path.suffix == ".png" and image.mode == "L" and alpha:  # Pillow misses a transparent grey below 8 bits.
            return [(imagecodecs.png_decode(path.read_bytes()), 255, True)]
        return [(np.atleast_3d(image.convert(mode)), 255, alpha)]


def _from_tiff(series):
    samples, page, axes = series.asarray(), series.keyframe, series.axes
    channels = axes.find("S") if "S" in axes else axes.find("C")
    samples = np.moveaxis(samples, channels, -1) if channels >= 0 else samples[..., None]
    white = 1 if samples.dtype.kind == "f" else 2 ** (page.bitspersample - (samples.dtype.kind == "i")) - 1
    if page.photometric == tifffile.PHOTOMETRIC.PALETTE:
        samples, white = page.colormap.T[samples[..., 0]], 65535
    if page.photometric == tifffile.PHOTOMETRIC.MINISWHITE:
        samples = ~samples
    return samples, white, bool({1, 2} & set(page.extrasamples))


def unchanged(before, after):
    return all(
        a.dtype == b.dtype and np.array_equal(a, b) and x == y for (a, *x), (b, *y) in zip(before, after, strict=True)
    )


def distance_from_function(before, after):
    """The largest difference from `ctv.denoise`, in steps of the result's depth, or in millionths for floats."""
    distances = []
    for (samples, white, alpha), (result, new_white, _) in zip(before, after, strict=True):
        colors = slice(-1 if alpha else None)
        assert not alpha or np.array_equal(samples[..., -1], result[..., -1])
        scaled = np.divide(samples[..., colors], white, dtype=np.result_type(samples, np.float32))
        expected = ctv.denoise(scaled, 0.1, channel_axis=-1, spatial_dims=samples.ndim - 1)
        step = 1e-6 if result.dtype.kind == "f" else 1 / new_white
        expected = expected.clip(0, 1) if result.dtype.kind in "bu" else expected
        distances.append(np.abs(result[..., colors] / new_white - expected).max() / step)
    return max(distances)


def formats(data):
    """Each file at weight 0, and the lossless ones at weight 0.1. A GIF's result needs more colours, so it is a PNG."""
    files = sorted(data.glob("formats/*/*"))
    lossy = [file for file in files if file.relative_to(data / "formats").as_posix().startswith(LOSSY)]
    lossless = [file for file in files if file not in lossy]
    with tempfile.TemporaryDirectory() as name:
        same, smooth = Path(name, "same"), Path(name, "smooth")
        assert not denoise(*files, "-o", same, "--weight", 0)["errors"]
        assert not denoise(*lossless, "-o", smooth, "--weight", 0.1)["errors"]
        results = {file: smooth / file.name for file in lossless}
        for file in (file for file in lossless if file.suffix == ".gif"):
            results[file] = results[file].with_suffix(".gif.png")
            denoise(file, "-o", results[file], "--weight", 0.1)
        changed = [file.name for file in lossless if not unchanged(decoded(file), decoded(same / file.name))]
        scores = [common.psnr(decoded(same / file.name)[0][0] / 255, decoded(file)[0][0] / 255) for file in lossy]
        distances = {file.name: distance_from_function(decoded(file), decoded(results[file])) for file in lossless}
    worst = max(distances, key=distances.get)
    table(
        ["Files", "Weight", "Result"],
        [
            [f"{len(lossless)} lossless", 0, f"{len(changed)} differ in pixels, depth or alpha {' '.join(changed)}"],
            [f"{len(lossy)} lossy", 0, f"At least {min(scores):.1f} dB from the upright original"],
            [f"{len(lossless)} lossless", 0.1, f"At most {distances[worst]:.2f} steps from `ctv.denoise`, in {worst}"],
        ],
    )


def tags_by_exiftool(path):
    """The values of each tag, by its page or directory and its name. tifffile's signature doesn't count."""
    printed = subprocess.check_output(["exiftool", "-args", "-a", "-u", "-n", "-e", "-G1", "-api", "struct=0", path])
    tags = collections.defaultdict(set)
    for group, name, value in re.findall(r"(?m)^-([\w-]+):([\w-]+)=(.*)", printed.decode("latin-1")):
        if group not in ("ExifTool", "System") and not re.fullmatch(ENCODING, name) and value != "tifffile.py":
            tags[group, name].add(value)
    return tags


def metadata(data):
    """Each file with every default. ExifTool, which must be on the PATH, lists the input and the output."""
    files, rows = sorted([*data.glob("formats/*/*"), *data.glob("science/*")]), []
    counts = collections.Counter()
    with tempfile.TemporaryDirectory() as name:
        document = denoise(*files, "-o", name)
        for file in files:
            if errors := [x["message"] for x in document["errors"] if x["input"] == str(file)]:
                counts["Refused"] += 1
                rows.append([file.name, "", "", errors[0].partition(": ")[2]])
                continue
            before, after = tags_by_exiftool(file), tags_by_exiftool(result := Path(name, file.name))
            notes = [note.partition(": ")[2] for note in document["notes"] if note.startswith(f"{result}: ")]
            changed = {tag for tag in before if not before[tag] <= after.get(tag, set())}
            renewed = {tag for tag in changed if tag in after and re.fullmatch(RENEWED, tag[1])}
            lost = changed - renewed
            counts["Named in a note" if lost and notes else "Lost without a note" if lost else "Nothing lost"] += 1
            if lost or notes:
                names = [", ".join(sorted({":".join(tag) for tag in tags})[:6]) for tags in (lost, renewed)]
                rows.append([file.name, *names, "; ".join(notes)])
    table(["File", "Lost", "Renewed", "Note"], rows)
    table(["Outcome", "Files"], [[outcome, counts[outcome]] for outcome in OUTCOMES])


def help_text(data):
    program = str(Path(sys.executable).with_name("ctv"))
    commands = {"ctv --help": [program, "--help"], "import torch": [sys.executable, "-c", "import torch"]}
    seconds = race({name: lambda x=x: subprocess.check_output(x) for name, x in commands.items()})
    rows = [[name, f"{1000 * x:.0f} ms", f"{x / seconds['import torch']:.2f}×"] for name, x in seconds.items()]
    table(["New process", "Time", "Relative"], rows)


def folder(data):
    """100 noisy Kodak photographs as PNG files, with every default. Start-up is all that the other phases leave."""
    with tempfile.TemporaryDirectory() as name:
        (noisy := Path(name, "noisy")).mkdir()
        for number in range(100):
            pixels = common.with_noise(common.kodak(data, number % 24 + 1), 25, number)
            Image.fromarray(np.rint(255 * pixels.clip(0, 1)).astype(np.uint8)).save(noisy / f"{number:03}.png")
        denoise(noisy / "000.png", "-o", Path(name, "compiled.png"))
        runs = []
        for _ in range(3):
            started, phases = time.perf_counter(), denoise(noisy, "-o", Path(name, "out"))["seconds"]
            runs.append((time.perf_counter() - started, phases))
            shutil.rmtree(Path(name, "out"))
    total, phases = sorted(runs, key=lambda run: run[0])[1]
    phases["startup"] += total - sum(phases.values())
    table(["Start-up", "Reading", "Solving", "Writing", "Total"], [[f"{x:.1f} s" for x in (*phases.values(), total)]])


if __name__ == "__main__":
    logging.getLogger("imagecodecs").setLevel(logging.ERROR)  # libpng remarks on each interlaced file.
    common.run_parts(__doc__, formats, metadata, help_text, folder)
