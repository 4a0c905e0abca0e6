import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import parsid
from parsid.estimators._fill import completed
from parsid.estimators._prepare import prepare
from parsid.numerics._signals import interpolate_gaps
from tests.support import FIRST_ORDER, experiment


def without(data, u=(), y=()):
    gappy = parsid.Data(data.u, data.y)
    for signal, places in ((gappy.u, u), (gappy.y, y)):
        for place in places:
            signal[place] = np.nan
    return parsid.Data(gappy.u, gappy.y)


@pytest.mark.parametrize(
    "gaps",
    [
        {"y": [np.s_[::5], -1], "u": [np.s_[2::15]]},
        {"y": [np.s_[50:120]]},
        {"u": [np.s_[50:100]]},
        {"y": [np.s_[:20], np.s_[-30:]]},
        {"y": [np.s_[::2]]},
    ],
    ids=["scattered", "output block", "input block", "both ends", "every other output"],
)
def test_exact_data_is_filled_exactly(gaps):
    data = experiment()
    filled = parsid.fill(without(data, **gaps))
    assert filled.u == pytest.approx(data.u, abs=1e-3)
    assert filled.y == pytest.approx(data.y, abs=1e-3)


def test_runs_of_any_length_share_what_is_learnt():
    runs = [experiment(samples=n, x0=[x], seed=n) for n, x in ((30, 20), (50, -20), (4, 3))]
    filled = parsid.fill(parsid.merge(*(without(run, y=[np.s_[1::5]]) for run in runs)))
    assert [len(run) for run in filled.runs] == [30, 50, 4]
    assert filled.y == pytest.approx(parsid.merge(*runs).y, abs=1e-3)


def test_a_signal_without_inputs_is_continued_across_a_long_gap():
    k = np.arange(300)
    data = parsid.Data(None, 5 + np.sin(0.3 * k) + np.cos(0.71 * k))
    assert parsid.fill(without(data, y=[np.s_[100:160]])).y == pytest.approx(data.y, abs=1e-4)


def test_noisy_data_is_filled_to_about_the_noise_level_and_reweighting_helps():
    data = experiment(samples=400, noise=0.1)
    gappy = without(data, u=[np.s_[7::20]], y=[np.random.default_rng(1).random(400) < 0.3, np.s_[100:130]])
    fills = (parsid.fill(gappy).y, parsid.fill(gappy, reweight=False).y, interpolate_gaps(gappy.y))
    best, convex, straight = (np.median(np.abs(y - data.y)[np.isnan(gappy.y)]) for y in fills)
    assert best < 0.12
    assert best < convex < straight


def test_a_held_input_keeps_its_level():
    u = np.where(np.arange(200) < 20, 3.0, 5.0)
    data = parsid.Data(u, FIRST_ORDER.simulate(u, [15]))
    filled = parsid.fill(without(data, u=[0, 20, np.s_[5::10], np.s_[60:70]]))
    assert np.flatnonzero(filled.u[:, 0] != u).tolist() == [20]


def test_a_longer_window_sees_past_dead_time():
    u = np.random.default_rng(0).standard_normal(420)
    data = parsid.Data(u[20:], u[:-20])
    gappy = without(data, y=[np.s_[30::5]])
    assert parsid.fill(gappy, block_rows=25).y == pytest.approx(data.y, abs=1e-3)


def test_a_dead_time_longer_than_the_window_is_allowed_for():
    data = experiment(FIRST_ORDER.with_delay(25), 300)
    filled = parsid.fill(without(data, u=[np.s_[40:250:17]], y=[np.s_[30::5]]))
    assert filled.y == pytest.approx(data.y, abs=1e-2)
    assert filled.u == pytest.approx(data.u, abs=1e-2)


@settings(max_examples=12)
@given(
    seed=st.integers(0, 99), samples=st.integers(3, 60), inputs=st.integers(0, 2), outputs=st.integers(1, 2)
)
def test_only_the_gaps_change_and_units_do_not_matter(seed, samples, inputs, outputs):
    rng = np.random.default_rng(seed)
    table = rng.standard_normal((samples, inputs + outputs))
    table[2:][rng.random(table[2:].shape) < 0.2] = np.nan
    units, known = 10.0 ** rng.integers(-9, 9, inputs + outputs), ~np.isnan(table)
    data, scaled = (parsid.Data(*np.hsplit(values, [inputs])) for values in (table, (table + 7) * units))
    filled, other = parsid.fill(data), parsid.fill(scaled)
    values = np.hstack([filled.u, filled.y])
    assert np.array_equal(values[known], table[known])
    assert np.array_equal(np.hstack([filled.u_filled, filled.y_filled]), ~known)
    assert np.array_equal(np.isnan(np.hstack([data.u, data.y])), ~known)
    assert np.hstack([other.u, other.y]) / units - 7 == pytest.approx(values, abs=1e-4)


def test_labels_and_earlier_marks_are_kept():
    gappy = without(experiment(), y=[5, 9])
    labels = {"input_names": ["heater"], "output_names": ["temp"], "output_units": ["K"], "notes": ["Read."]}
    filled = parsid.fill(parsid.Data(gappy.u, gappy.y, 0.5, y_filled=np.arange(200) == 1, **labels))
    assert (filled.dt, filled.input_names, filled.output_units) == (0.5, ("heater",), ("K",))
    assert np.flatnonzero(filled.y_filled).tolist() == [1, 5, 9]
    assert filled.notes[0] == "Read."
    assert "2 of temp" in filled.notes[1]
    again = parsid.fill(filled)
    assert np.array_equal(again.y, filled.y)
    assert again.notes == filled.notes


def test_the_estimators_use_the_record_that_fill_returns():
    gappy = without(experiment(noise=0.1), u=[np.s_[3::11]], y=[np.s_[::5]])
    prepared = prepare(gappy, None, 10)
    (run,), report = completed(prepared)
    assert prepared.y_centre + prepared.y_scale * run.y == pytest.approx(parsid.fill(gappy).y, abs=1e-6)
    assert (report["status"], report["missing"]) == ("solved", {"u1": 18, "y1": 40})
    assert completed(prepare(experiment(), None, 10))[1] == {}


def test_an_unfinished_fill_warns():
    with pytest.warns(parsid.ParsidWarning, match="did not converge"):
        parsid.fill(without(experiment(), y=[np.s_[::3]]), max_iterations=2)


def test_bad_input_is_explained():
    gappy = without(experiment(), y=[3])
    with pytest.raises(parsid.ParsidError, match="u1 is empty"):
        parsid.fill(without(gappy, u=[np.s_[:]]))
    with pytest.raises(parsid.ParsidError, match="Expected Data"):
        parsid.fill(gappy.y)
    for option, value in (("block_rows", 1), ("block_rows", 201), ("tol", 0), ("max_iterations", 2.5)):
        with pytest.raises(parsid.ParsidError, match=option):
            parsid.fill(gappy, **{option: value})
