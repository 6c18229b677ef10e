"""Each operator against its definition, or against another library's."""

import numpy as np
import pytest
import torch
from scipy import ndimage, signal
from skimage import color

import ctv_torch as ctv
from ctv_torch.operators import Blur, NonlocalGradient, StructureTensor, lab
from tests.helpers import photograph


@pytest.mark.parametrize("size", [(3, 3), (4, 2), (1, 5), (7, 8), (4,), (2, 3, 2)], ids=str)
def test_blur_is_scipys_convolution(size):
    random = np.random.default_rng(0)
    image, kernel = random.random((7, 8, 5)[: len(size)]), random.random(size)
    expected = {
        "periodic": ndimage.convolve(image, kernel, mode="wrap"),
        "reflect": ndimage.convolve(image, kernel, mode="reflect"),
        "unknown": signal.convolve(image, kernel, "valid"),
    }
    for boundary, blurred in expected.items():
        blur = Blur(kernel, boundary=boundary, spatial_dims=len(size))
        np.testing.assert_allclose(blur(torch.from_numpy(image)[None, None])[0, 0], blurred, atol=1e-12)


def test_lab_is_scikit_images_and_has_an_inverse_outside_the_gamut():
    image = photograph(dtype=torch.float64)
    expected = color.rgb2lab(image[0].numpy(), channel_axis=0)
    np.testing.assert_allclose(lab.UNIT * lab.to_lab(image)[0], expected, atol=0.02)
    noisy = image + torch.randn_like(image)
    torch.testing.assert_close(lab.from_lab(lab.to_lab(noisy)), noisy, atol=1e-5, rtol=0)


def test_the_stack_of_jacobians_has_the_smoothed_structure_tensor_as_its_gram_matrix():
    image = photograph(9, 11, 0.1, torch.float64)

    def gram(jacobian):
        return torch.einsum("cihw,cjhw->ijhw", jacobian[0], jacobian[0]).numpy()

    expected = ndimage.gaussian_filter(gram(ctv.gradient(image)), 0.8, mode="constant", radius=2, axes=(2, 3))
    np.testing.assert_allclose(gram(StructureTensor(0.8, radius=2)(image)), expected, atol=1e-12)


def test_nonlocal_neighbours_are_where_the_guide_repeats():
    tiles = torch.rand(1, 3, 3, 3).repeat(1, 1, 7, 7)
    operator = NonlocalGradient(tiles, neighbors=4, patch_size=3, search_radius=3)
    assert not operator(tiles)[..., 4:-4, 4:-4].any()
    assert operator(torch.rand_like(tiles)).abs().mean() > 0.1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: NonlocalGradient(x, patch_size=4), "patch_size must be odd"),
        (lambda x: NonlocalGradient(x, neighbors=9, search_radius=1), "neighbors must be at most 8"),
        (lambda x: NonlocalGradient(x / 0), "guide contains NaN"),
        (lambda x: NonlocalGradient(x)(x[..., 1:]), "The guide had 1 samples of size"),
        (lambda x: StructureTensor(0), "sigma must be finite and positive"),
        (lambda x: Blur(torch.ones(2, 3, 3))(x), "doesn't fit 1 samples of 3 channels"),
        (lambda x: Blur(torch.ones(3, 3), boundary="wrap"), "boundary must be one of"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make(photograph(8, 8))


def test_a_surface_never_asks_another_device_for_double_precision():
    """Apple's GPUs refuse a call that names float64 and their device, whichever way the values go."""

    class OnApple(torch.Tensor):
        @classmethod
        def __torch_function__(cls, function, types, arguments=(), options=None):
            with torch._C.DisableTorchFunctionSubclass():
                result = function(*arguments, **options or {})
                assert getattr(result, "dtype", None) != torch.float64, "MPS has no float64"
                return result.as_subclass(torch.Tensor) if function is torch.Tensor.cpu else result

    values = torch.rand(5, 6)
    expected = ctv.operators.LevelSetGradient(values)(values[None, None])
    assert torch.equal(ctv.operators.LevelSetGradient(values.as_subclass(OnApple))(values[None, None]), expected)
    ctv.operators.SurfaceGradient(torch.eye(2)[..., None, None].expand(2, 2, 5, 6).as_subclass(OnApple))
