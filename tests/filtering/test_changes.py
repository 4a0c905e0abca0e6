"""What the filters find when no weight is given."""

import numpy as np
import pytest
from scipy.signal import lfilter

from parsid import ParsidWarning, covariance_filter, mean_covariance_filter, mean_filter

each_filter = pytest.mark.parametrize("method", [mean_filter, covariance_filter, mean_covariance_filter])


def noise(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def assert_near(changes, truth, within):
    assert len(changes) == len(truth)
    np.testing.assert_allclose(changes, truth, atol=within, rtol=0)


@each_filter
@pytest.mark.parametrize(
    "make",
    [
        lambda rng: rng.standard_normal(25),
        lambda rng: rng.standard_normal(1000),
        lambda rng: rng.standard_normal((300, 3)) @ np.tri(3),
        lambda rng: lfilter([1], [1, -0.8], rng.standard_normal(1000)),
        lambda rng: rng.laplace(size=1000),
        lambda rng: np.round(0.35 * rng.standard_normal(1000)),
    ],
    ids=["short", "white", "correlated channels", "coloured", "heavy tails", "coarse readings"],
)
def test_noise_seldom_has_a_change(method, make):
    rng = np.random.default_rng(0)
    assert sum(method(make(rng)).changes.size > 0 for _ in range(30)) <= 2


@each_filter
def test_the_optimum_for_noise_is_constant(method):
    assert method(noise(500)).jumps.size == 0


@pytest.mark.parametrize("seed", range(10))
def test_a_staircase_gives_only_its_true_steps(seed):
    result = mean_filter(np.repeat(np.arange(5), 100) + 0.3 * noise(500, seed=seed))
    assert_near(result.changes, [100, 200, 300, 400], 3)
    np.testing.assert_allclose(result.levels, np.arange(5), atol=0.12)


def test_many_short_segments():
    assert_near(mean_filter(np.repeat([0, 5] * 40, 10) + noise(800)).changes, np.arange(10, 800, 10), 1)


def test_steps_without_noise_are_found_whatever_their_size():
    y = np.repeat([0, 100, 100.001, 5], 20)
    result = mean_filter(y)
    assert result.changes.tolist() == [20, 40, 60]
    np.testing.assert_allclose(result.mean, y, atol=1e-9)
    assert mean_filter([0, 0, 0, 1, 1, 1]).changes.tolist() == [3]


def test_short_excursions_are_outliers_unless_asked_for():
    y = noise(400) + 6 * (np.arange(400) >= 200)
    y[[0, 50, 51]] += 40
    assert mean_filter(y).changes.tolist() == [200]
    assert mean_filter(y, min_length=1).changes.tolist() == [1, 50, 52, 200]


def test_gaps_and_a_constant_channel():
    y = noise(600, 3) * [1, 1, 0] + 5 * (np.arange(600)[:, None] >= [200, 400, 600])
    y[noise(600, 3, seed=1) > 0.3] = np.nan
    assert_near(mean_filter(y).changes, [200, 400], 4)


def test_changes_of_variance_of_correlation_and_of_both_moments():
    assert_near(covariance_filter(np.repeat([1, 3, 1], 200) * noise(600)).changes, [200, 400], 10)
    y = noise(600, 2)
    y[300:, 1] = 0.9 * y[300:, 0] + 0.436 * y[300:, 1]
    assert_near(covariance_filter(y).changes, [300], 10)
    y = np.repeat([1, 1, 4], 200) * noise(600) + np.repeat([1000, 1003, 1003], 200)
    assert_near(mean_covariance_filter(y).changes, [200, 400], 10)


@each_filter
@pytest.mark.parametrize("penalty", ["elementwise", "group"])
@pytest.mark.parametrize("units", [1e-6, 1e6, [1e-6, 1e-6], [1, 1e6], [1e-6, 1]])
def test_nothing_depends_on_units(method, penalty, units):
    later = np.arange(450)[:, None] >= [150, 300]
    y = (noise(450, 2) * (1 + later) + 4 * later)[:, : np.size(units)]
    plain, scaled = method(y, penalty=penalty), method(y * units, penalty=penalty)
    assert_near(plain.changes, [150, 300][: np.size(units)], 5)
    assert np.array_equal(scaled.changes, plain.changes)
    assert np.array_equal(scaled.jumps, plain.jumps)
    if method is not covariance_filter:
        np.testing.assert_allclose(scaled.mean / units, plain.mean, atol=1e-6)
    if method is not mean_filter:
        np.testing.assert_allclose(scaled.covariance / np.outer(units, units), plain.covariance, atol=1e-6)


def test_the_reported_weight_and_scale_reproduce_the_optimum():
    y = (noise(200, 2) + np.repeat([0, 3], 100)[:, None]) * [1, 50]
    result = mean_filter(y[:, 0])
    assert np.array_equal(mean_filter(y[:, 0], result.weight).mean, result.mean)
    result = mean_filter(y)
    assert np.array_equal(mean_filter(y, result.weight, scale=result.scale).mean, result.mean)
    result = mean_covariance_filter(y)
    again = mean_covariance_filter(y, result.weight, offset=result.offset, scale=result.scale)
    np.testing.assert_allclose(again.covariance, result.covariance)


def test_finds_the_marked_changes_of_the_well_log(data_file):
    changes = mean_filter(np.loadtxt(data_file("series/well_log.txt"))).changes
    marked = [1074, 1530, 1686, 1872, 2058, 2412, 2472, 2532, 2592]
    assert np.abs(changes[:, None] - marked).min(axis=0).max() <= 12
    assert len(changes) <= 20


@pytest.mark.parametrize("method", [covariance_filter, mean_covariance_filter])
def test_student_t_noise_seldom_has_a_change_of_variance(method):
    rng = np.random.default_rng(1)
    assert sum(method(rng.standard_t(3, 500)).changes.size > 0 for _ in range(100)) <= 5
    assert_near(method(rng.standard_t(3, 600) * np.repeat([1, 4], 300)).changes, [300], 15)


def test_a_drift_cut_into_steps_is_warned_of():
    y = np.linspace(0, 1, 500) ** 2 + 0.01 * noise(500)
    with pytest.warns(ParsidWarning, match="drift.*find_changes"):
        assert mean_filter(y).drifts
    assert not mean_filter(y, weight=1).drifts
