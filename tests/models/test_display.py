"""Models in words."""

import numpy as np
import pytest

import parsid
from parsid.models import _delay, _display


def test_a_complex_pair_at_the_origin_has_no_period():
    text = repr(parsid.Model([[0, 1e-14], [-1e-14, 0]], [1, 0], [1, 1]))
    assert "1e-14j" in text and "period" not in text


def test_dead_time_is_given_in_time_only_if_that_differs():
    model = parsid.Model(0.8, 1, 1)
    assert _display.facts(model.with_delay(1))["dead time"] == ["u1: 1 sample"]
    assert _display.facts(model.replace(dt=0.5).with_delay(3))["dead time"] == ["u1: 3 samples (1.5)"]


def test_the_title_gives_the_order_of_the_dynamics():
    assert repr(parsid.Model(0.8, 1, 1).with_delay(670)).startswith("Model of order 1 with dead time:")
    assert repr(parsid.Model(np.eye(9, k=-1), np.eye(9, 1), np.ones(9), 1)).startswith("Model of order 9:")


def test_dead_times_are_listed_by_path_where_they_differ():
    system = np.block([[np.diag([0.5, 0.8]), np.eye(2)], [np.eye(2), np.zeros((2, 2))]])
    model = parsid.Model(*_delay.add_taps(system, np.zeros((2, 2)), [(0, 3), (0, 40)], 1))
    assert repr(model).startswith("Model of order 2 with dead time:")
    assert _display.facts(model)["dead time"] == ["u1 -> y1: 3 samples", "u1 -> y2: 40 samples"]


def test_gain_and_time_constant_come_with_their_standard_errors():
    text = repr(parsid.Model(0.9, 0.07, 1, dt=2, covariance=np.diag([4e-6, 4e-6, 0, 0])).with_delay(5))
    assert "u1 -> y1: 0.70 +- 0.02" in text and "time constant 19.0 +- 0.4" in text


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (2251.3, 13.2, "2251 +- 13"),
        (2251.3, 52, "2250 +- 50"),
        (-0.01, 0.3, "0.0 +- 0.3"),
        (1.2345e-9, 3e-11, "1.23e-09 +- 0.03e-09"),
        (5, 1e-15, "5 +- 1e-15"),
        (np.inf, np.nan, "inf"),
    ],
)
def test_digits_follow_the_error(value, error, text):
    assert _display.with_error(value, error) == text


@pytest.mark.parametrize(
    ("c", "d", "words"),
    [
        (1, 1, "white noise"),
        ([1, -0.5], [1, -1], "drift"),
        (1, [1, -0.9], "correlated noise (time constant 9.491)"),
        (1, [1, -1.9, 0.9], "drift and correlated noise (time constant 9.491)"),
        ([1, 0.5], 1, "correlated noise"),
    ],
)
def test_the_disturbance_is_put_in_words(c, d, words):
    model = parsid.Model(0.8, 1, 1, disturbance=parsid.Disturbance(c, d))
    assert _display.facts(model)["noise"] == [f"y1: {words}"]
