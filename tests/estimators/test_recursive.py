"""ARX on line, on simulated signals."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

import parsid
from parsid import ParsidError, RecursiveARX
from tests.support import experiment


def feed(online, u, y):
    return np.array([online.update(*pair) for pair in zip(u, y, strict=True)])


@pytest.mark.filterwarnings("ignore:The model is unstable")
@given(
    st.integers(0, 3),
    st.integers(1, 3),
    st.integers(0, 3),
    st.integers(1, 2),
    st.integers(1, 2),
    st.booleans(),
)
def test_without_forgetting_it_is_the_batch_fit_gaps_included(na, nb, nk, m, p, offsets):
    plant = parsid.Model(np.diag([0.5, -0.3]), np.tri(2)[:, :m], np.tri(2)[:p], y_offset=1e4 * offsets)
    data = experiment(plant, noise=0.3)
    u, y = data.u + 500 * offsets, data.y.copy()
    u[50], y[[0, 90, 91]] = np.nan, np.nan
    online = RecursiveARX(na, nb, nk, offsets=offsets)
    feed(online, u, y)
    found, batch = online.model, parsid.arx(parsid.Data(u, y), na, nb, nk, offsets=offsets)
    for key in "AB":
        assert found.polynomials[key] == pytest.approx(batch.polynomials[key], abs=1e-8)
    assert found.simulate(u[60:])[-1] == pytest.approx(batch.simulate(u[60:])[-1], rel=1e-7, abs=1e-7)
    assert found.parameter_covariance.diagonal() == pytest.approx(batch.parameter_covariance.diagonal())


def test_forgetting_is_weighted_least_squares_and_predictions_come_before_the_update():
    data = experiment(samples=300, noise=0.2)
    (u, y), online = (data.u[:, 0], data.y[:, 0]), RecursiveARX(1, 1, 1, 0.95)
    rows, weights = np.column_stack([y[:-1], u[:-1], np.ones(299)]), np.sqrt(0.95) ** np.arange(298)[::-1]
    expected = np.linalg.lstsq(rows[:-1] * weights[:, None], y[1:-1] * weights)[0]
    assert feed(online, u, y)[-1] == pytest.approx(rows[-1] @ expected, abs=1e-6)


@pytest.mark.parametrize("other_moves", [False, True])
def test_a_quiet_input_winds_nothing_up_and_tracking_resumes(other_moves):
    rng, quiet = np.random.default_rng(0), 50_000
    u = rng.standard_normal((quiet + 1500, 2))
    u[500:-1000, : 2 - other_moves] = 1.0
    gains = np.where(np.arange(len(u)) < len(u) - 950, 1.0, 2.0)
    y = lfilter([0, 1], [1, -0.8], gains * u[:, 0] - u[:, 1]) + 0.02 * rng.standard_normal(len(u))
    online = RecursiveARX(1, 1, 1, 0.98)
    feed(online, u[:-1000], y[:-1000])
    assert online.learning == other_moves
    assert online.model.gain()[0] == pytest.approx([5, -5], rel=0.05)
    assert np.abs(feed(online, u[-1000:], y[-1000:])[:50, 0] - y[-1000:-950]).max() < 0.15
    assert online.model.gain()[0] == pytest.approx([10, -5], rel=0.03)


def test_a_bad_sample_is_refused_and_changes_nothing():
    data, online = experiment(), RecursiveARX(1, 1, 1)
    with pytest.raises(ParsidError, match="too few"):
        _ = online.model
    feed(online, data.u[:100], data.y[:100])
    for u, message in (
        (np.inf, "infinite"),
        ([1, 2], "first sample"),
        ("on", "numbers"),
        (data.u, "one sample"),
    ):
        with pytest.raises(ParsidError, match=message):
            online.update(u, 1.0)
    feed(online, data.u[100:], data.y[100:])
    assert online.model.polynomials["A"] == pytest.approx([1, -0.8])
