import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks._filter_problems import stepping_mean
from parsid import mean_filter
from parsid.solvers._fused import _coupled_strings


@given(
    seed=st.integers(0, 10_000),
    samples=st.integers(2, 300),
    channels=st.integers(2, 5),
    weight=st.floats(0.01, 100),
    coarse=st.booleans(),
)
def test_the_optimality_conditions_hold(seed, samples, channels, weight, coarse):
    y, covariance = stepping_mean(np.random.default_rng(seed), samples, channels)
    y = y.round() if coarse else y
    result = mean_filter(y, weight, covariance=covariance)
    duals = np.linalg.solve(covariance, (result.mean - y).T).T.cumsum(axis=0) / weight
    signs, slack = np.sign(np.diff(result.mean, axis=0)), 1e-8 * np.linalg.cond(covariance)
    assert abs(duals[-1]).max() < slack and abs(duals).max() < 1 + slack
    assert duals[:-1][signs != 0] == pytest.approx(signs[signs != 0], abs=slack)


def test_the_interior_point_method_takes_over_if_the_steps_do_not_settle(monkeypatch):
    y, covariance = stepping_mean(np.random.default_rng(0), 500, 3)
    direct = mean_filter(y, 5.0, covariance=covariance)
    monkeypatch.setattr(_coupled_strings, "_ROUNDS", 1)
    fallback = mean_filter(y, 5.0, covariance=covariance)
    assert direct.iterations < 10 < fallback.iterations
    assert fallback.mean == pytest.approx(direct.mean, abs=1e-6)
    assert fallback.changes.tolist() == direct.changes.tolist()
