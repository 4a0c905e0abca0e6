"""Models in words."""

import parsid
from parsid.models import _display


def test_a_complex_pair_at_the_origin_has_no_period():
    text = repr(parsid.Model([[0, 1e-14], [-1e-14, 0]], [1, 0], [1, 1]))
    assert "1e-14j" in text and "period" not in text


def test_dead_time_is_given_in_time_only_if_that_differs():
    model = parsid.Model(0.8, 1, 1)
    assert _display.facts(model.with_delay(1))["dead time"] == ["u1: 1 sample"]
    assert _display.facts(model.replace(dt=0.5).with_delay(3))["dead time"] == ["u1: 3 samples (1.5)"]
