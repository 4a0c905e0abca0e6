import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

import parsid
from parsid import Data, ParsidError, ParsidWarning

pytestmark = pytest.mark.filterwarnings("ignore::parsid.ParsidWarning")


def stamps(start="2024-03-04 20:00", step="10min", zone=None):
    return pd.date_range(start, periods=60, freq=step, tz=zone)


@pytest.fixture
def read(write):
    def read_frame(frame, sep=",", **options):
        return parsid.read(write(frame.to_csv(index=False, sep=sep)), "heater", "temp", **options)

    return read_frame


@pytest.mark.parametrize(
    "spelling",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%S.%fZ",
        "%Y-%m-%d %H:%M:%S,000",
        "%Y-%m-%dT%H:%M:%S+01:00",
        "%Y/%m/%d %H:%M",
        "%d.%m.%Y %H:%M:%S",
        "%d/%m/%y %H:%M",
        "%m/%d/%Y %I:%M:%S %p",
        "%d-%b-%y %H:%M:%S",
        "%b %d, %Y %I:%M %p",
        "%a, %d %b %Y %H:%M:%S GMT",
        "%Y%m%d_%H%M%S",
        "%Y%m%d%H%M%S",
        "%H:%M:%S",
        "%I:%M %p",
    ],
)
def test_spellings_of_dates_across_midnight(spelling, clean, read, assert_clean):
    assert_clean(read(clean.assign(time=stamps().strftime(spelling))), dt=600)


@pytest.mark.parametrize("zero", ["1899-12-30", "1970-01-01"])
def test_serial_dates_become_seconds(zero, clean, read, assert_clean):
    days = (stamps() - pd.Timestamp(zero)) / pd.Timedelta(days=1) + (719529 if zero == "1970-01-01" else 0)
    assert_clean(read(clean.assign(time=days)), dt=600)


def test_date_and_time_of_day_in_two_columns(clean, read, write, assert_clean):
    frame = clean.assign(time=stamps().strftime("%H:%M:%S"), date=stamps().strftime("%d.%m.%Y"))
    assert_clean(read(frame), dt=600)
    assert_clean(read(frame, time="date,time"), dt=600)
    spaced = clean.assign(time=stamps()).to_csv(index=False).replace(",", " ")
    assert_clean(parsid.read(write(spaced), "heater", "temp"), dt=600)


def test_an_open_order_of_day_and_month_is_asked_for(clean, read):
    frame = clean[:10].assign(time=stamps("2024-01-01", "D")[:10].strftime("%d/%m/%Y"))
    with pytest.raises(ParsidError, match="--date-order"):
        read(frame)
    assert read(frame, date_order="dmy").dt == 86400


def test_an_impossible_date_is_named(clean, read):
    frame = clean.assign(time=stamps().astype(str))
    frame.loc[5, "time"] = "2024-03-04 20:77:00"
    with pytest.raises(ParsidError, match="line 7"):
        read(frame)


@pytest.mark.parametrize(
    ("start", "zone"),
    [
        ("2024-03-30 22:00", "Europe/Berlin"),
        ("2024-10-26 22:00", "Europe/Berlin"),
        ("2024-03-09 22:00", "America/New_York"),
        ("2024-11-02 22:00", "America/New_York"),
    ],
)
@pytest.mark.parametrize("minutes", [10, 60])
@pytest.mark.parametrize("direction", [1, -1])
def test_clock_changes_are_undone(start, zone, minutes, direction, clean, read, assert_clean):
    zoned = stamps(start, f"{minutes}min", zone)
    with pytest.warns(ParsidWarning, match="clock change"):
        assert_clean(read(clean.assign(time=zoned.tz_localize(None))[::direction]), dt=60 * minutes)
    assert_clean(read(clean.assign(time=zoned)[::direction]), dt=60 * minutes)


def test_an_hour_lost_on_an_ordinary_day_is_a_gap(clean, read):
    data = read(clean.assign(time=stamps()).drop(range(36, 42)))
    assert len(data) == 60 and np.isnan(data.y[36:42]).all()


@pytest.mark.parametrize(
    "lost", [[30], [1, 58], range(20, 35), [k for k in range(1, 59) if k % 5 not in (0, 1)]]
)
def test_gaps_become_missing_rows(lost, clean, read):
    with pytest.warns(ParsidWarning, match=f"Marked {len(lost)} sample"):
        data = read(clean.drop(lost))
    clean.loc[lost, "temp"] = np.nan
    assert_array_equal(data.y[:, 0], clean.temp)
    assert data.dt == 0.5


@settings(max_examples=60)
@given(
    seed=st.integers(0, 1000),
    jitter=st.sampled_from([0, 0.01, 0.1, 0.2, 0.3]),
    dt=st.sampled_from([1e-6, 0.1, 1 / 3, 60]),
    loss=st.sampled_from([0, 0.02]),
)
def test_jitter_and_gaps_leave_every_sample_in_its_place(seed, jitter, dt, loss):
    rng = np.random.default_rng(seed)
    slots = np.flatnonzero(rng.random(400) >= loss)
    frame = pd.DataFrame({"time": dt * (slots + rng.uniform(-jitter, jitter, len(slots))), "y": slots})
    data = Data.from_frame(frame, outputs="y")
    assert_array_equal(np.flatnonzero(~np.isnan(data.y)), slots - slots[0])
    assert data.dt == pytest.approx(dt, rel=jitter / 100, abs=0)


