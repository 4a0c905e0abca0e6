import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from parsid.solvers._fused._taut_string import _funnel, _scan, taut_string


def assert_optimal(y, weight, x):
    slack = 1e-12 * (np.abs(y).sum() + weight)
    residual, step = np.cumsum(y - x), np.diff(x)
    assert abs(residual[-1]) <= slack
    assert (np.abs(residual) <= weight + slack).all()
    moves = np.abs(step) > 1e-12 * np.abs(y).max()
    np.testing.assert_allclose(residual[:-1][moves], -weight * np.sign(step[moves]), atol=slack)


values = st.lists(st.integers(-3, 3) | st.floats(-50, 50, width=16), min_size=1, max_size=60)


@given(values, st.sampled_from([0.0, 1e-9, 0.5, 1.0, 3.0, 1e3]))
def test_meets_the_optimality_conditions(y, weight):
    y = np.array(y, dtype=float)
    assert_optimal(y, weight, taut_string(y, weight))


@pytest.mark.parametrize("seed", range(3))
def test_the_funnel_can_hand_over_anywhere(seed):
    rng = np.random.default_rng(seed)
    for _ in range(200):
        y, weight = np.round(rng.normal(0, 2, rng.integers(1, 30)), seed), rng.choice([1e-17, 0.5, 2.0, 20.0])
        x, queues = np.empty_like(y), np.empty((2, y.size, 2))
        start, residual = _funnel(y, weight, x, 0, 0.0, int(rng.integers(40)), *queues)
        assert _scan(y, weight, x, start, residual)[0] == y.size
        assert_optimal(y, weight, x)


@pytest.mark.parametrize("shape", [np.sqrt, np.square, np.negative, lambda t: np.sin(20 * t)])
def test_smooth_data_is_not_read_over_and_over(shape):
    y = shape(np.linspace(0, 1, 300_000))
    assert _scan(y, 100.0, np.empty_like(y), 0, 0.0)[0] < y.size
    assert_optimal(y, 100.0, taut_string(y, 100.0))
