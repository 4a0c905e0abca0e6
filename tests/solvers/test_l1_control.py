import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks._control_cases import l1_optimum, random_l1_problem
from parsid import ParsidError
from parsid.solvers import l1_control


@pytest.mark.parametrize("seed", range(25))
def test_agrees_with_cvxpy(seed):
    arguments, options = random_l1_problem(seed)
    result = l1_control(*arguments, **options)
    assert result.converged
    assert result.objective == pytest.approx(l1_optimum(*arguments, **options), rel=1e-6, abs=1e-9)


@pytest.mark.parametrize("relaxation", [1.0, 1.8])
@pytest.mark.parametrize("seed", range(5))
def test_admm_alone_reaches_the_same_optimum(seed, relaxation):
    arguments, options = random_l1_problem(seed)
    alone = l1_control(*arguments, **options, method="admm", relaxation=relaxation)
    assert alone.converged
    assert alone.objective == pytest.approx(l1_control(*arguments, **options).objective, rel=1e-5)


def test_over_relaxation_saves_iterations():
    def total(relaxation):
        problems = map(random_l1_problem, range(8))
        return sum(l1_control(*a, **o, method="admm", relaxation=relaxation).iterations for a, o in problems)

    assert total(1.8) < total(1.0)


@given(st.integers(0, 10**6))
def test_result_obeys_the_dynamics_and_the_subgradient_conditions(seed):
    (A, B, C, D, E, F, x0), options = random_l1_problem(seed)
    result = l1_control(A, B, C, D, E, F, x0, **options)
    x, u, z, weight = result.x, result.u, result.z, options["weight"]
    close = 1e-6 * max(np.abs(x).max(), np.abs(u).max())
    assert result.converged
    np.testing.assert_allclose(x, np.vstack([x0, x[:-1] @ A.T + u @ B.T]), atol=close)
    np.testing.assert_allclose(result.y, x[:-1] @ C.T + u @ D.T, atol=close)
    np.testing.assert_allclose(z, x[:-1] @ E.T + u @ F.T, atol=close)
    assert np.abs(result.multipliers).max() <= weight
    np.testing.assert_array_equal(result.multipliers[z != 0], weight * np.sign(z[z != 0]))


@pytest.mark.parametrize("pole", [1.2, 3.0])
def test_unstable_model_over_a_long_horizon(pole):
    A, B, C = np.array([[pole, 1], [0, 0.9]]), np.array([[0.0], [1]]), np.eye(1, 2)
    arguments = A, B, C, np.zeros((1, 1)), np.zeros((1, 2)), np.eye(1), np.array([1.0, 0])
    options = {"horizon": 500, "weight": 0.5, "terminal_weight": np.eye(2)}
    result = l1_control(*arguments, **options)
    assert result.converged
    assert result.objective == pytest.approx(l1_optimum(*arguments, **options), rel=1e-6)


@pytest.mark.parametrize("method", ["polish", "admm"])
def test_warm_start_saves_iterations(method):
    (*matrices, x0), options = random_l1_problem(3)
    first = l1_control(*matrices, x0, **options, method=method)
    cold = l1_control(*matrices, 1.001 * x0, **options, method=method)
    warm = l1_control(*matrices, 1.001 * x0, **options, method=method, start=first)
    assert warm.iterations < cold.iterations
    assert warm.objective == pytest.approx(cold.objective, rel=1e-6)


def test_iteration_cap_is_reported_and_the_solve_can_be_resumed():
    arguments, options = random_l1_problem(3)
    capped = l1_control(*arguments, **options, max_iterations=2)
    assert (capped.status, capped.iterations) == ("iteration limit", 2)
    assert max(capped.primal_residual, capped.dual_residual) > 1e-8
    resumed = l1_control(*arguments, **options, start=capped)
    assert resumed.converged
    assert resumed.objective < capped.objective


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon"),
        ({"horizon": 10**9}, "Shorten"),
        ({"weight": -1}, "weight must not be negative"),
        ({"terminal_weight": [[-1.0]]}, "semidefinite"),
        ({"relaxation": 2}, "relaxation"),
        ({"method": "polsh"}, "Did you mean 'polish'"),
        ({"start": "warm"}, "start must be a result"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(ParsidError, match=message):
        l1_control(1, 1, 1, 0, 0, 1, [1.0], **{"horizon": 3, **options})
