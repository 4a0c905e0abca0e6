import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import parsid
from benchmarks._filter_problems import TIGHT, mean_problem, stepping_mean
from parsid import ParsidError, ParsidWarning, mean_filter

STEP = [0, 0, 0, 1, 1, 1]
each_penalty = pytest.mark.parametrize("penalty", ["elementwise", "group"])


def test_a_step_is_shrunk_by_the_weight_and_refitted_without_bias():
    result = mean_filter(STEP, weight=0.3)
    np.testing.assert_allclose(result.mean, [0.1, 0.1, 0.1, 0.9, 0.9, 0.9])
    assert result.changes.tolist() == [3]
    assert result.refitted.tolist() == STEP
    assert result.objective == pytest.approx(0.03 + 0.24)


def test_no_weight_returns_the_data():
    y, covariance = stepping_mean(np.random.default_rng(0), 20, 2)
    np.testing.assert_array_equal(mean_filter(y[:, 0], weight=0).mean, y[:, 0])
    np.testing.assert_array_equal(mean_filter(y, weight=0, covariance=covariance, penalty="group").mean, y)


@each_penalty
@pytest.mark.parametrize("weight", [None, 0, 0.3, 1e30])
@pytest.mark.parametrize("y", [[2], [1, 2], [[1, 2]], [[1, 2], [3, 5]], [0.1] * 20, np.zeros((20, 2))])
def test_short_and_constant_records(y, weight, penalty):
    result = mean_filter(y, weight, penalty=penalty)
    assert result.mean.shape == np.shape(y)
    np.testing.assert_allclose(result.mean.mean(axis=0), np.mean(y, axis=0))
    np.testing.assert_allclose(result.refitted.mean(axis=0), np.mean(y, axis=0))


@each_penalty
@pytest.mark.parametrize("missing", [0, 0.3])
@pytest.mark.parametrize("seed", range(6))
def test_agrees_with_cvxpy(seed, missing, penalty):
    rng = np.random.default_rng(seed)
    y, covariance = stepping_mean(rng, 60, 1 + seed % 3)
    covariance = np.diag(covariance.diagonal()) if seed == 4 else covariance
    y[rng.random(y.shape) < missing] = np.nan
    weight = 10 ** rng.uniform(-1, 1.2)
    result = mean_filter(y, weight, covariance=covariance, penalty=penalty)
    problem, x = mean_problem(y, weight, covariance, penalty)
    assert result.objective == pytest.approx(problem.solve("CLARABEL", **TIGHT), rel=1e-8)
    seen = ~np.isnan(y)
    np.testing.assert_allclose(result.mean[seen], x.value[seen], atol=1e-5)
    assert np.isfinite(result.refitted).all()
    assert np.array_equal(result.changes, np.diff(result.mean, axis=0).any(axis=1).nonzero()[0] + 1)


@given(st.integers(0, 1000), st.integers(5, 3000), st.floats(-6, 0))
def test_group_filter_meets_the_optimality_conditions(seed, samples, exponent):
    y, _ = stepping_mean(np.random.default_rng(seed), samples, 3)
    weight = 10**exponent * mean_filter(y, 1e30, penalty="group").largest_weight
    result = mean_filter(y, weight, penalty="group")
    dual, step = np.cumsum(result.mean - y, axis=0), np.diff(result.mean, axis=0)
    assert np.linalg.norm(dual, axis=1).max() <= weight * (1 + 1e-4)
    assert np.sum(dual[:-1] * step) == pytest.approx(weight * np.linalg.norm(step, axis=1).sum(), rel=1e-5)


@each_penalty
@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("missing", [0, 0.2])
def test_the_largest_weight_is_where_the_last_change_goes(channels, missing, penalty):
    rng = np.random.default_rng(1)
    y, covariance = stepping_mean(rng, 200, channels)
    y[rng.random(y.shape) < missing] = np.nan
    options = {"covariance": covariance, "penalty": penalty, "scale": np.arange(2, 2 + channels)}
    largest = mean_filter(y, 1.0, **options).largest_weight
    assert mean_filter(y, largest, **options).changes.size == 0
    assert mean_filter(y, 0.999 * largest, **options).changes.size > 0


@each_penalty
def test_scale_is_a_change_of_units(penalty):
    y, _ = stepping_mean(np.random.default_rng(0), 100, 2)
    scale = np.array([1e-6, 1e3])
    scaled, plain = (
        mean_filter(y * scale, 5, scale=scale, penalty=penalty),
        mean_filter(y, 5, penalty=penalty),
    )
    np.testing.assert_allclose(scaled.mean / scale, plain.mean, atol=1e-8)
    assert scaled.objective == pytest.approx(plain.objective)


@pytest.mark.parametrize("unit", [1e-6, 0.1, 1e6])
def test_ties_in_whole_numbers_do_not_become_changes(unit):
    y = np.random.default_rng(0).integers(0, 4, 500)
    assert np.array_equal(mean_filter(y * unit, 2 * unit).changes, mean_filter(y, 2).changes)


def test_a_gap_keeps_the_level_before_it():
    result = mean_filter([np.nan, 0, 0, np.nan, np.nan, 1, 1, np.nan], weight=0.2)
    np.testing.assert_allclose(result.mean, [0.1] * 5 + [0.9] * 3)
    assert (result.changes.tolist(), result.levels.tolist()) == ([5], [0, 1])


def test_accepts_series_and_data():
    assert mean_filter(pd.Series(STEP), weight=0.3).mean.shape == (6,)
    assert mean_filter(parsid.Data(None, STEP), weight=0.3).mean.shape == (6, 1)


def test_the_result_owns_its_data_and_can_be_pickled():
    y = np.array(STEP, dtype=float)
    result = mean_filter(y, weight=0.3)
    assert y.tolist() == STEP
    y[:] = 7
    assert pickle.loads(pickle.dumps(result)).levels.tolist() == [0, 1]


def test_an_iteration_limit_is_reported():
    y, _ = stepping_mean(np.random.default_rng(0), 100, 2)
    with pytest.warns(ParsidWarning, match="max_iterations"):
        result = mean_filter(y, 5, penalty="group", max_iterations=2)
    assert (result.converged, result.iterations) == (False, 2)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([], {}, "empty"),
        ([0, np.inf], {}, "inf at index 1"),
        ([[0, np.nan]] * 3, {}, "Channel 1 of y has no samples"),
        ([STEP], {}, "Transpose"),
        (parsid.merge(parsid.Data(None, STEP), parsid.Data(None, STEP)), {}, "separate runs"),
        (STEP, {"weight": -1}, "weight must be"),
        (STEP, {"penalty": "grup"}, "Did you mean 'group'"),
        (STEP, {"scale": 0}, "scale must be positive"),
        (STEP, {"covariance": 0}, "positive definite"),
        (STEP, {"weight": 1, "min_length": 2}, "only the automatic choice"),
        (np.eye(2), {"covariance": [[1, 2], [2, 1]]}, "positive definite"),
        (np.eye(2), {"covariance": [[1, 0], [0.5, 1]]}, "symmetric"),
        (np.eye(2), {"covariance": np.eye(3)}, r"shape \(2, 2\)"),
    ],
)
def test_bad_arguments_are_named(y, options, message):
    with pytest.raises(ParsidError, match=message):
        mean_filter(y, **options)
