"""Our solvers with deepinv's physics."""

import cvxpy as cp
import pytest
import torch
from deepinv import physics

import ctv_torch as ctv
from tests import conic
from tests.helpers import photograph, relative_error

SIZE = (2, 6, 6)
IMAGE = photograph(6, 6, noise=0.1)[:, :2]
KERNEL = torch.tensor([[[[0.5, 0.2, 0.0], [0.1, 0.1, 0.1]]]])
LINES = torch.tensor([1.0, 0, 1, 1, 0, 1]).expand(6, 6)
PHYSICS = {
    "Blur": lambda: physics.Blur(KERNEL),
    "BlurFFT": lambda: physics.BlurFFT(SIZE, KERNEL),
    "Inpainting": lambda: physics.Inpainting(SIZE, LINES),
    "Downsampling": lambda: physics.Downsampling(SIZE, "bilinear", factor=2),
    "MRI": lambda: physics.MRI(LINES),
    "Tomography": lambda: physics.Tomography(4, 6, normalize=False),
    "CompressedSensing": lambda: physics.CompressedSensing(20, SIZE, channelwise=True),
    "no adjoint": lambda: physics.LinearPhysics(lambda x: x[..., ::2]),
    "automatic adjoint": lambda: physics.DecomposablePhysics(V_adjoint=lambda x: x.roll(1, -1), img_size=SIZE),
    "not declared linear": lambda: physics.Physics(lambda x: x[..., ::2]),
}
EACH = pytest.mark.parametrize("name", PHYSICS)


def noisy_physics(name):
    model = PHYSICS[name]()
    model.set_noise_model(physics.GaussianNoise(0.05))
    return model


@EACH
def test_the_minimiser_is_that_of_the_noiseless_model(name):
    model, u = noisy_physics(name), cp.Variable((2, 36))
    data, matrix = model(IMAGE), model.A(torch.eye(72).reshape(72, *SIZE)).flatten(1)
    energy = cp.sum_squares(cp.vec(u, order="C") @ matrix.numpy() - data.flatten().numpy()) / 2
    energy += conic.total_variation("l221", u, SIZE[1:], 0.05)
    result = ctv.reconstruct(data, model, 0.05, shape=IMAGE.shape, norm="l221", tol=1e-4)
    conic.assert_minimises([result], energy, u)


@EACH
def test_the_layer_has_the_results_and_gradients_of_the_plain_function(name):
    model, images = noisy_physics(name), torch.cat([IMAGE, 1 - IMAGE])
    data = model(images).transpose(0, 1).contiguous().transpose(0, 1).requires_grad_()
    layer, found = ctv.nn.CTVReconstructor(0.05, norm="l221", iterations=3), []
    for forward in (model, model.A):
        result = layer(data, forward, images.shape)
        try:
            found.append([result, *torch.autograd.grad((result - images).square().sum(), [data, *layer.parameters()])])
        except RuntimeError as error:
            if found and "grid_sampler_2d_backward is not implemented" in str(error):
                pytest.skip("the plain function's adjoint needs a second derivative that older PyTorch lacks")
            raise
    assert all(relative_error(*pair) < 1e-3 for pair in zip(*found, strict=True))


@pytest.mark.parametrize(
    "build",
    [lambda: physics.Physics(torch.square), lambda: physics.RandomPhaseRetrieval(20, SIZE), physics.Haze],
    ids=["square", "phase retrieval", "haze"],
)
@pytest.mark.filterwarnings("ignore:Complex modules")
def test_nonlinear_physics_is_refused(build):
    with pytest.raises(ValueError, match=r"not linear.*CTVPrior"):
        ctv.reconstruct(IMAGE, build(), 0.1, shape=IMAGE.shape)
    with pytest.raises(ValueError, match="not linear"):
        ctv.nn.CTVReconstructor()(IMAGE, build())
