"""A user's subclasses. Each is solved as what it computes, never as the part that it derives from."""

import copy
import pickle

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch import nn
from torch.autograd import gradcheck

import ctv_torch as ctv
from ctv_torch.operators import Blur, Gradient, GuidedGradient, Mask, Operator, StructureTensor, Wavelet
from tests import conic
from tests.helpers import as_function, photograph, rms

IMAGE = photograph(6, 8, 0.15, torch.float64).abs()
DATA = IMAGE[0].flatten(1).numpy()


class Doubling:
    def __call__(self, x):
        return 2 * super().__call__(x)

    def adjoint(self, y):
        return 2 * super().adjoint(y)

    @property
    def norm_bound(self):
        return 2 * super().norm_bound


class ScaledL1(ctv.Norm):
    def __init__(self, scale):
        self.scale = scale

    def value(self, a):
        return (self.scale * a.abs()).sum((1, 2)).unsqueeze(1)

    def project(self, a, radius):
        return a.clamp(-self.scale * radius, self.scale * radius)


class WeightedSquares(ctv.Fidelity):
    def __init__(self, precision):
        self.precision = precision

    def value(self, prediction, data):
        return self.precision * (prediction - data) ** 2 / 2

    def prox(self, prediction, data, step):
        return data + (prediction - data) / (1 + step * self.precision)


class Stretched(Operator):
    def __init__(self, scale):
        self.scale = scale

    def __call__(self, x):
        return self.scale * ctv.gradient(x)

    def adjoint(self, y):
        return -self.scale * ctv.divergence(y)

    @property
    def norm_bound(self):
        return 8**0.5 * abs(self.scale)


class StretchedModule(Stretched, nn.Module):
    def __init__(self, scale):
        nn.Module.__init__(self)
        self.scale = scale


