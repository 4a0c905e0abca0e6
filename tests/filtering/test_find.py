import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks import _change_series as series
from parsid import ParsidError
from parsid.filtering import find_changes

K = np.arange(400)


def noise(seed=0, **options):
    return series.noise(np.random.default_rng(seed), len(K), **options)


@pytest.mark.parametrize("family", series.FAMILIES)
def test_finds_the_changes_of_each_family_and_seldom_others(family):
    rng, make, truth = np.random.default_rng(5), series.FAMILIES[family], np.array([100, 220])
    assert sum(find_changes(make(rng, 300, truth[:0])).changes.size > 0 for _ in range(8)) <= 1
    assert np.mean([series.f1(find_changes(make(rng, 300, truth)).changes, truth) for _ in range(5)]) >= 0.8


@pytest.mark.parametrize(
    ("y", "model", "kind"),
    [
        (4 * (K >= 150) + noise(), "constant", "mean"),
        (np.abs(K - 150) / 4 + noise(), "linear", "trend"),
        (np.where(K >= 150, 5, 1) * noise(), "constant", "variance"),
        (10 * (K >= 150) + np.exp(K / 80) + noise(), "smooth", "mean"),
    ],
)
def test_names_what_changed_in_any_units(y, model, kind):
    result = find_changes(y)
    assert (result.model, result.kinds, result.tested) == (model, (kind,), True)
    assert abs(result.changes[0] - 150) <= 3
    for unit in (1e-9, -1e9):
        assert find_changes(unit * (y + 1e4)).changes.tolist() == result.changes.tolist()


@pytest.mark.parametrize("size", [0, 1e-4, 1e-2])
@pytest.mark.parametrize("shape", [K / 400, np.exp(K / 400), np.sin(K / 50), np.tanh(K / 50 - 4)])
def test_a_smooth_trend_has_no_changes(shape, size):
    assert find_changes(shape + size * noise()).changes.size == 0


def test_reports_the_parts_of_a_record():
    trend, season = 0.05 * K + 8 * (K >= 250), 3 * np.sin(2 * np.pi * K / 12)
    y = trend + season + noise() / 2
    y[70], y[[0, 1, 100, 101, 248, 249]] = 50, np.nan
    result = find_changes(y)
    assert result.changes.tolist() == [250] and 70 in result.outliers
    assert result.periods == pytest.approx([12], rel=0.01)
    np.testing.assert_allclose(result.trend, trend, atol=0.4)
    np.testing.assert_allclose(result.season[2:99], season[2:99], atol=0.4)
    np.testing.assert_allclose(result.slopes, 0.05, rtol=0.1)
    np.testing.assert_allclose(result.deviations, 0.5, rtol=0.2)


def test_a_square_wave_is_steps_and_not_a_cycle():
    np.testing.assert_allclose(find_changes(5 * (K // 40 % 2) + noise()).changes, K[40::40], atol=1)


def test_a_random_walk_is_described_but_not_called_tested():
    results = [find_changes(noise(seed).cumsum()) for seed in range(10)]
    assert sum(result.tested for result in results) <= 2
    assert max(len(result.changes) for result in results) <= 5


def test_channels_with_their_own_gaps_and_a_constant_one():
    y = np.column_stack([noise() + 5 * (K >= 100), 1e6 * (noise(1) + 5 * (K >= 300)), 0 * K + 7])
    y[150:250, 0] = y[1::2, 1] = np.nan
    result = find_changes(y)
    np.testing.assert_allclose(result.changes, [100, 300], atol=1)
    np.testing.assert_allclose(result.levels / [1, 1e6, 1], [[0, 0, 7], [5, 0, 7], [5, 5, 7]], atol=0.4)


def test_the_marked_changes_of_the_well_log(data_file):
    changes = find_changes(np.loadtxt(data_file("series/well_log.txt"))).changes
    marked = [1074, 1530, 1686, 1872, 2058, 2412, 2472, 2532, 2592]
    assert np.abs(changes[:, None] - marked).min(axis=0).max() <= 12
    assert len(changes) <= 30  # its bursts of outliers are segments too


@settings(max_examples=150)
@given(
    values=st.lists(st.sampled_from([0, 0, 0, 1, 2, -1.5, 1e6, np.nan]), min_size=2, max_size=70),
    channels=st.integers(1, 2),
    min_length=st.sampled_from([None, 1, 2, 10, 100]),
)
def test_any_small_record_gives_a_sound_result(values, channels, min_length):
    y = np.reshape([0, 1, *values[: len(values) // 2 * 2]], (-1, channels))
    result = find_changes(y, min_length=min_length)
    assert (np.diff(np.r_[0, result.changes, len(y)]) >= min(min_length or 1, len(y))).all()
    assert np.isfinite(result.trend).all() and result.levels.shape == (len(result.kinds) + 1, channels)


@pytest.mark.parametrize(
    ("y", "words"),
    [([], "empty"), ([np.nan] * 9, "only NaN"), ([1, np.inf], "inf"), (np.ones((1, 50)), "Transpose")],
)
def test_bad_input(y, words):
    with pytest.raises(ParsidError, match=words):
        find_changes(y)