def test_a_loop_that_sleeps_drifts_but_loses_nothing(clean, read):
    time = np.cumsum(0.5 + np.random.default_rng(1).normal(0, 0.05, 60))
    data = read(clean.assign(time=time))
    assert_array_equal(data.y[:, 0], clean.temp)
    assert data.dt == pytest.approx(0.5, rel=0.03)


@pytest.mark.parametrize(
    "rows", [[*range(20), *range(19, 60)], [*range(40), *range(30, 60)], sorted([*range(60)] * 2)]
)
def test_repeated_rows_are_dropped(rows, clean, read, assert_clean):
    with pytest.warns(ParsidWarning, match="repeated time"):
        assert_clean(read(clean.iloc[rows]))


def test_a_repeated_time_keeps_the_first_values_and_says_so(clean, read, assert_clean):
    frame = pd.concat([clean[:20], clean[19:20].assign(temp=0.0), clean[20:]])
    with pytest.warns(ParsidWarning, match="1 had other values"):
        assert_clean(read(frame))


@pytest.mark.parametrize("rows", [[*range(9), 10, 9, *range(11, 60)], [*range(30, 60), *range(30)]])
def test_stray_rows_are_sorted(rows, clean, read, assert_clean):
    assert_clean(read(clean.iloc[rows]))


def test_a_late_stamp_loses_no_sample(clean, read, assert_clean):
    clean.loc[20, "time"] += 0.5
    assert_clean(read(clean))


def test_a_wild_stamp_is_left_out(clean, read):
    clean.loc[20, "time"] = -1e6
    data = read(clean)
    assert len(data) == 60 and np.isnan(data.y[20, 0]) and np.isnan(data.y).sum() == 1


@pytest.mark.parametrize("second", [0.0, 0.2, 1e5 + 0.123])
def test_restarts_and_long_pauses_start_new_runs(second, clean, read):
    data = read(clean.assign(time=np.r_[0.5 * np.arange(25), second + 0.5 * np.arange(35)]))
    assert (list(map(len, data.runs)), data.dt) == ([25, 35], 0.5)
    assert_array_equal(data.y[:, 0], clean.temp)


def test_a_coarse_clock_needs_dt(clean, read, assert_clean):
    frame = clean.assign(time=clean.time // 2 * 2)
    with pytest.raises(ParsidError, match=r"share a time.*--dt"):
        read(frame)
    assert_clean(read(frame, dt=0.5))
    assert_clean(read(frame, dt=0.5, time=False))


def test_irregular_time_is_refused_or_resampled(clean, read):
    time = np.cumsum(np.random.default_rng(2).exponential(1.0, 60))
    frame = clean.assign(time=time, temp=3 * time)
    with pytest.raises(ParsidError, match=r"irregular.*--dt"):
        read(frame)
    with pytest.warns(ParsidWarning, match="Resampled"):
        data = read(frame, dt=1)
    np.testing.assert_allclose(data.y[:, 0], 3 * (time[0] + data.time))
    assert np.isin(data.u, clean.heater).all()


def test_dt_overrides_the_file_but_not_in_silence(clean, read, assert_clean):
    with pytest.warns(ParsidWarning, match="advances by 0.5"):
        assert_clean(read(clean, dt=30), dt=30)


def test_two_times_must_agree(clean, read, assert_clean):
    assert_clean(read(clean.assign(stamp=stamps(step="500ms"), time_ms=1000 * clean.time)))
    frame = clean.assign(elapsed=4 * clean.time)
    with pytest.raises(ParsidError, match="--time"):
        read(frame)
    assert_clean(read(frame, time="elapsed"), dt=2)


def test_a_rising_temperature_is_not_time(clean, read, assert_clean):
    assert_clean(read(clean.drop(columns="time").assign(T=30 - 10 * 0.9 ** np.arange(60))), dt=1)


def test_a_leftover_index_never_moves_rows_but_its_jumps_are_pointed_out(clean, write, assert_clean):
    signals = clean.drop(columns="time")
    for labels in (np.arange(60)[::-1], np.random.default_rng(0).permutation(60), 5 * np.arange(60)):
        assert_clean(parsid.read(write(signals.set_index(labels).to_csv()), "heater"), dt=1)
        assert_clean(Data.from_frame(signals.set_index(labels), "heater"), dt=1)
    path = write(signals.drop(7).to_csv())
    with pytest.warns(ParsidWarning, match="jump"):
        assert len(parsid.read(path, "heater", "temp")) == 59
    assert np.isnan(parsid.read(path, "heater", "temp", time=0).y[7, 0])


def test_epoch_seconds_give_an_exact_sample_time(clean, read, assert_clean):
    assert_clean(read(clean.assign(time=1.7e9 + 0.001 * np.arange(60))), dt=0.001)


def test_durations_as_pandas_writes_them(clean, read, assert_clean):
    assert_clean(read(clean.assign(time=pd.to_timedelta(clean.time + 86390, unit="s"))))


def test_rounded_times_that_look_like_gaps_name_the_other_reading(clean, read):
    with pytest.warns(ParsidWarning, match="only rounded.*near 0.14"):
        read(clean.assign(time=np.round(0.14 * np.arange(60), 1)))


def test_a_ramp_among_the_signals_is_offered_but_not_taken_as_time(clean, read):
    data = read(clean[["heater", "time", "temp"]].rename(columns={"time": "ramp"}))
    assert data.dt == 1 and "'ramp' is time" in data.notes[0]
