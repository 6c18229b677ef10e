"""`ctv train`, from the command line."""

import contextlib
import csv
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import torch
from PIL import Image
from skimage import data

import ctv_torch as ctv
from ctv_torch.cli import main
from tests.helpers import run_python

pytestmark = pytest.mark.filterwarnings("always")

CONFIG = """\
model:
  architecture: ctvnet
  settings: {stages: 2, banks: 1, filters: 12, width: 4}
  learning_rate: 1e-2
data:
  patch_size: 16
  batch_size: 2
trainer:
  accelerator: cpu
  max_steps: 4
"""
TRAIN = ["train", "--config", "tiny.yaml"]
PIXELS = data.astronaut()[100:140, 200:250]


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_config(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("tiny.yaml").write_text(CONFIG)


def folder(name, **images):
    Path(name).mkdir()
    for stem, pixels in images.items():
        Path(name, f"{stem}.png").write_bytes(imagecodecs.png_encode(np.ascontiguousarray(pixels)))
    return name


def weights(run):
    return ctv.models.load(Path(run, "model.safetensors")).state_dict()


@contextlib.contextmanager
def started(*arguments):
    command, environment = [sys.executable, "-m", "ctv_torch", *arguments], os.environ | {"OMP_NUM_THREADS": "1"}
    with subprocess.Popen(command, env=environment, stdout=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def test_a_run_learns_and_leaves_its_results(capfd):
    assert main([*TRAIN, "--trainer.max_steps=60", "--trainer.val_check_interval=3"]) == 0
    assert not capfd.readouterr().err
    with open("runs/tiny/logs/version_0/metrics.csv") as file:
        scores = [(float(row["psnr"]), float(row["ssim"])) for row in csv.DictReader(file) if row["psnr"]]
    assert scores[-1][0] > scores[0][0] + 0.3
    assert scores[-1][1] > scores[0][1]
    with Image.open("runs/tiny/pictures/step-0000060.png") as picture:
        assert picture.size == (768, 256)
    assert main(["train", "--config", "runs/tiny/config-1.yaml", "-o", "again"]) == 0
    torch.testing.assert_close(weights("again"), weights("runs/tiny"), rtol=0, atol=0)


@pytest.mark.parametrize("name", [path.stem for path in Path(__file__).parents[2].glob("configs/*.yaml")])
def test_each_shipped_config_trains(name):
    noisy = np.random.default_rng(0).normal(data.astronaut()[:64, :64], 9).clip(0, 255).astype("u1")
    images = [f"--data.folder={folder('noisy', a=noisy)}"] * (name == "self-supervised")
    assert main(["train", "--config", name, "--trainer.max_steps=2", "--trainer.accelerator=cpu", *images]) == 0
    assert all(tensor.isfinite().all() for tensor in weights(f"runs/{name}").values())


def test_the_same_command_resumes_to_the_same_weights():
    arguments = [*TRAIN, "--trainer.max_steps=120", "--checkpoint_steps=7"]
    checkpoint = Path("runs/tiny/last.ckpt")
    for number, status in ((signal.SIGKILL, -9), (signal.SIGTERM, 143), (signal.SIGINT, 130)):
        before, deadline = checkpoint.exists() and checkpoint.stat().st_mtime_ns, time.monotonic() + 200
        with started(*arguments) as process:
            while not checkpoint.exists() or checkpoint.stat().st_mtime_ns == before:
                assert process.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.005)
            process.send_signal(number)
            assert process.wait(60) == status
    assert 21 <= torch.load(checkpoint, weights_only=True)["global_step"] < 120
    assert main(arguments) == main([*arguments, "-o", "whole"]) == 0
    torch.testing.assert_close(weights("runs/tiny"), weights("whole"), rtol=0, atol=0)


def test_two_processes_find_the_gradients_that_one_does_with_both_batches():
    arguments = [*TRAIN, "--model.learning_rate=1e-9"]
    with started(*arguments, "--trainer.devices=2", "--trainer.strategy=ddp") as process:
        assert process.wait(240) == 0
    assert main([*arguments, "--trainer.accumulate_grad_batches=2", "-o", "one"]) == 0
    states = [torch.load(f"{run}/last.ckpt")["optimizer_states"][0]["state"] for run in ("runs/tiny", "one")]
    torch.testing.assert_close(*[[part["mean"] for part in state.values()] for state in states], rtol=1e-3, atol=1e-7)
    torch.testing.assert_close(weights("runs/tiny"), weights("one"))


def test_a_finished_run_is_never_replaced_unasked(capfd):
    assert main(TRAIN) == 0
    first = weights("runs/tiny")
    assert main(TRAIN) == 0
    assert main([*TRAIN, "--trainer.max_steps=6"]) == main([*TRAIN, "--model.settings.width=5"]) == 1
    assert ["--overwrite" in line for line in capfd.readouterr().err.splitlines()] == [True, True]
    torch.testing.assert_close(weights("runs/tiny"), first, rtol=0, atol=0)
    assert main([*TRAIN, "--trainer.max_steps=6", "--overwrite"]) == 0
    assert "from step 4 to 6" in capfd.readouterr().out


def test_a_run_that_began_without_the_newer_formats_resumes(capfd):
    arguments = [*TRAIN, "--data.folder", folder("mixed", a=PIXELS, b=PIXELS[::-1])]
    assert main(arguments) == 0
    os.remove("runs/tiny/model.safetensors")
    Image.fromarray(PIXELS).save("mixed/c.tif")
    assert main([*arguments, "--trainer.max_steps=5"]) == 0
    printed = capfd.readouterr()
    assert "from step 4 to 5" in printed.out
    assert "began without" in printed.err


def test_a_nan_stops_the_run_and_keeps_the_checkpoint(capfd, monkeypatch):
    forward = ctv.training.RestorationModule.forward
    with monkeypatch.context() as patch:
        patch.setattr(
            ctv.training.RestorationModule, "forward", lambda self, batch: forward(self, batch) / (self.global_step < 3)
        )
        assert main([*TRAIN, "--checkpoint_steps=2"]) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert "NaN or infinite at step 3" in line
    assert "keeps step 2" in line
    assert not Path("runs/tiny/model.safetensors").exists()
    assert main(TRAIN) == 0


def test_every_kind_of_image_trains_and_the_rest_are_named_once(capfd):
    alpha = np.dstack([PIXELS, PIXELS[..., 0]])
    folder("mixed", grey=PIXELS[..., 0], deep=PIXELS * np.uint16(257), alpha=alpha, small=PIXELS[:9])
    Path("mixed/broken.jpg").write_bytes(b"\xff\xd8 and no more")
    Path("mixed/.hidden").write_text("")
    assert main([*TRAIN, "--data.folder", "mixed"]) == 0
    broken, small = capfd.readouterr().err.splitlines()
    assert "broken.jpg" in broken
    assert "small.png: 50x9 is smaller than patch_size=16" in small


def test_pairs_stay_aligned_and_get_their_noise_level():
    noisy = (PIXELS + np.random.default_rng(0).normal(0, 10, PIXELS.shape)).clip(0, 255).astype(np.uint8)
    folder("clean", a=PIXELS, b=PIXELS[::-1])
    folder("noisy", a=noisy, b=noisy[::-1])
    images = ctv.training.ImageDataModule("clean", noisy_folder="noisy", patch_size=16, batch_size=8)
    images.setup("fit")
    batch = next(iter(images.train_dataloader()))
    assert (batch["degraded"] - batch["clean"]).std().item() == pytest.approx(10 / 255, rel=0.1)
    assert batch["sigma"].mean().item() == pytest.approx(10 / 255, rel=0.4)
    assert main([*TRAIN, "--data.folder=clean", "--data.noisy_folder=noisy"]) == 0


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_a_config_from_windows_loads(encoding, capfd):
    Path("tiny.yaml").write_bytes(CONFIG.replace("\n", "\r\n").encode(encoding))
    with pytest.raises(SystemExit):
        main([*TRAIN, "--print_config"])
    assert "learning_rate: 0.01\n" in capfd.readouterr().out


@pytest.mark.parametrize(
    ("config", "arguments", "cause"),
    [
        (CONFIG, ["--data.folder=nowhere"], "nowhere: there is no such folder"),
        (CONFIG, ["--data.folder=empty"], "empty: the folder is empty"),
        (CONFIG, ["--data.folder=two", "--data.noisy_folder=one"], "b.png has no image of the same name in one"),
        (CONFIG, ["--data.folder=one", "--data.noisy_folder=two"], "b.png has no image of the same name in one"),
        (CONFIG, ["--data.folder=one", "--data.noisy_folder=narrow"], "is 50x40, but its pair"),
        (CONFIG, ["--data.kernel_size=5"], "kernel_size must be positive for the deblurrer"),
        (CONFIG, ["--data.noise=[9,1]"], "noise must be the least level"),
        (CONFIG, ["--data.floder=x"], "floder"),
        (CONFIG, ["--model.settings.depth=3"], "'depth'"),
        (CONFIG, ["--trainer.accelerator=abacus"], "abacus"),
        (CONFIG, ["--config=huge"], "The shipped ones are chambolle, ctvnet"),
        (CONFIG, ["-o", "tiny.yaml"], "tiny.yaml"),
        (CONFIG + "  max_stpes: 3\n", [], "max_stpes"),
        (CONFIG + "colour: red\n", [], "colour"),
        (CONFIG.replace("ctvnet", "unet"), [], "architecture must be one of"),
        (CONFIG.replace("1e-2", "fast"), [], "learning_rate"),
        ("model: [", [], "tiny.yaml"),
        ("", [], "tiny.yaml: the config is empty"),
        ("just words", [], "tiny.yaml"),
    ],
    ids=lambda value: "" if "\n" in value else str(value),
)
def test_bad_input_gives_one_line(config, arguments, cause, capfd):
    Path("tiny.yaml").write_text(config)
    folder("empty"), folder("one", a=PIXELS), folder("two", a=PIXELS, b=PIXELS), folder("narrow", a=PIXELS[:, :30])
    assert main([*TRAIN, *arguments]) == 1
    (line,) = capfd.readouterr().err.splitlines()
    assert cause in line


def test_a_missing_extra_is_named():
    code = """
        import sys
        sys.modules["lightning"], sys.stderr = None, sys.stdout
        from ctv_torch.cli import main
        assert main(["train"]) == 1
    """
    assert "ctv-torch[train]" in run_python(code)


def test_the_optimiser_solves_a_badly_scaled_least_squares_problem():
    from ctv_torch.training.soap import SOAP

    basis = torch.linalg.qr(torch.randn(8, 8))[0] * torch.logspace(0, -2, 8)
    exact, matrix = torch.randn(3, 8), torch.zeros(3, 8, requires_grad=True)
    optimiser = SOAP([matrix], lr=0.05)
    for step in range(400):
        optimiser.param_groups[0]["lr"] = 0.05 * (1 - step / 400)
        optimiser.zero_grad()
        ((matrix - exact) @ basis @ torch.randn(8, 32)).square().mean().backward()
        optimiser.step()
    torch.testing.assert_close(matrix.detach(), exact, atol=0.02, rtol=0)
