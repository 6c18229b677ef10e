"""What every entry of the package's tables must do. A new part or method is tested by being listed there."""

import numpy as np
import pytest
import torch

import ctv_torch as ctv
from ctv_torch.methods.table import METHODS
from ctv_torch.problem.tables import FIDELITIES, OPERATORS, REGULARIZERS
from tests.helpers import grid, photograph, rms, weight_map

WITH_PROX = [name for name, fidelity in FIDELITIES.items() if fidelity._inverse_metric is None]
IMAGE = photograph(8, 9, 0.1, torch.float64).abs()


@pytest.mark.parametrize("name", WITH_PROX)
def test_a_prox_minimises_the_fidelity_plus_the_distance(name):
    fidelity, (prediction, data) = FIDELITIES[name], torch.rand(2, 4, 3, 50, dtype=torch.float64)
    prediction, step = 3 * prediction - 1, torch.logspace(-3, 2, 50, dtype=torch.float64)[None, None]

    def objective(m):
        return (step * fidelity.value(m, data)).sum(1) + (m - prediction).square().sum(1) / 2

    best = fidelity.prox(prediction, data, step)
    for size in (1e-5, 1e-3, 0.1):
        assert (objective(best + size * torch.randn_like(best)).nan_to_num(torch.inf) >= objective(best) - 1e-12).all()
    torch.testing.assert_close(fidelity.prox(prediction.abs(), data, 0 * step), prediction.abs())
    torch.testing.assert_close(fidelity.prox(prediction.float(), data.float(), 1e30 + step.float()), data.float())
    torch.testing.assert_close(fidelity.prox(7 * prediction, 7 * data, step * 7 ** (2 - fidelity._degree)), 7 * best)


@pytest.mark.parametrize(("regularizer", "fidelity", "channels"), grid(REGULARIZERS, WITH_PROX, [3, 1, 6]))
@pytest.mark.parametrize("space", [(70, 420), (9, 10, 37)], ids=str)
def test_the_kernels_take_the_steps_of_the_tensor_operations(regularizer, fidelity, channels, space):
    """In float64 and across tiles, where an error in a halo would show."""
    torch.set_num_threads(3)
    data = 30 * torch.rand(1, *space, channels, dtype=torch.float64).movedim(-1, 1).transpose(
        -1, -2
    ).contiguous().transpose(-1, -2)
    options = {"norm": "l221", "regularizer": regularizer, "fidelity": fidelity, "spatial_dims": len(space)}
    weight = 20 * weight_map(1, *space, dtype=torch.float64)
    problem = ctv.Problem(
        data, weight, spacing=(2, 1, 0.7)[: len(space)], terms=[ctv.Term(0.3, norm="l111")], **options
    )
    fused, plain = (ctv.solve(problem, tol=0, max_iter=33, backend=backend) for backend in ("fused", "torch"))
    assert not any("back end" in reason for reason in fused.plan.reasons)
    torch.testing.assert_close((fused.image, fused.dual), (plain.image, plain.dual), rtol=0, atol=1e-9)
    torch.testing.assert_close(fused.gap, plain.gap, equal_nan=True)


@pytest.mark.parametrize("regularizer", REGULARIZERS)
@pytest.mark.parametrize("solver", ["auto", "splitting"])
def test_the_regularisers_half_agrees_across_tiles(regularizer, solver):
    torch.set_num_threads(3)
    image, options = torch.rand(1, 3, 70, 330, dtype=torch.float64), {"regularizer": regularizer, "solver": solver}
    options |= {"norm": "l221", "color_space": "opponent", "tol": 0, "max_iter": 24 if solver == "auto" else 6}
    fused, plain = (ctv.deblur(image, np.eye(2) + 1, 0.3, backend=name, **options) for name in ("fused", "torch"))
    torch.testing.assert_close(fused, plain, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("operator", "regularizer"), grid(OPERATORS, REGULARIZERS))
def test_every_operator_and_regulariser_combine_or_are_refused_by_name(operator, regularizer):
    options = {"norm": "l221", "operator": operator, "regularizer": regularizer}
    if REGULARIZERS[regularizer]._needs_gradient and OPERATORS[operator](spatial_dims=2)._factors is None:
        with pytest.raises(ValueError, match=f"regularizer='{regularizer}' needs an operator"):
            ctv.Problem(IMAGE, 0.1, **options)
        return
    problem = ctv.Problem(IMAGE, 0.1, **options)
    result = ctv.solve(problem, tol=1e-5).image
    assert all(problem.energy(result + 0.01 * torch.randn_like(result)) > problem.energy(result) for _ in range(2))


BLUR = ctv.operators.Blur(np.array([[1.0, 6], [1, 2]]) / 10, boundary="periodic")
PROBLEMS = [
    {},
    {"operator": "wavelet"},
    {"fidelity": "osv"},
    {"regularizer": ctv.Huber(0.05)},
    {"forward": BLUR},
    {"forward": BLUR, "bounds": (0.2, 0.7)},
    {"forward": ctv.operators.Blur(BLUR.kernel), "shape": (*IMAGE.shape[:2], IMAGE.shape[2] + 1, IMAGE.shape[3] + 1)},
    {"forward": lambda x: x + x.roll(1, 3) / 2},
]


@pytest.mark.parametrize("method", METHODS, ids=lambda method: method.name)
def test_every_method_is_chosen_for_some_problem_and_agrees_with_another(method):
    def runs(solver):
        for options in PROBLEMS:
            problem = ctv.Problem(IMAGE, 0.05, norm="l221", **options)
            takes = all(need.holds(problem._energy) for need in method.needs)
            if takes and ctv.solve(problem, solver=solver, tol=0, max_iter=0).plan.method == method.name:
                yield problem, solver, "fista" if "fidelity" in options else "splitting"

    problem, solver, other = next(run for solver in method.solvers for run in runs(solver))
    other = "auto" if other == solver else other
    assert rms(*[ctv.solve(problem, solver=name, tol=1e-4).image for name in (solver, other)]) < 5e-4
