"""Training under a scheduler, in half precision, and on devices that lack some operations."""

import contextlib
import copy
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
import torch
from lightning.pytorch import Trainer
from lightning.pytorch.plugins import MixedPrecision
from skimage import metrics
from torch.utils._python_dispatch import TorchDispatchMode

import ctv_torch as ctv
from ctv_torch.cli import main
from ctv_torch.training.checkpoints import Keeper
from ctv_torch.training.soap import SOAP
from tests.helpers import photograph

pytestmark = [pytest.mark.filterwarnings("always"), pytest.mark.usefixtures("in_empty_folder")]
SETTINGS = {"stages": 2, "banks": 1, "filters": 12, "width": 4}
SMALL = [f"--model.settings.{name}={value}" for name, value in SETTINGS.items()]
TRAIN = ["train", *SMALL, "--data.patch_size=16", "--data.batch_size=2", "--trainer.accelerator=cpu"]
STORED = Path(__file__).parents[1] / "stored"


@pytest.mark.skipif(not hasattr(os, "killpg"), reason="there are no process groups")
def test_sigterm_to_every_process_writes_a_checkpoint_and_leaves_no_worker():
    flags = ["--data.workers=2", "--trainer.max_steps=100000", "--checkpoint_steps=100000"]
    command = [sys.executable, "-m", "ctv_torch", *TRAIN, *flags, "--trainer.val_check_interval=5"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, start_new_session=True) as process:
        try:
            deadline = time.monotonic() + 200
            while not list(Path().glob("runs/quick/pictures/*.png")):
                assert process.poll() is None
                assert time.monotonic() < deadline
                time.sleep(0.02)
            os.killpg(process.pid, signal.SIGTERM)
            assert process.wait(60) == 128 + signal.SIGTERM
            with pytest.raises(ProcessLookupError):
                os.killpg(process.pid, 0)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    assert torch.load("runs/quick/last.ckpt")["global_step"] >= 5


def fit_in_float16(module, scaler, steps):
    """On a CPU, Lightning would turn "16-mixed" into bfloat16, which has no scaler."""
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False, "limit_val_batches": 0}
    plugins, keeper = [MixedPrecision("16-mixed", "cpu", scaler)], Keeper(Path("last.ckpt"), 1)
    trainer = Trainer(
        accelerator="cpu", max_steps=steps, gradient_clip_val=0.3, plugins=plugins, callbacks=[keeper], **quiet
    )
    trainer.fit(module, ctv.training.ImageDataModule(patch_size=16, batch_size=2))


def test_an_overflow_of_the_gradient_scaler_only_skips_the_step():
    module, scaler = ctv.training.RestorationModule("ctvnet", SETTINGS), torch.amp.GradScaler("cpu", 2.0**36, 2, 2**-8)
    before = copy.deepcopy(module.state_dict())
    fit_in_float16(module, scaler, 6)
    assert scaler.get_scale() < 2**36
    after = torch.load("last.ckpt")["state_dict"]
    assert all(tensor.isfinite().all() for tensor in after.values())
    assert not torch.equal(after["model.banks.0"], before["model.banks.0"])


@pytest.mark.parametrize("scaled", [True, False])
def test_gradients_that_are_nan_at_any_scale_still_end_the_run(scaled):
    module = ctv.training.RestorationModule("ctvnet", SETTINGS)
    module.model.banks[0].register_hook(lambda gradient: gradient * torch.nan)
    with pytest.raises(FloatingPointError, match=f"NaN or infinite at step {4 * scaled}"):
        fit_in_float16(module, torch.amp.GradScaler("cpu", backoff_factor=2**-8, enabled=scaled), 10)


@pytest.mark.parametrize("name", ["ctvnet", "tuned-1", "weight-map-1"])
@pytest.mark.parametrize("autocast", [True, False])
def test_a_tiny_noise_level_in_float16_changes_next_to_nothing(name, autocast):
    model = ctv.models.load(name if name == "ctvnet" else STORED / f"{name}.safetensors")
    x, sigma = torch.rand(1, 3, 12, 12).round().expand(4, -1, -1, -1), torch.tensor([0, 1e-9, 1e-6, 1e-4])
    with torch.autocast("cpu", torch.float16, enabled=autocast):
        result = model(x, sigma) if autocast else model.half()(x, sigma)
    torch.testing.assert_close(result, x, atol=1e-3, rtol=0)
    result.square().mean().backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters() if parameter.grad is not None)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_scores_are_not_computed_in_half_precision(dtype, monkeypatch):
    clean, noisy, logged = 0.8 + photograph() / 10, 0.8 + photograph(noise=0.1) / 10, []
    module = ctv.training.RestorationModule("tuned")
    monkeypatch.setattr(module, "forward", lambda batch: noisy)
    monkeypatch.setattr(module, "log_dict", lambda scores, **options: logged.append(scores["ssim"].item()))
    for enabled in (False, True):
        with torch.autocast("cpu", dtype, enabled=enabled):
            module.validation_step({"clean": clean}, 0)
    options = {"data_range": 1, "channel_axis": 0, "gaussian_weights": True, "use_sample_covariance": False}
    assert logged[1] == logged[0]
    assert logged[1] == pytest.approx(
        metrics.structural_similarity(clean[0].numpy(), noisy[0].numpy(), **options), abs=0.01
    )


def descend(matrix, optimiser, steps):
    for step in steps:
        matrix.grad = torch.randn(matrix.shape, generator=torch.Generator().manual_seed(step)).bfloat16().to(matrix)
        optimiser.step()
    return matrix.detach()


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_the_optimiser_steps_and_resumes_in_half_precision(dtype):
    single, half, resumed = (torch.zeros(4, 4, dtype=x, requires_grad=True) for x in (torch.float32, dtype, dtype))
    first, second = SOAP([resumed], 0.01), SOAP([resumed], 0.01)
    descend(resumed, first, range(7))
    second.load_state_dict(first.state_dict())
    assert torch.equal(descend(resumed, second, range(7, 25)), descend(half, SOAP([half], 0.01), range(25)))
    torch.testing.assert_close(half.float(), descend(single, SOAP([single], 0.01), range(25)), atol=2e-3, rtol=0)


def test_a_run_in_bfloat16_finishes():
    assert main([*TRAIN, "--trainer.max_steps=11", "--trainer.precision=bf16-true"]) == 0
    assert all(x.isfinite().all() for x in ctv.models.load("runs/quick/model.safetensors").parameters())


class LikeMPS(TorchDispatchMode):
    """Makes the meta device refuse decompositions and float64. What leaves it is the identity."""

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        on_device = any(isinstance(x, torch.Tensor) and x.is_meta for x in arguments)
        if on_device and "linalg" in str(function):
            raise NotImplementedError(f"{function} is not implemented for this device")
        if on_device and (options or {}).get("device") == torch.device("cpu"):
            return torch.eye(arguments[0].shape[-1]).expand(arguments[0].shape).clone()
        result = function(*arguments, **options or {})
        assert not (isinstance(result, torch.Tensor) and result.is_meta and result.dtype == torch.float64)
        return result


def test_the_optimiser_decomposes_nothing_on_the_device():
    matrix = torch.zeros(3, 5, device="meta", requires_grad=True)
    optimiser = SOAP([matrix], 0.01)
    with LikeMPS():
        descend(matrix, optimiser, range(11))
    assert all(value.is_meta for value in optimiser.state[matrix].values() if isinstance(value, torch.Tensor))
