import numpy as np
import pytest
import torch
from PIL import Image

import ctv_torch as ctv
from tests.helpers import BACKENDS, photograph

FIXED = {"tol": 0, "max_iter": 10}


@pytest.fixture
def batch():
    return torch.rand(2, 3, 9, 11)


def test_every_layout_gives_the_same_result(batch):
    expected = ctv.denoise(batch, 0.1, **FIXED)
    for arrange, options in [
        (lambda x: x[0], {}),
        (lambda x: x.permute(0, 2, 3, 1).numpy(), {}),
        (lambda x: x[0].permute(1, 2, 0).numpy(), {}),
        (lambda x: x[0].numpy(), {"channel_axis": 0}),
        (lambda x: x[0].permute(1, 2, 0), {"channel_axis": -1}),
        (lambda x: x[0].permute(1, 0, 2), {"channel_axis": 1}),
        (lambda x: x.permute(1, 0, 2, 3), {"channel_axis": 0}),
    ]:
        result = ctv.denoise(arrange(batch), 0.1, **FIXED, **options)
        assert type(result) is type(arrange(batch))
        np.testing.assert_allclose(result, arrange(expected), atol=1e-6)


def test_images_without_channels(batch):
    expected = ctv.denoise(batch[:, :1], 0.1, **FIXED)[:, 0]
    torch.testing.assert_close(ctv.denoise(batch[:, 0], 0.1, channel_axis=None, **FIXED), expected)
    np.testing.assert_allclose(ctv.denoise(batch[0, 0].numpy(), 0.1, **FIXED), expected[0], atol=1e-6)


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16", "int16", ">u2"])
def test_integers_are_scaled_rounded_and_clipped(dtype):
    limits = np.iinfo(dtype)
    image = np.random.default_rng(0).integers(limits.min, limits.max, (9, 11, 3), endpoint=True).astype(dtype)
    result = ctv.denoise(image, 0.1, **FIXED)
    assert result.dtype == image.dtype
    assert np.abs(result - limits.max * ctv.denoise(image / limits.max, 0.1, **FIXED)).max() < 0.52
    np.testing.assert_array_equal(ctv.denoise(image, 0), image)
    native = torch.from_numpy(image.astype(image.dtype.newbyteorder("=")))
    np.testing.assert_array_equal(ctv.denoise(native, 0.1, channel_axis=-1, **FIXED), result)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_float32(batch, dtype):
    assert torch.equal(ctv.denoise(batch.to(dtype), 0.1), ctv.denoise(batch.to(dtype).float(), 0.1).to(dtype))


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "CMYK", "F", "I;16", "I;16B"])
def test_pil_images_keep_their_mode_and_alpha(mode):
    image = Image.fromarray(np.random.default_rng(0).integers(0, 256, (4, 11, 4), np.uint8))
    image = image.convert("L").convert("I").convert(mode) if ";" in mode else image.convert(mode)
    image.info["dpi"] = (300, 300)
    result, pixels = ctv.denoise(image, 0.1), np.array(image)
    assert (result.mode, result.size, result.info) == (mode, image.size, image.info)
    colours = np.s_[..., :-1] if "A" in mode else np.s_[...]
    pixels[colours] = ctv.denoise(pixels[colours], 0.1, channel_axis=-1 if pixels.ndim == 3 else None)
    np.testing.assert_array_equal(result, pixels)


@pytest.mark.parametrize("backend", BACKENDS)
def test_odd_arrays_work_and_are_left_alone(backend):
    image = np.random.default_rng(0).random((9, 11, 3))
    frozen = image.copy()
    frozen.flags.writeable = False
    for view in (
        image[::-1, ::-1],
        frozen,
        np.asfortranarray(image),
        image[::2, ::3],
        np.broadcast_to(image[:1], image.shape),
    ):
        before = view.copy()
        np.testing.assert_allclose(ctv.denoise(view, 0.1, backend=backend), ctv.denoise(before, 0.1, backend=backend))
        np.testing.assert_array_equal(view, before)
    expanded = torch.rand(1, 9, 1).expand(3, 9, 11)
    torch.testing.assert_close(ctv.denoise(expanded, 0.1, backend=backend), ctv.denoise(expanded.clone(), 0.1))


@pytest.mark.parametrize("norm", ctv.NORMS)
def test_degenerate_images(norm):
    for image in (torch.rand(3, 1, 1), torch.full((3, 5, 6), 0.3), torch.zeros(3, 5, 6)):
        assert torch.equal(ctv.denoise(image, 0.1, norm=norm), image)
    image = torch.rand(3, 5, 6)
    for options in ({}, FIXED):
        result = ctv.denoise(image, 0, norm=norm, **options)
        assert torch.equal(result, image)
        assert result.data_ptr() != image.data_ptr()
    line = torch.rand(3, 12)
    expected = ctv.denoise(line, 0.1, norm=norm, spatial_dims=1, tol=1e-4)
    for axis in (1, 2):
        torch.testing.assert_close(
            ctv.denoise(line.unsqueeze(axis), 0.1, norm=norm).squeeze(axis), expected, atol=6e-3, rtol=0
        )


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("norm", ["s1", "sinf", "linf21", "channelwise"])
@pytest.mark.parametrize("scale", [1e-30, 1e-6, 255, 65535, 1e30])
def test_scaling_changes_nothing_else(backend, norm, scale):
    image = photograph(12, 14, 0.1)
    result = ctv.denoise(image * scale, 0.1 * scale, norm=norm, backend=backend)
    torch.testing.assert_close(result / scale, ctv.denoise(image, 0.1, norm=norm, backend=backend), rtol=0, atol=1e-5)


def test_every_form_of_weight(batch):
    maps, last = torch.rand(2, 1, 9, 11) / 4, batch.permute(0, 2, 3, 1).numpy()
    alone = torch.stack([ctv.denoise(batch[n], maps[n, 0], **FIXED) for n in range(2)])
    torch.testing.assert_close(ctv.denoise(batch, maps, **FIXED), alone)
    torch.testing.assert_close(ctv.denoise(batch[0], maps[0], **FIXED), alone[0])
    np.testing.assert_allclose(
        ctv.denoise(last, maps.permute(0, 2, 3, 1).numpy(), **FIXED), alone.permute(0, 2, 3, 1), atol=1e-6
    )
    alone = torch.stack([ctv.denoise(batch[0], 0.125), ctv.denoise(batch[1], np.float32(0.25))])
    for weights in ([0.125, 0.25], np.array([0.125, 0.25]), torch.tensor([0.125, 0.25]).reshape(2, 1, 1, 1)):
        torch.testing.assert_close(ctv.denoise(batch, weights), alone)


def test_total_variation():
    image = np.zeros((4, 6, 3), np.uint8)
    image[:, 3:] = 255
    assert ctv.total_variation(image) == pytest.approx(4 * 3**0.5)
    assert ctv.total_variation(Image.fromarray(image), 2, norm="l111", spacing=(1, 4)) == pytest.approx(6)
    assert ctv.total_variation(image, np.eye(4, 6), norm="linf11") == pytest.approx(1)
    batch = torch.tensor(image / 255).permute(2, 0, 1).expand(2, -1, -1, -1).requires_grad_()
    values = ctv.total_variation(batch, [1, 2], norm="linf11")
    assert values.tolist() == [4, 8]
    assert values.requires_grad
    assert ctv.total_variation(batch[0]).shape == ()