#: With the value 2, each of these has the minimiser of "l111" at twice the weight.
OWN = {
    "norm": lambda value: {"norm": ScaledL1(value)},
    "fidelity": lambda value: {
        "norm": "l111",
        "fidelity": WeightedSquares(value / 4) if isinstance(value, float) else WeightedSquares(value),
    },
    "operator": lambda value: {"norm": "l111", "operator": Stretched(value)},
    "module": lambda value: {"norm": "l111", "operator": StretchedModule(value)},
}
KERNEL, MISSING = np.array([[1.0, 5], [0.5, 1]]), np.random.default_rng(0).random((6, 8)) < 0.2
CALLS = {
    "denoise": lambda weight, **parts: ctv.denoise(IMAGE, weight, **parts),
    "bounds": lambda weight, **parts: ctv.denoise(IMAGE, weight, bounds=(0.3, 0.6), **parts),
    "batch": lambda weight, **parts: ctv.denoise(torch.cat([IMAGE, 9 * IMAGE]), weight, **parts)[0],
    "deblur": lambda weight, **parts: ctv.deblur(IMAGE, KERNEL, weight, boundary="periodic", **parts),
    "inpaint": lambda weight, **parts: ctv.inpaint(IMAGE, MISSING, weight, **parts).numpy()[..., ~MISSING],
    "layer": lambda weight, **parts: ctv.nn.CTVDenoiser(weight, iterations=300, learn=(), **parts)(IMAGE),
    "reconstructor": lambda weight, **parts: ctv.nn.CTVReconstructor(weight, iterations=200, learn=(), **parts)(
        IMAGE, lambda x: x
    ),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("part", ["norm", "fidelity", "operator"])
def test_own_parts_work_in_functions_and_layers(part, call):
    assert rms(CALLS[call](0.03, **OWN[part](2.0)), CALLS[call](0.06, norm="l111")) < 2e-3


def test_own_norms_work_in_regularisers_losses_and_prox_layers():
    norm, jacobian = ScaledL1(2.0), ctv.gradient(IMAGE)
    torch.testing.assert_close(ctv.nn.CTVLoss(norm=norm)(IMAGE), 2 * ctv.nn.CTVLoss(norm="l111")(IMAGE))
    torch.testing.assert_close(ctv.nn.NormProx(0.25, norm=norm)(jacobian), ctv.get_norm("l111").prox(jacobian, 0.5))
    own, known = (ctv.denoise(IMAGE, 0.05, regularizer=x, tol=1e-4) for x in (ctv.TGV(0.5, norm), ctv.TGV(1, "l111")))
    assert rms(own, known) < 3e-4
    assert rms(ctv.denoise(IMAGE, norm=norm), ctv.denoise(IMAGE, norm="l111")) < 5e-3
    assert rms(ctv.denoise(IMAGE, 100, norm=norm), IMAGE.mean((2, 3), keepdim=True)) < 2e-3


def test_a_fidelity_that_couples_the_channels_is_not_clipped_to_its_bounds():
    class Coupled(ctv.Fidelity):
        def value(self, prediction, data):
            return (prediction - data).norm(dim=1, keepdim=True)

        def prox(self, prediction, data, step):
            return data + (prediction - data) * (1 - step / self.value(prediction, data).clamp_min(1e-12)).relu()

    u = cp.Variable(DATA.shape)
    energy = conic.fidelity("l21", u - DATA) + conic.total_variation("l221", u, (6, 8), 0.4)
    result = ctv.denoise(IMAGE, 0.4, norm="l221", fidelity=Coupled(), bounds=(0.3, 0.6), tol=1e-4)
    conic.assert_minimises([result], energy, u, (0.3, 0.6))


@pytest.mark.parametrize("backward", ["unrolled", "implicit"])
@pytest.mark.parametrize("part", OWN)
def test_gradients_reach_the_tensors_of_own_parts(part, backward):
    scale = nn.Parameter(torch.tensor(1.5, dtype=torch.float64))
    options = {"tol": 0, "max_iter": 200, "backward": backward}
    assert gradcheck(lambda x: ctv.denoise(IMAGE, 0.02, **OWN[part](x), **options), scale, fast_mode=True, atol=1e-4)
    layer = ctv.nn.CTVDenoiser(
        0.02, iterations=4 if backward == "unrolled" else 200, backward=backward, **OWN[part](scale)
    )
    assert any(parameter is scale for parameter in layer.parameters())
    function, parameters = as_function(layer.double())
    assert gradcheck(function, (IMAGE, *parameters), fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("part", OWN)
def test_a_learned_part_is_saved_and_copied_with_its_layer(part):
    def make(value):
        return ctv.nn.CTVDenoiser(iterations=3, **OWN[part](nn.Parameter(torch.tensor(value))))

    layer, loaded, assigned = make(1.7), make(1.0), make(1.0)
    loaded.load_state_dict(layer.state_dict())
    assigned.load_state_dict(layer.state_dict(), assign=True)
    for twin in (loaded, assigned, copy.deepcopy(layer), pickle.loads(pickle.dumps(layer))):
        assert torch.equal(twin(IMAGE), layer(IMAGE))
    assert not torch.equal(make(1.0)(IMAGE), layer(IMAGE))


@pytest.mark.parametrize("mixin", [False, True])
@pytest.mark.parametrize(
    ("parent", "arguments"), [(Gradient, ()), (StructureTensor, ()), (Wavelet, ()), (GuidedGradient, (IMAGE,))]
)
def test_a_subclass_that_changes_an_operator_is_not_run_as_its_parent(parent, arguments, mixin):
    members = {
        "__call__": lambda self, x: 2 * parent.__call__(self, x),
        "adjoint": lambda self, y: 2 * parent.adjoint(self, y),
    }
    members["norm_bound"] = property(lambda self: 2 * parent.norm_bound.fget(self))
    doubled = (type("Doubled", (Doubling, parent), {}) if mixin else type("Doubled", (parent,), members))(*arguments)
    for call in ("denoise", "deblur"):
        expected = CALLS[call](0.1, norm="l221", operator=parent(*arguments))
        assert rms(CALLS[call](0.05, norm="l221", operator=doubled), expected) < 2e-3
    with pytest.raises(ValueError, match=r"backend='fused' has no kernel for .* your own"):
        ctv.denoise(IMAGE, 0.05, operator=doubled, backend="fused")


@pytest.mark.parametrize(
    ("parent", "make"),
    [(Blur, lambda kind: kind(KERNEL / 7.5, boundary="periodic")), (Mask, lambda kind: kind(MISSING))],
)
def test_a_subclass_that_changes_a_forward_model_is_not_run_as_its_parent(parent, make):
    members = {"adjoint": Mask.adjoint} if parent is Mask else {}  # A mask's adjoint is its own call.
    doubled, options = (
        make(type("Doubled", (Doubling, parent), members)),
        {"shape": IMAGE.shape, "norm": "l221", "tol": 1e-4},
    )
    expected = ctv.reconstruct(make(parent)(IMAGE), make(parent), 0.05, **options)
    assert rms(ctv.reconstruct(doubled(IMAGE), doubled, 0.2, **options), expected) < 2e-3


def test_subclasses_that_change_a_fidelity_or_a_norm_are_not_run_as_their_parents():
    class HalfPoisson(ctv.Poisson):
        def prox(self, prediction, data, step):
            return super().prox(prediction, data, step / 2)

    class TwiceNuclear(type(ctv.get_norm("s1"))):
        def value(self, a):
            return 2 * super().value(a)

        def project(self, a, radius):
            return super().project(a, 2 * radius)

    class Bypassing(type(ctv.get_norm("s1"))):
        def project_dual(self, a, radius):
            return super().project_dual(a, 2 * radius)

    assert rms(ctv.denoise(IMAGE, 0.1, fidelity=HalfPoisson()), ctv.denoise(IMAGE, 0.2, fidelity="poisson")) < 2e-3
    assert rms(ctv.denoise(IMAGE, 0.05, norm=TwiceNuclear("s1", 1)), ctv.denoise(IMAGE, 0.1)) < 2e-3
    with pytest.raises(TypeError, match="overrides project_dual"):
        ctv.denoise(IMAGE, 0.05, norm=Bypassing("s1", 1))


def test_a_subclass_that_changes_nothing_keeps_the_kernels():
    named = type("Named", (Gradient,), {"__repr__": lambda self: "mine"})()
    assert ctv.solve(ctv.Problem(IMAGE, 0.1, operator=named)).plan == ctv.Plan("accelerated-pdhg", "fused")


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"__call__": lambda self, x: x}, r"operator Mine maps shape .* must return Jacobians"),
        ({"__call__": lambda self, x: x @ torch.ones(3, 3).double()}, "operator Mine fails on a tensor of shape"),
        ({"adjoint": lambda self, y: y}, r"adjoint of operator Mine returns \(1, 3, 2, 6, 8\)"),
        ({"adjoint": lambda self, y: y.reshape(7, 7)}, "adjoint of operator Mine fails"),
        ({"adjoint": lambda self, y: ctv.divergence(y)}, "adjoint of operator Mine is wrong"),
        ({"norm_bound": 1.0}, "norm_bound of operator Mine is 1"),
    ],
)
def test_an_operator_that_does_not_fit_is_refused(members, message):
    operator = type("Mine", (Stretched,), members)(1.0)
    with pytest.raises(ValueError, match=message):
        ctv.denoise(IMAGE, 0.1, operator=operator)
    if "wrong" not in message and "norm_bound" not in message:  # A layer reads no value, so it checks only shapes.
        with pytest.raises(ValueError, match=message):
            ctv.nn.CTVDenoiser(operator=operator)(IMAGE)


def test_other_own_parts_that_do_not_fit_are_refused():
    flat = type("Flat", (ScaledL1,), {"value": lambda self, a: a.abs().sum((1, 2))})(1.0)
    with pytest.raises(ValueError, match=r"value of norm Flat must return \(B, 1, \*space\)"):
        ctv.denoise(IMAGE, 0.1, norm=flat)
    summed = type("Summed", (WeightedSquares,), {"prox": lambda self, prediction, data, step: prediction.sum(1)})(1.0)
    with pytest.raises(ValueError, match="prox of fidelity Summed"):
        ctv.denoise(IMAGE, 0.1, fidelity=summed)
    with pytest.raises(ValueError, match=r"fidelity=WeightedSquares\(\). Pass a weight"):
        ctv.denoise(IMAGE, fidelity=WeightedSquares(1.0))
    with pytest.raises(ValueError, match="may couple all the pixels"):
        ctv.denoise(photograph(), 0.1, norm=ScaledL1(1.0), max_memory="100K")
    with pytest.raises(TypeError, match=r"norm must be one of ctv\.NORMS in a model"):
        ctv.models.TunedCTV(norm=ScaledL1(1.0))
