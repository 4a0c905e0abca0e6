import cvxpy as cp
import numpy as np
import pytest

import parsid
from parsid import ParsidError, ParsidWarning
from parsid.solvers import chain_admm
from parsid.solvers._chain import _Projection


def fit(y):
    return lambda v, rho: (y + rho * v) / (1 + rho)


def shrink(weight):
    return lambda v, rho: v - v.clip(-weight / rho, weight / rho)


def record(samples=120):
    return np.repeat([0.0, 2.0, 1.0], samples // 3) + np.random.default_rng(0).standard_normal(samples)


@pytest.mark.parametrize("length", [1, 2, 9])
def test_projection_is_the_least_squares_one(length):
    point = np.random.default_rng(0).standard_normal((2 * length - 1, 3))
    basis = np.vstack([np.eye(length), np.diff(np.eye(length), axis=0)])
    np.testing.assert_allclose(_Projection(length)(point), basis @ np.linalg.lstsq(basis, point)[0])


@pytest.mark.parametrize(("unit", "offset"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e4)])
@pytest.mark.parametrize("weight", [0, 3, 1000])
def test_agrees_with_the_exact_mean_filter_in_any_units(unit, offset, weight):
    y = record()
    moved = unit * y + offset
    result = chain_admm(fit(moved), shrink(weight * unit), moved)
    assert result.converged
    assert result.residuals.shape == (result.iterations, 2)
    np.testing.assert_allclose((result.x - offset) / unit, parsid.mean_filter(y, weight).mean, atol=1e-5)


def test_solves_a_problem_of_the_users_own():
    """An absolute-error fit whose steps may only rise, by at most 0.2."""
    y = record(60)
    x = cp.Variable(60)
    optimum = cp.Problem(cp.Minimize(cp.norm1(x - y)), [cp.diff(x) >= 0, cp.diff(x) <= 0.2]).solve("CLARABEL")
    result = chain_admm(
        lambda v, rho: y + shrink(1)(v - y, rho),
        lambda v, rho: v.clip(0, 0.2),
        y,
        objective=lambda x: np.abs(x - y).sum(),
    )
    assert result.objective == pytest.approx(optimum, rel=1e-5)
    assert result.r.min() == 0


def test_levels_may_be_matrices():
    y = np.random.default_rng(0).standard_normal((40, 2)) * np.repeat([1, 2], 20)[:, None]

    def prox_log_det(v, rho):
        values, vectors = np.linalg.eigh(rho * v - y[:, :, None] * y[:, None, :])
        values = (values + np.sqrt(values**2 + 4 * rho)) / (2 * rho)
        return vectors * values[:, None, :] @ vectors.swapaxes(1, 2)

    result = chain_admm(prox_log_det, shrink(5), np.tile(np.eye(2), (40, 1, 1)))
    np.testing.assert_allclose(np.linalg.inv(result.x), parsid.covariance_filter(y, 5).covariance, atol=1e-4)


def test_a_single_level_and_an_optimum_of_zero():
    assert chain_admm(fit(3.0), shrink(1), [0.0]).x == pytest.approx([3])
    assert chain_admm(fit(np.array([1, -1, 1, -1])), shrink(9), np.ones(4)).x == pytest.approx(0, abs=1e-6)


def test_an_iteration_limit_is_reported():
    with pytest.warns(ParsidWarning, match="max_iterations"):
        assert not chain_admm(fit(record()), shrink(3), record(), max_iterations=3).converged


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"prox_step": lambda v, rho: v[1:]}, "prox_step must return the shape"),
        ({"prox_level": lambda v, rho: v * np.nan}, "result of prox_level is nan"),
        ({"prox_level": 3}, "must be a function"),
        ({"start": []}, "at least one entry"),
        ({"relaxation": 2}, "relaxation"),
    ],
)
def test_bad_arguments_are_named(changes, message):
    with pytest.raises(ParsidError, match=message):
        chain_admm(**{"prox_level": fit(0.0), "prox_step": shrink(1), "start": np.ones(4)} | changes)
