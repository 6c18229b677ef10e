import pytest
import torch

import ctv_torch as ctv
from tests.helpers import BACKENDS, SOLVERS, photograph, rms

both_backends = pytest.mark.parametrize("backend", BACKENDS)


def mixed_batch():
    """Samples that stop at different times, in different precisions, or at once."""
    noisy = photograph(20, 24, 0.1)
    data = torch.cat([noisy, noisy, noisy + 300, noisy * 0 + 0.3, noisy, noisy])
    return data, torch.tensor([0.02, 0.3, 0.1, 0.1, 0, 1e5])


@both_backends
def test_a_sample_does_not_depend_on_its_batch(backend):
    data, weights = mixed_batch()
    together = ctv.solve(ctv.Problem(data, weights), backend=backend)
    assert together.converged.all()
    assert together.iterations[1] > together.iterations[0] > 0
    assert together.iterations[3:].tolist() == [0, 0, 0]
    for n in range(len(data)):
        alone = ctv.solve(ctv.Problem(data[n : n + 1], weights[n]), backend=backend)
        assert alone.iterations == together.iterations[n]
        torch.testing.assert_close(alone.image[0], together.image[n], rtol=0, atol=1e-6)
        torch.testing.assert_close(alone.dual[0], together.dual[n], rtol=0, atol=1e-6)


@both_backends
@pytest.mark.parametrize("solver", SOLVERS)
def test_the_gap_is_primal_minus_dual_energy(backend, solver):
    data = photograph(20, 24, 0.1, torch.float64)
    problem = ctv.Problem(data, 0.1, norm="l221", spacing=(1, 2))
    solution = ctv.solve(problem, solver=solver, tol=0, max_iter=7, backend=backend)
    dual_energy = (data.square().sum() - (data + ctv.divergence(solution.dual, spacing=(1, 2))).square().sum()) / 2
    assert solution.iterations.tolist() == [7]
    assert ctv.get_norm("l221").dual(solution.dual) <= 0.1 + 1e-12
    torch.testing.assert_close(solution.gap, problem.energy(solution.image) - dual_energy)


@both_backends
@pytest.mark.parametrize("solver", SOLVERS)
def test_warm_starts(backend, solver):
    data, options = photograph(20, 24, 0.1), {"solver": solver, "backend": backend}
    first = ctv.solve(ctv.Problem(data, 0.1), **options)
    before = first.image.clone(), first.dual.clone()
    assert ctv.solve(ctv.Problem(data, 0.1), start=first, tol=1.1e-3, **options).iterations == 0
    cold, warm = (ctv.solve(ctv.Problem(data, 0.098), start=start, **options) for start in (None, first))
    assert warm.iterations < cold.iterations
    assert rms(warm.image, cold.image) < 1e-3
    torch.testing.assert_close((first.image, first.dual), before, rtol=0, atol=0)


@both_backends
def test_any_start_reaches_the_minimiser(backend):
    problem = ctv.Problem(photograph(20, 24, 0.1), 0.1)
    cold = ctv.solve(problem)
    wild = ctv.Solution(torch.randn_like(cold.image), torch.randn_like(cold.dual), *[torch.zeros(1)] * 3)
    assert rms(ctv.solve(problem, start=wild, backend=backend).image, cold.image) < 1e-3


@both_backends
def test_the_callback_sees_every_iteration_and_changes_nothing(backend):
    problem, seen = ctv.Problem(*mixed_batch()), []
    watched = ctv.solve(problem, callback=seen.append, backend=backend)
    assert [int(solution.iterations.max()) for solution in seen] == list(range(1, watched.iterations.max() + 1))
    assert seen[0].gap[1] > 100 * seen[-1].gap[1]
    assert not torch.equal(seen[0].image, seen[1].image)
    torch.testing.assert_close(watched.image, ctv.solve(problem, backend=backend).image)


@pytest.mark.parametrize("solver", SOLVERS)
def test_checks_do_not_restart_the_kernels_momentum(solver):
    problem, options = ctv.Problem(photograph(20, 24, 0.1), 0.1), {"solver": solver, "tol": 0, "max_iter": 12}
    interrupted = ctv.solve(problem, callback=lambda _: False, backend="fused", **options)
    torch.testing.assert_close(interrupted.image, ctv.solve(problem, backend="torch", **options).image)


@both_backends
def test_the_callback_stops_the_loop_without_a_warning(backend):
    solution = ctv.solve(
        ctv.Problem(photograph(noise=0.1), 0.1), callback=lambda s: s.iterations[0] == 3, backend=backend
    )
    assert solution.iterations.tolist() == [3]
    assert not solution.converged.any()


@both_backends
def test_reaching_max_iter_warns_at_the_callers_line(backend):
    with pytest.warns(ctv.ConvergenceWarning, match="max_iter=3") as caught:
        ctv.denoise(photograph(noise=0.1), 0.1, max_iter=3, backend=backend)
    assert caught[0].filename == __file__


def test_auto_needs_the_fewest_iterations():
    problem = ctv.Problem(photograph(noise=0.1), 0.1)
    assert ctv.solve(problem).iterations == min(ctv.solve(problem, solver=solver).iterations for solver in SOLVERS)


def test_bad_arguments():
    data = photograph(8, 8)
    problem = ctv.Problem(data, 0.1)
    with pytest.raises(ValueError, match=r"data must have shape \(B, C, H, W\)"):
        ctv.Problem(data[0], 0.1)
    with pytest.raises(ValueError, match="data contains NaN"):
        ctv.Problem(data * torch.nan, 0.1)
    with pytest.raises(ValueError, match="weight must be finite and not negative"):
        ctv.Problem(data, -torch.ones(8, 8))
    with pytest.raises(ValueError, match="don't fit a problem"):
        ctv.solve(problem, start=ctv.solve(ctv.Problem(photograph(8, 9), 0.1)))
    for name, value in [("start", data), ("callback", 3)]:
        with pytest.raises(TypeError, match=name):
            ctv.solve(problem, **{name: value})
    with pytest.raises(TypeError, match="problem"):
        ctv.solve(data)
