"""The transform, inside torchvision's own machinery."""

import pickle

import numpy as np
import pytest
import torch
from PIL import Image
from skimage.restoration import denoise_tv_chambolle
from torch.utils.data import DataLoader
from torchvision import tv_tensors
from torchvision.datasets import ImageFolder
from torchvision.transforms import v2

import ctv_torch as ctv
from ctv_torch.integrations.torchvision import CTVDenoise
from tests.helpers import photograph, rms

NOISY = photograph(20, 24, noise=0.1)[0].clamp(0, 1)
BYTES = (255 * NOISY).round().byte()
PICTURE = v2.functional.to_pil_image(BYTES)


def test_it_agrees_with_scikit_image():
    expected = denoise_tv_chambolle(NOISY.numpy(), 0.05, eps=0, max_num_iter=500, channel_axis=0)
    assert rms(CTVDenoise(0.05, norm="channelwise")(NOISY), expected) < 1e-3


@pytest.mark.parametrize("pixels", [NOISY, BYTES, NOISY.half()], ids=lambda x: str(x.dtype))
@pytest.mark.parametrize("return_type", ["Tensor", "TVTensor"])
def test_only_images_and_videos_change(pixels, return_type):
    others = {
        "mask": tv_tensors.Mask(BYTES),
        "boxes": tv_tensors.BoundingBoxes([[1.0, 2, 9, 8], [0, 0, 5, 5]], format="XYXY", canvas_size=(20, 24)),
        "points": tv_tensors.KeyPoints([[1.0, 2], [7, 3]], canvas_size=(20, 24)),
        "labels": torch.tensor([3, 1]),
        "depth": NOISY,
        "name": "face",
    }
    images = tv_tensors.Image(pixels.clone()), tv_tensors.Video(torch.stack([pixels, pixels]))
    with tv_tensors.set_return_type(return_type):
        kept, *results = CTVDenoise(0.1)(others, *images)
    assert all(kept[name] is item for name, item in others.items())
    for image, result in zip(images, results, strict=True):
        assert (type(result), result.dtype) == (type(image), image.dtype)
        assert torch.equal(result, ctv.denoise(pixels, 0.1).expand(image.shape))
        assert (image == pixels).all()


def test_without_an_image_the_first_plain_tensor_is_one():
    mask, first, second = CTVDenoise(0.1)(tv_tensors.Mask(BYTES), NOISY, NOISY)
    assert type(first) is torch.Tensor
    assert torch.equal(first, ctv.denoise(NOISY, 0.1))
    assert second is NOISY
    assert torch.equal(mask, BYTES)


@pytest.mark.parametrize("shape", [(9, 8), (1, 9, 8), (5, 8, 3), (2, 2, 3, 9, 8), (0, 3, 9, 8)])
def test_each_frame_is_denoised_alone(shape):
    frames = torch.rand(shape)
    result = CTVDenoise(0.1, norm="l121")(frames)
    assert result.shape == shape
    for index in np.ndindex(shape[:-3]):
        expected = ctv.denoise(frames[index], 0.1, norm="l121", channel_axis=0 if len(shape) > 2 else None)
        torch.testing.assert_close(result[index], expected)


@pytest.mark.parametrize(
    ("mode", "result_mode"),
    [("RGB", "RGB"), ("RGBA", "RGBA"), ("L", "L"), ("LA", "LA"), ("F", "F"), ("P", "RGB"), ("PA", "RGBA"), ("1", "L")],
)
def test_pil_modes(mode, result_mode):
    image = PICTURE.convert(mode) if mode != "PA" else PICTURE.convert("P").convert("PA")
    if "A" in mode:
        image.putalpha(PICTURE.getchannel(0))
    result = CTVDenoise(0.1, color_space="opponent")(image)
    pixels, found = (np.atleast_3d(x) for x in (image.convert(result_mode), result))
    colors = 3 if "RGB" in result_mode else 1
    expected = ctv.denoise(pixels[..., :colors], 0.1, color_space="opponent" if colors == 3 else "rgb")
    assert result.mode == result_mode
    np.testing.assert_array_equal(found, np.concatenate([expected, pixels[..., colors:]], -1))


def test_a_palette_keeps_its_transparency():
    image = PICTURE.convert("P")
    image.info["transparency"] = hidden = image.getpixel((0, 0))
    np.testing.assert_array_equal(np.array(CTVDenoise(0.1)(image))[..., 3] == 0, np.array(image) == hidden)


def test_gradients_reach_the_image():
    image = NOISY.clone().requires_grad_()
    CTVDenoise(0.1)(tv_tensors.Image(image)).sum().backward()
    torch.testing.assert_close(image.grad, torch.ones_like(NOISY))  # Denoising keeps the mean.


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")
def test_a_pickled_pipeline_runs_in_a_worker(tmp_path):
    (tmp_path / "faces").mkdir()
    PICTURE.save(tmp_path / "faces" / "a.png")
    expected = ctv.denoise(BYTES.flip(-1))
    pipeline = v2.Compose([v2.ToImage(), v2.RandomHorizontalFlip(1), CTVDenoise(norm=ctv.get_norm("s1"))])
    [(images, labels)] = DataLoader(ImageFolder(tmp_path, pickle.loads(pickle.dumps(pipeline))), num_workers=1)
    assert torch.equal(images[0], expected)
    assert labels.tolist() == [0]


def test_the_repr_builds_the_same_transform():
    transform = CTVDenoise(0.2, norm="l121", color_space="lab", tol=0, max_iter=3)
    expected = ctv.denoise(NOISY, 0.2, norm="l121", color_space="lab", tol=0, max_iter=3)
    assert torch.equal(eval(repr(transform))(NOISY), expected)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: CTVDenoise(-1), ValueError, "weight"),
        (lambda: CTVDenoise((0.1, 0.2)), TypeError, "weight"),
        (lambda: CTVDenoise(norm="l3"), ValueError, "norm"),
        (lambda: CTVDenoise(color_space="hsv"), ValueError, "color_space"),
        (lambda: CTVDenoise(tol=-1), ValueError, "tol"),
        (lambda: CTVDenoise(0.1)(torch.tensor([3, 1]), NOISY), ValueError, "first plain tensor"),
        (lambda: CTVDenoise(0.1)(BYTES.long()), TypeError, "int64"),
        (lambda: CTVDenoise(0.1)(Image.new("I", (8, 8))), TypeError, "I;16"),
    ],
)
def test_errors_name_the_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
