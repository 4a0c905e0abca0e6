import numpy as np
import pytest

from benchmarks._filter_problems import TIGHT, covariance_problem, joint_problem, stepping_covariance
from parsid import ParsidError, ParsidWarning, covariance_filter, mean_covariance_filter, mean_filter

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
each_penalty = pytest.mark.parametrize("penalty", ["elementwise", "group"])
each_filter = pytest.mark.parametrize("method", [covariance_filter, mean_covariance_filter])


def instance(channels, samples=20):
    rng = np.random.default_rng(channels)
    return stepping_covariance(rng, samples, channels, 2), 10 ** rng.uniform(-0.7, 0.3)


@each_penalty
@pytest.mark.parametrize("channels", [1, 2, 3])
def test_covariance_agrees_with_cvxpy(channels, penalty):
    y, weight = instance(channels)
    result = covariance_filter(y, weight, penalty=penalty)
    problem, rows = covariance_problem(y, weight, penalty)
    assert result.objective == pytest.approx(problem.solve("CLARABEL", **TIGHT), rel=1e-7)
    np.testing.assert_allclose(
        result.covariance, np.linalg.inv(rows.value.reshape(-1, channels, channels)), atol=1e-4
    )


@each_penalty
@pytest.mark.parametrize("channels", [1, 2, 3])
def test_joint_agrees_with_cvxpy(channels, penalty):
    y, weight = instance(channels)
    y[7:] += 2
    result = mean_covariance_filter(y, (weight, weight / 2), penalty=penalty)
    problem, x, rows = joint_problem(y, (weight, weight / 2), penalty)
    assert result.objective == pytest.approx(problem.solve("CLARABEL", **TIGHT), rel=1e-7)
    covariance = np.linalg.inv(rows.value.reshape(-1, channels, channels))
    np.testing.assert_allclose(result.covariance, covariance, atol=1e-4)
    np.testing.assert_allclose(result.mean, np.einsum("nij,nj->ni", covariance, x.value), atol=1e-4)


def test_a_long_record_meets_the_optimality_conditions():
    y = stepping_covariance(np.random.default_rng(0), 10_000, 3, 50)
    result = covariance_filter(y, 50)
    dual = np.cumsum(y[:, :, None] * y[:, None, :] - result.covariance, axis=0)[:-1]
    step = np.diff(np.linalg.inv(result.covariance), axis=0)
    assert np.abs(dual).max() == pytest.approx(50, rel=1e-5)
    assert np.sum(dual * step) == pytest.approx(50 * np.abs(step).sum(), rel=1e-6)


def test_one_channel_is_the_mean_filter_of_the_squares():
    y = instance(1, 200)[0][:, 0]
    np.testing.assert_allclose(covariance_filter(y + 5, 8, offset=5).covariance, mean_filter(y**2, 8).mean)


@each_filter
@pytest.mark.parametrize("weight", [None, 1.0])
def test_a_silent_stretch_is_finite_and_ends_in_a_change(method, weight):
    result = method([0] * 20 + [1, -1] * 10, weight)
    assert np.isfinite(result.covariance).all() and (result.covariance > 0).all()
    assert result.changes[0] == 20


@each_filter
@pytest.mark.parametrize("weight", [None, 1.0])
@pytest.mark.parametrize("shape", [(1,), (30,), (30, 2)])
def test_zeros_have_no_variance(method, weight, shape):
    result = method(np.zeros(shape), weight)
    assert result.covariance.shape == shape + shape[1:]
    assert not result.covariance.any() and not result.changes.size


@each_filter
def test_a_dead_channel_and_incomplete_samples_are_left_out(method):
    y = instance(2, 60)[0]
    padded = np.insert(np.insert(y, 1, 0.0, axis=1), [0, 30], [9, 0, np.nan], axis=0)
    result = method(padded, 3.0).covariance
    np.testing.assert_allclose(np.delete(result, [0, 31], axis=0)[:, ::2, ::2], method(y, 3.0).covariance)
    assert np.array_equal(result[31], result[30]) and not result[:, 1].any()


def test_no_weight_returns_the_outer_products():
    y = instance(2)[0]
    np.testing.assert_allclose(covariance_filter(y, 0).covariance, y[:, :, None] * y[:, None, :])


@each_filter
@each_penalty
@pytest.mark.parametrize("channels", [1, 3])
def test_the_largest_weight_is_where_the_last_change_goes(method, penalty, channels):
    y = instance(channels, 100)[0]
    largest = np.array(method(y, 1e30, penalty=penalty).largest_weight)
    assert method(y, largest, penalty=penalty).changes.size == 0
    for lower in np.where(np.eye(largest.size), 0.99, 1).reshape(-1, *largest.shape):
        assert method(y, largest * lower, penalty=penalty).changes.size > 0


def test_levels_are_the_segments_own_statistics():
    rng = np.random.default_rng(0)
    parts = rng.normal(0, 1, (100, 2)), rng.normal(9, 5, (100, 2))
    joint, plain = mean_covariance_filter(np.vstack(parts)), covariance_filter(np.vstack(parts))
    np.testing.assert_allclose(joint.mean_levels, [part.mean(axis=0) for part in parts])
    np.testing.assert_allclose(joint.covariance_levels, [np.cov(part.T) for part in parts])
    np.testing.assert_allclose(plain.refitted[[0, -1]], [part.T @ part / 100 for part in parts])


@each_filter
def test_an_iteration_limit_is_reported(method):
    with pytest.warns(ParsidWarning, match="max_iterations"):
        assert not method(instance(2)[0], 1.0, max_iterations=2).converged


@pytest.mark.filterwarnings("error::parsid.ParsidWarning")
def test_a_weight_too_small_to_solve_for_is_explained():
    with pytest.raises((ParsidError, ParsidWarning), match="weight is so small"):
        covariance_filter(instance(3)[0], 1e-13)


@each_filter
@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (np.outer(np.arange(9), [1, 2]), {}, "singular"),
        ([[1, 2, 3], [2, 1, 5]], {}, "complete samples"),
        ([[1, np.nan], [np.nan, 1]], {}, "No sample of y has every channel"),
        ([1, 2, 4], {"weight": -1}, "weight must be"),
        ([1, 2, 4], {"min_length": 1}, "min_length must be"),
        ([0, 0, 0], {"penalty": "l3"}, "penalty must be"),
    ],
)
def test_bad_arguments_are_named(method, y, options, message):
    with pytest.raises(ParsidError, match=message):
        method(y, **options)


@pytest.mark.parametrize("method", [mean_filter, covariance_filter, mean_covariance_filter])
@pytest.mark.parametrize("unit", [1e-170, 1e200])
def test_samples_whose_squares_no_float_can_hold_are_refused(method, unit):
    with pytest.raises(ParsidError, match="Change its unit"):
        method(instance(2)[0] * [1, unit])
